"""Tracks for napari's tracks layer, as a Cell Tracking Challenge lineage table, and as a GEFF graph.

In all, a track ends where it branches. So a parent that survives a spawn is cut there and goes on under a
new id, as a sibling of its daughters. Time is the frame: the number of the scan, from 0.
"""

import importlib.util
import json
import logging
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cphd.disk.atomic import PathLike, atomic_folder, atomic_path
from cphd.errors import InputError, TrackingWarning
from cphd.files.writing import write_csv
from cphd.models.motion import AXES
from cphd.numerics.arrays import Floats, Ints
from cphd.result import Result

__all__ = ["ctc_lineage", "geojson_tracks", "napari_tracks", "write_geff"]

EXPORT_FILES = ("napari_tracks.csv", "napari_graph.json", "res_track.txt")
GEOJSON_FILE = "tracks.geojson"
_NO_TRACKS = "There are no tracks, and napari fails on an empty tracks layer"


def napari_tracks(
    tracks: Result | pd.DataFrame, *, times: Sequence[Any] | None = None
) -> tuple[Floats, dict[int, list[int]]]:
    """`data` and `graph` for viewer.add_tracks(data, graph=graph). Rows are id, frame, (z,) y, x.

    For a DataFrame (time, id, parent, positions), `times` lists every scan's; by default, those it has.
    """
    rows, lineage = _cut(tracks, times)
    if rows.empty:
        warnings.warn(f"{_NO_TRACKS}; do not add it.", TrackingWarning, stacklevel=2)
    return _napari_table(tracks, rows).to_numpy(float), _graph(lineage)


def ctc_lineage(tracks: Result | pd.DataFrame, *, times: Sequence[Any] | None = None) -> pd.DataFrame:
    """A row for each track: label L, first frame B, last frame E, and parent P or 0. Ids are napari's."""
    return _cut(tracks, times)[1]


def write_geff(result: Result, path: PathLike) -> None:
    """A node for each row of the tracks, with t, (z,) y, x and track_id. This needs the `geff` extra."""
    require_geff()
    from geff import GeffMetadata
    from geff.core_io import write_arrays

    rows, lineage = _cut(result, None)
    table = _napari_table(result, rows).reset_index(drop=True)
    track = table["track_id"].to_numpy()
    within = np.flatnonzero(np.diff(track) == 0)
    child, parent = lineage.query("P > 0")[["L", "P"]].to_numpy(np.int64).T
    branches = np.c_[np.searchsorted(track, parent, side="right") - 1, np.searchsorted(track, child)]
    edges = np.vstack([np.c_[within, within + 1], branches]).astype(np.uint64)
    axes = [{"name": name, "type": "time" if name == "t" else "space"} for name in table.columns[1:]]
    keys = {"axes": axes, "track_node_props": {"tracklet": "track_id"}}
    metadata = GeffMetadata.model_validate(
        {"directed": True, "node_props_metadata": {}, "edge_props_metadata": {}} | keys
    )
    nodes: Any = {name: {"values": table[name].to_numpy(), "missing": None} for name in table}
    with atomic_folder(path, marks=(".zgroup", "zarr.json")) as temporary:
        write_arrays(temporary, np.arange(len(table), dtype=np.uint64), nodes, edges, {}, metadata)


def geojson_tracks(tracks: Result | pd.DataFrame) -> dict[str, Any]:
    """A feature for each track, with its id, parent and times. One across the date line is cut there."""
    table = tracks.tracks() if isinstance(tracks, Result) else tracks
    if not {"time", "id", "lat", "lon"} <= set(table):
        raise InputError("GeoJSON needs tracks with time, id, lat and lon, as a geodetic sensor gives them.")
    features = []
    for _, rows in table.groupby("id"):
        first = json.loads(rows.filter(["id", "parent"]).iloc[:1].to_json(orient="records"))[0]
        times = (
            rows["time"].tolist() if rows["time"].dtype.kind in "iuf" else rows["time"].astype(str).tolist()
        )
        geometry = _geometry(rows.filter(["lon", "lat", "alt"]).to_numpy(float))
        features.append({"type": "Feature", "geometry": geometry, "properties": first | {"times": times}})
    return {"type": "FeatureCollection", "features": features}


def _geometry(places: Floats) -> dict[str, Any]:
    lines = [[places[0].tolist()]]
    for before, after in pairwise(places):
        if abs(after[0] - before[0]) > 180:
            edge = float(np.copysign(180.0, before[0]))
            share = (edge - before[0]) / ((after[0] + 2 * edge - before[0]) or 1.0)
            rest = (before + share * (after - before))[1:].tolist()
            lines[-1].append([edge, *rest])
            lines.append([[-edge, *rest]])
        lines[-1].append(after.tolist())
    if len(lines) > 1:
        return {"type": "MultiLineString", "coordinates": lines}
    return (
        {"type": "LineString", "coordinates": lines[0]}
        if len(places) > 1
        else {"type": "Point", "coordinates": lines[0][0]}
    )


def require_geff() -> None:
    if importlib.util.find_spec("geff") is None:
        raise InputError("GEFF files need the geff extra: pip install geff")


