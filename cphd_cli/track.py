"""cphd track"""

from typing import Annotated

import typer

from cphd_cli import options

_TABLES = ("estimates.csv", "cardinality.csv", "scans.csv", "tracks.csv")


def track(
    detections: options.Detections,
    model: options.ModelFile,
    backend: options.Backend = "gm",
    particles: options.Particles = None,
    seed: options.Seed = 0,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
    out: options.Out = options.DEFAULT_OUT,
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Add std_x, std_y, ... to the estimates and tracks.")
    ] = False,
) -> None:
    """Turn a file of detections into estimates, tracks, family trees and pictures."""
    from cphd.disk.atomic import refuse_overwrite
    from cphd.exports import EXPORT_FILES, write_exports
    from cphd.files.writing import write_csv
    from cphd.pictures.writing import PICTURE_FILES, write_pictures
    from cphd_cli.backends import make_filter

    refuse_overwrite([out / name for name in (*_TABLES, *EXPORT_FILES, *PICTURE_FILES)], [detections, model])
    tracker = make_filter(model, backend, particles, seed)
    result = tracker.run(detections, columns=options.parse_columns(columns), date_order=date_order)
    tracks = result.tracks(uncertainty=uncertainty)
    estimates = result.estimates_with_uncertainty() if uncertainty else result.estimates
    for name, table in zip(_TABLES, (estimates, result.cardinality, result.scans, tracks), strict=True):
        write_csv(table, out / name)
    write_exports(result, out)
    write_pictures(result, out)

    firsts = tracks.drop_duplicates("id")
    print(f"Scans: {len(result.history):,}, with {result.scans['detections'].sum():,} detections")
    print(f"Tracks: {len(firsts):,}, of which spawned: {firsts['parent'].count():,}")
    print(f"Log-likelihood: {result.log_likelihood:.2f}")
    print(f"Wrote to {out}:")
    for names in (_TABLES, PICTURE_FILES, EXPORT_FILES):
        print(f"  {', '.join(names)}")
