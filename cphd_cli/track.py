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
    from cphd import InputError, Model
    from cphd.exports import EXPORT_FILES, write_exports
    from cphd.files.atomic import refuse_overwrite
    from cphd.files.writing import write_csv
    from cphd_cli.painter import PICTURE_FILES, painter
    from gm_cphd import GaussianCPHD
    from smc_cphd import ParticleCPHD

    if backend not in ("gm", "smc"):
        raise InputError(f"--backend: there is no '{backend}'; choose gm or smc.")
    if particles is not None and backend != "smc":
        raise InputError(f"--particles: the {backend} backend has none. Add --backend smc, or leave it out.")
    refuse_overwrite([out / name for name in (*_TABLES, *EXPORT_FILES, *PICTURE_FILES)], [detections, model])
    chosen = Model.from_toml(model)
    if particles is not None:
        chosen = chosen.replace({"smc.particles": particles})
    try:
        tracker = GaussianCPHD(chosen) if backend == "gm" else ParticleCPHD(chosen, rng=seed)
    except InputError as error:
        raise InputError(f"{model}: {error}") from None
    with painter(out) as paint:
        result = tracker.run(detections, columns=options.parse_columns(columns), date_order=date_order)
        tracks = result.tracks()
        paint(result)
        tables = (result.estimates, result.cardinality, result.scans, tracks)
        for name, table in zip(_TABLES, tables, strict=True):
            write_csv(table, out / name)
        write_exports(result, out)

    firsts = tracks.drop_duplicates("id")
    print(f"Scans: {len(result.history):,}, with {result.scans['detections'].sum():,} detections")
    print(f"Tracks: {len(firsts):,}, of which spawned: {firsts['parent'].count():,}")
    print(f"Log-likelihood: {result.log_likelihood:.2f}")
    print(f"Wrote to {out}:")
    for names in (_TABLES, PICTURE_FILES, EXPORT_FILES):
        print(f"  {', '.join(names)}")