def write_exports(result: Result, folder: PathLike) -> list[str]:
    """The names of the files that were written."""
    rows, lineage = _cut(result, None)
    data, graph, table = (Path(folder) / name for name in EXPORT_FILES)
    with atomic_path(table) as temporary:
        np.savetxt(temporary, lineage.to_numpy(), fmt="%d")
    others = [table.name]
    if result._compiled.projection:
        with atomic_path(Path(folder) / GEOJSON_FILE) as temporary:
            temporary.write_text(json.dumps(geojson_tracks(result)) + "\n")
        others.append(GEOJSON_FILE)
    if rows.empty:
        for stale in (data, graph):
            stale.unlink(missing_ok=True)
        logging.getLogger("cphd.files").info(f"{_NO_TRACKS}, so its files are not written.")
        return others
    write_csv(_napari_table(result, rows), data)
    with atomic_path(graph) as temporary:
        temporary.write_text(json.dumps(_graph(lineage)) + "\n")
    return [data.name, graph.name, *others]


def _graph(lineage: pd.DataFrame) -> dict[int, list[int]]:
    return {child: [parent] for child, parent in lineage[["L", "P"]].to_numpy().tolist() if parent}


def _napari_table(tracks: Result | pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    if isinstance(tracks, Result):
        position = tracks.model.motion.position_columns[:3]
    elif not (position := tuple(name for name in AXES if name in tracks)):
        raise InputError("The tracks have no column x, y or z; rename their position columns.")
    table = {"track_id": rows["id"], "t": rows["time"]}
    if len(position) == 1:
        table["y"] = 0.0  # napari needs a plane
    table |= {axis: rows[name] for axis, name in reversed(list(zip(AXES, position, strict=False)))}
    return pd.DataFrame(table, copy=False).iloc[_by_track(rows["id"], rows["time"])]


def _by_track(ids: pd.Series, frames: Any) -> Ints:
    """The order by id and frame, in half the memory that `sort_values` takes."""
    return np.lexsort((frames, pd.factorize(ids, sort=True)[0]))


def _frames(tracks: Result | pd.DataFrame, times: Sequence[Any] | None) -> pd.DataFrame:
    """The tracks with frames for times, sorted by id and frame."""
    if isinstance(tracks, Result):
        wanted = ["time", "id", "parent", *tracks.model.motion.position_columns[:3]]
        tracks, times = tracks.tracks()[wanted], tracks.scans["time"]
    if missing := [name for name in ("time", "id") if name not in tracks or tracks[name].isna().any()]:
        raise InputError(f"The tracks need a {missing[0]} in every row; add it.")
    scans = pd.Index(np.sort(tracks["time"].unique()) if times is None else times)
    if not scans.is_unique or ((frames := scans.get_indexer(tracks["time"])) < 0).any():
        raise InputError("times: must list the time of every scan once, in order, written as in the tracks.")
    rows = tracks.assign(time=frames).iloc[_by_track(tracks["id"], frames)].reset_index(drop=True)
    if (repeated := rows["id"].eq(rows["id"].shift()).fillna(False) & rows["time"].diff().eq(0)).any():
        target, frame = (rows[name][repeated].iloc[0] for name in ("id", "time"))
        raise InputError(f"The tracks have id {target} twice at time {scans[frame]}; keep one of the rows.")
    return rows


def _cut(tracks: Result | pd.DataFrame, times: Sequence[Any] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows under their new ids, and the lineage table. Tracks are also cut at gaps, as CTC requires."""
    rows = _frames(tracks, times)
    track, names = pd.factorize(rows["id"])
    frame = rows["time"].to_numpy(np.int64)
    firsts = np.flatnonzero(np.diff(track, prepend=-1))
    given = rows["parent"].iloc[firsts] if "parent" in rows else pd.Series([None] * len(firsts))
    parent = pd.Index(names, dtype=object).get_indexer(given.astype(object))

    # The row of each track's parent just before the track begins: there the parent is cut.
    span = frame.max(initial=0) + 1
    branch = np.searchsorted(track * span + frame, parent * span + frame[firsts]) - 1
    linked = (parent >= 0) & (branch >= 0) & (track[branch] == parent)
    if lost := int((given.notna().to_numpy() & ~given.isin([0, -1]).to_numpy() & ~linked).sum()):
        message = f"Tracks exported without their parent, as it has no row before their first: {lost}."
        warnings.warn(message, TrackingWarning, stacklevel=3)

    # Between reports at their own times, a gap is the rule.
    begins = (np.diff(frame, prepend=-2) != 1) & (
        not (isinstance(tracks, Result) and tracks._compiled.report_rate)
    )
    begins[firsts] = True
    begins[np.intersect1d(branch[linked] + 1, np.arange(len(rows)))] = True
    piece, starts = np.cumsum(begins) - 1, np.flatnonzero(begins)

    # A track's first piece keeps its id, if ids are whole numbers from 1; other pieces get new ones.
    usable = names.dtype.kind in "iuf" and bool(((names >= 1) & (names == np.floor(names))).all())
    kept = np.asarray(names, dtype=np.int64) if usable else np.arange(1, len(names) + 1)
    later = ~np.isin(starts, firsts)
    label = np.where(later, kept.max(initial=0) + np.cumsum(later), kept[track[starts]])
    parent_label = np.where(later, np.roll(label, 1), 0)
    parent_label[piece[firsts[linked]]] = label[piece[branch[linked]]]
    lengths = np.bincount(piece, minlength=len(starts))
    lineage = pd.DataFrame(
        {"L": label, "B": frame[starts], "E": frame[starts + lengths - 1], "P": parent_label}
    )
    return rows.assign(id=label[piece]), lineage.sort_values("L", ignore_index=True)
