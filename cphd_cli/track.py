"""cphd track"""

from typing import Annotated

import typer

from cphd_cli import options

_TABLES = ("estimates.csv", "cardinality.csv", "scans.csv", "tracks.csv")


def track(
    detections: options.Detections,
    model: options.ModelFile,
    backend: Annotated[
        str, typer.Option(metavar="gm|smc", help="A Gaussian mixture (gm) or particles (smc).")
    ] = "gm",
    particles: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="For smc; by default as the model says.")
    ] = None,
    seed: options.Seed = 0,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
    out: options.Out = options.DEFAULT_OUT,
) -> None:
    """Turn a file of detections into estimates, tracks, family trees and pictures."""
    from comparisons.study.backends import BACKENDS
    from cphd import InputError, Model
    from cphd.exports import EXPORT_FILES, write_exports
    from cphd.files.atomic import refuse_overwrite
    from cphd.files.writing import write_csv
    from cphd.pictures import PICTURE_FILES, write_pictures

    if backend not in BACKENDS:
        raise InputError(f"--backend: there is no '{backend}'; choose {' or '.join(BACKENDS)}.")
    if particles is not None and backend != "smc":
        raise InputError(f"--particles: the {backend} backend has none. Add --backend smc, or leave it out.")
    refuse_overwrite([out / name for name in (*_TABLES, *EXPORT_FILES, *PICTURE_FILES)], [detections, model])
    chosen = Model.from_toml(model)
    if particles is not None:
        chosen = chosen.replace({"smc.particles": particles})
    try:
        tracker = BACKENDS[backend](chosen, seed)
    except InputError as error:
        raise InputError(f"{model}: {error}") from None
    result = tracker.run(detections, columns=options.parse_columns(columns), date_order=date_order)

    tracks = result.tracks()
    for name, table in zip(
        _TABLES, (result.estimates, result.cardinality, result.scans, tracks), strict=True
    ):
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
