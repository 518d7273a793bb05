"""cphd track"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cphd_cli import options

if TYPE_CHECKING:
    from cphd import Groups, Result

_FILTERED, _TRACKS = ("estimates.csv", "cardinality.csv", "scans.csv"), "tracks.csv"
_TABLES = (*_FILTERED, _TRACKS)
_REPLAY, _GROUPS = "replay.html", "groups"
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
    group: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,...", help="Track each value of a column, such as a well, on its own."),
    ] = None,
    minimum: options.Minimum = None,
) -> None:
    """Turn a file of detections into estimates, tracks, family trees and pictures.

    With - for DETECTIONS, --model and --lag, rows are read from standard input as they arrive, and live
    tracks are written to standard output.
    """
    from cphd import Groups, InputError, Model, Result
    from cphd.disk.atomic import refuse_overwrite
    from cphd.exports import EXPORT_FILES, GEOJSON_FILE, require_geff
    from cphd.files.writing import write_csv, write_rows
    from cphd.pictures.writing import PICTURE_FILES
    from cphd.progress import reached
    from cphd_cli.backends import check_backend, inferred, make_filter, read_model
    from cphd_cli.compiling import compile_for_file
    from cphd_cli.pipe import follow
    from cphd_cli.progress import stages_shown

    check_backend(backend, particles)
    if geff:
        require_geff()
    chosen, reading = read_model(model), options.parse_reading(columns, date_order, minimum)
    if str(detections) == "-":
        if lag is None or not isinstance(chosen, Model):
            raise InputError(
                "reading standard input needs --lag L, and a whole --model, which cphd fit can make."
            )
        if features or geff or replay or group:
            raise InputError("--features, --group, --geff and --replay need a file, not standard input.")
        return follow(make_filter(chosen, model, backend, particles, seed), lag, uncertainty, **reading)
    others = [_LINKED] + [_LIVE] * (lag is not None) + [_MODEL] * isinstance(chosen, dict)
    inputs, by = [detections, *filter(None, [model])], options.parse_names(group)
    views = (*EXPORT_FILES, GEOJSON_FILE, *PICTURE_FILES, *[_REPLAY] * replay)
    refuse_overwrite([out / name for name in (*_TABLES, *others, *views)], inputs)
    compile_for_file(detections, chosen, backend, reading)
    if not isinstance(chosen, Model):
        chosen = inferred(detections, chosen, model, group=by, **reading).model
        chosen.to_toml(out / _MODEL)
    tracker, reading["features"] = (
        make_filter(chosen, model, backend, particles, seed),
        options.parse_names(features),
    )
    tracker._shortcut = None  # one pass over a file never wins back the time to compile it
    with stages_shown():
        reached("Reading")
        result: Result | Groups = (
            tracker.run_groups(detections, by, **reading) if by else tracker.run(detections, **reading)
        )

        if lag is not None:
            write_csv(result.live(lag, uncertainty=uncertainty), out / _LIVE)
        tracks = result.tracks(uncertainty=uncertainty)
        reached("Writing tables")
        write_csv(tracks, out / _TRACKS)
        firsts = tracks.drop_duplicates("id")
        del tracks  # a long film's tables are held one at a time
        write_rows(result.linked(), out / _LINKED)
        parts = {out: result} if isinstance(result, Result) else _folders(result, out / _GROUPS)
        refuse_overwrite([folder / name for folder in parts for name in views], inputs)
        reached("Drawing pictures")
        written = [_write_views(part, folder, geff, replay) for folder, part in parts.items()]
        reached("Writing estimates")
        estimates = result.estimates_with_uncertainty() if uncertainty else result.estimates
        for name, table in zip(_FILTERED, (estimates, result.cardinality, result.scans), strict=True):
            write_csv(table, out / name)

    if by:
        print(f"Groups: {len(parts):,}")
    print(f"Scans: {len(result.scans):,}, with {result.scans['detections'].sum():,} detections")
    print(f"Tracks: {len(firsts):,}, of which spawned: {firsts['parent'].count():,}")
    print(f"Log-likelihood: {result.log_likelihood:.2f}")
    print(f"Wrote to {out}:", f"  {', '.join([*_TABLES, *others])}", sep="\n")
    for files in max(written, key=lambda both: len(both[1])):
        print(f"  {f'in each folder of {_GROUPS}: ' * bool(by)}{', '.join(files)}")


def _folders(groups: "Groups", parent: Path) -> dict[Path, "Result"]:
    """A name for each that any file system takes, even one that ignores case."""
    names: dict[str, tuple[str, Result]] = {}
    for key, result in groups.results.items():
        name = re.sub(r"[^\w-]+", "_", "-".join(map(str, key if isinstance(key, tuple) else [key])))[:80]
        while name.casefold() in names:
            name += "_"
        names[name.casefold()] = name, result
    return {parent / name: result for name, result in names.values()}


def _write_views(result: "Result", folder: Path, geff: bool, replay: bool) -> tuple[list[str], list[str]]:
    """The pictures and exports of one scene, and their names."""
    from cphd.exports import write_exports, write_geff
    from cphd.pictures import write_replay
    from cphd.pictures.writing import PICTURE_FILES, write_pictures

    exports = write_exports(result, folder)
    if geff:
        write_geff(result, folder / _GEFF)
    write_pictures(result, folder)
    if replay:
        write_replay(result, folder / _REPLAY)
    return [*PICTURE_FILES, *[_REPLAY] * replay], [*exports, *[_GEFF] * geff]
