"""`cphd track`: from a file of detections to tables of estimates and tracks, exports and pictures."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from cphd_cli import options

if TYPE_CHECKING:
    from cphd import Groups, Result

_FILTERED = ("estimates.csv", "cardinality.csv", "scans.csv")
_TRACKS = "tracks.csv"
_REPLAY = "replay.html"
_GROUPS = "groups"
_LINKED = "linked.csv"
_LIVE = "live.csv"
_MODEL = "model.toml"
_GEFF = "tracks.geff"
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d")  # names that Windows keeps for itself
_LONGEST_NAME = 240  # bytes


class _SceneFiles(NamedTuple):
    """The names of what is written for each scene: the whole input, or one group of it."""

    pictures: list[str]
    exports: list[str]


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
    settings: options.Settings = None,
) -> None:
    """Turn a file of detections into estimates, tracks, family trees and pictures.

    With - for DETECTIONS, --model and --lag, rows are read from standard input as they arrive, and live
    tracks are written to standard output.
    """
    from cphd import Groups, InputError, Model, Result
    from cphd.disk.atomic import refuse_overwrite
    from cphd.exports import EXPORT_FILES, GEOJSON_FILE, require_geff
    from cphd.pictures.writing import PICTURE_FILES
    from cphd.progress import reached
    from cphd_cli.backends import check_backend, inferred, make_filter, read_model, source_of
    from cphd_cli.compiling import compile_for_file
    from cphd_cli.pipe import follow
    from cphd_cli.progress import discard_output, stages_shown

    check_backend(backend, particles)
    if geff:
        require_geff()
    chosen = read_model(model, settings)
    source = source_of(model, settings)
    reading = options.parse_reading(columns, date_order, minimum)
    if str(detections) == "-":
        if lag is None or not isinstance(chosen, Model):
            raise InputError(
                "reading standard input needs --lag L, and a whole --model, which cphd fit can make."
            )
        if features or geff or replay or group:
            raise InputError("--features, --group, --geff and --replay need a file, not standard input.")
        try:
            follow(make_filter(chosen, source, backend, particles, seed), lag, uncertainty, **reading)
        except BrokenPipeError:  # the reader has had enough
            discard_output()
        return

    tables = [*_FILTERED, _TRACKS, _LINKED]
    if lag is not None:
        tables.append(_LIVE)
    if not isinstance(chosen, Model):
        tables.append(_MODEL)
    scene_files = [*EXPORT_FILES, GEOJSON_FILE, *PICTURE_FILES]
    if replay:
        scene_files.append(_REPLAY)
    inputs = [detections, model] if model else [detections]
    refuse_overwrite([out / name for name in tables + scene_files], inputs)

    group_columns = options.parse_names(group)
    compile_for_file(detections, chosen, backend, reading)
    group_models: Mapping[Any, Model] = {}
    if not isinstance(chosen, Model):
        fit = inferred(detections, chosen, source, group=group_columns, **reading)
        chosen = fit.model
        group_models = fit.group_models
        chosen.to_toml(out / _MODEL)
    tracker = make_filter(chosen, source, backend, particles, seed)
    tracker._shortcut = None  # one pass over a file never wins back the time to compile it
    reading["features"] = options.parse_names(features)

    with stages_shown():
        reached("Reading")
        result: Result | Groups
        if group_columns:
            result = tracker.run_groups(detections, group_columns, models=group_models, **reading)
        else:
            result = tracker.run(detections, **reading)
        track_count, spawned_count = _write_tracks(result, out, lag, uncertainty)
        scenes = {out: result} if isinstance(result, Result) else _folders(result, out / _GROUPS)
        refuse_overwrite([folder / name for folder in scenes for name in scene_files], inputs)
        for folder, scene in scenes.items():
            if scene.model != tracker.model:
                refuse_overwrite([folder / _MODEL], inputs)
                scene.model.to_toml(folder / _MODEL)
            elif folder != out and (folder / _MODEL).exists():
                print(f"{folder / _MODEL} is from an earlier run, and was not used for this group.")
        reached("Drawing pictures")
        written = [_write_scene(scene, folder, geff, replay) for folder, scene in scenes.items()]
        reached("Writing estimates")
        _write_estimates(result, out, uncertainty)

    if group_columns:
        print(f"Groups: {len(scenes):,}")
    print(f"Scans: {len(result.scans):,}, with {result.scans['detections'].sum():,} detections")
    print(f"Tracks: {track_count:,}, of which spawned: {spawned_count:,}")
    print(f"Log-likelihood: {result.log_likelihood:.2f}")
    print(f"Wrote to {out}:")
    print(f"  {', '.join(tables)}")
    fullest = max(written, key=lambda files: len(files.exports))
    where = f"in each folder of {_GROUPS}: " if group_columns else ""
    print(f"  {where}{', '.join(fullest.pictures)}")
    print(f"  {where}{', '.join(fullest.exports)}")


def _write_tracks(
    result: "Result | Groups", out: Path, lag: int | None, uncertainty: bool
) -> tuple[int, int]:
    """Write the tables of tracks. Returns the number of tracks, and of those that have a parent."""
    from cphd.files.writing import write_csv, write_rows
    from cphd.progress import reached

    if lag is not None:
        write_csv(result.live(lag, uncertainty=uncertainty), out / _LIVE)
    tracks = result.tracks(uncertainty=uncertainty)
    reached("Writing tables")
    write_csv(tracks, out / _TRACKS)
    first_rows = tracks.drop_duplicates("id")
    del tracks  # a long film's tables are held one at a time
    write_rows(result.linked(), out / _LINKED)
    return len(first_rows), first_rows["parent"].count()


def _write_estimates(result: "Result | Groups", out: Path, uncertainty: bool) -> None:
    """Write the filter's own tables."""
    from cphd.files.writing import write_csv

    estimates = result.estimates_with_uncertainty() if uncertainty else result.estimates
    for name, table in zip(_FILTERED, (estimates, result.cardinality, result.scans), strict=True):
        write_csv(table, out / name)


def _folders(groups: "Groups", parent: Path) -> dict[Path, "Result"]:
    """A folder for each group, with a name that any file system takes, even one that ignores case."""
    folders = {}
    taken = set()
    for key, result in groups.results.items():
        values = key if isinstance(key, tuple) else [key]
        name = re.sub(r"[^\w-]+", "_", "-".join(map(str, values)))[:80]
        name = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
        while _folded(name) in taken or _DEVICE.fullmatch(_folded(name)):
            name += "_"
        taken.add(_folded(name))
        folders[parent / name] = result
    return folders


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _write_scene(result: "Result", folder: Path, geff: bool, replay: bool) -> _SceneFiles:
    """Write the pictures and exports of one scene."""
    from cphd.exports import write_exports, write_geff
    from cphd.pictures import write_replay
    from cphd.pictures.writing import PICTURE_FILES, write_pictures

    exports = list(write_exports(result, folder))
    if geff:
        write_geff(result, folder / _GEFF)
        exports.append(_GEFF)
    write_pictures(result, folder)
    pictures = list(PICTURE_FILES)
    if replay:
        write_replay(result, folder / _REPLAY)
        pictures.append(_REPLAY)
    return _SceneFiles(pictures, exports)
