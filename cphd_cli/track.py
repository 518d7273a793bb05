"""cphd track"""

from typing import Annotated

import typer

from cphd_cli import options

_TABLES = ("estimates.csv", "cardinality.csv", "scans.csv", "tracks.csv")
_REPLAY = "replay.html"
_LINKED, _LIVE, _MODEL, _GEFF = "linked.csv", "live.csv", "model.toml", "tracks.geff"


def track(
    detections: options.Detections,
    model: options.ModelFile = None,
    backend: options.Backend = "gm",
    particles: options.Particles = None,
    seed: options.Seed = 0,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
    out: options.Out = options.DEFAULT_OUT,
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Add std_x, std_y, ... to the estimates and all tracks.")
    ] = False,
    features: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,...", help="Columns, such as area, as evidence for links and divisions."),
    ] = None,
    geff: Annotated[
        bool, typer.Option("--geff", help="Also write tracks.geff; this needs the geff extra.")
    ] = False,
    lag: Annotated[
        int | None,
        typer.Option(metavar="L", min=0, help="Also write live.csv: tracks that look only L scans ahead."),
    ] = None,
    replay: Annotated[
        bool, typer.Option("--replay", help="Also write replay.html, a page that plays the run.")
    ] = False,
) -> None:
    """Turn a file of detections into estimates, tracks, family trees and pictures.

    With - for DETECTIONS, --model and --lag, rows are read from standard input as they arrive, and live
    tracks are written to standard output.
    """
    from cphd import InputError, Model
    from cphd.disk.atomic import refuse_overwrite
    from cphd.exports import EXPORT_FILES, require_geff, write_exports, write_geff
    from cphd.files.writing import write_csv, write_rows
    from cphd.pictures import write_replay
    from cphd.pictures.writing import PICTURE_FILES, write_pictures
    from cphd_cli.backends import check_backend, inferred, make_filter, read_model
    from cphd_cli.pipe import follow

    check_backend(backend, particles)
    if geff:
        require_geff()
    chosen, names = read_model(model), options.parse_columns(columns)
    if str(detections) == "-":
        if lag is None or not isinstance(chosen, Model):
            raise InputError(
                "reading standard input needs --lag L, and a whole --model, which cphd fit can make."
            )
        if features or geff or replay:
            raise InputError("--features, --geff and --replay need a file, not standard input.")
        return follow(
            make_filter(chosen, model, backend, particles, seed), lag, names, date_order, uncertainty
        )
    others = (
        [_LINKED] + [_LIVE] * (lag is not None) + [_REPLAY] * replay + [_MODEL] * isinstance(chosen, dict)
    )
    inputs = [detections, *filter(None, [model])]
    refuse_overwrite([out / name for name in (*_TABLES, *EXPORT_FILES, *PICTURE_FILES, *others)], inputs)
    if not isinstance(chosen, Model):
        chosen = inferred(detections, chosen, model, names, date_order).model
        chosen.to_toml(out / _MODEL)
    evidence = [name.strip() for given in features or () for name in given.split(",")]
    tracker = make_filter(chosen, model, backend, particles, seed)
    result = tracker.run(detections, columns=names, date_order=date_order, features=evidence)

    if lag is not None:
        write_csv(result.live(lag, uncertainty=uncertainty), out / _LIVE)
    tracks = result.tracks(uncertainty=uncertainty)
    estimates = result.estimates_with_uncertainty() if uncertainty else result.estimates
    for name, table in zip(_TABLES, (estimates, result.cardinality, result.scans, tracks), strict=True):
        write_csv(table, out / name)
    write_rows(result.linked(), out / _LINKED)
    write_exports(result, out)
    if geff:
        write_geff(result, out / _GEFF)
    write_pictures(result, out)
    if replay:
        write_replay(result, out / _REPLAY)

    firsts = tracks.drop_duplicates("id")
    print(f"Scans: {len(result.history):,}, with {result.scans['detections'].sum():,} detections")
    print(f"Tracks: {len(firsts):,}, of which spawned: {firsts['parent'].count():,}")
    print(f"Log-likelihood: {result.log_likelihood:.2f}")
    print(f"Wrote to {out}:")
    for files in ([*_TABLES, *others], PICTURE_FILES, [*EXPORT_FILES, *[_GEFF] * geff]):
        print(f"  {', '.join(files)}")
