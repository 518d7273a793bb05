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
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cphd.disk.atomic import PathLike, atomic_folder, atomic_path
from cphd.errors import InputError, TrackingWarning
from cphd.files.writing import write_csv
from cphd.models.axes import AXES
from cphd.numerics.arrays import Floats, Ints
from cphd.result import Result
from cphd.tables.times import time_between

__all__ = ["ctc_lineage", "geojson_tracks", "napari_tracks", "write_geff"]

EXPORT_FILES = ("napari_tracks.csv", "napari_graph.json", "res_track.txt")
GEOJSON_FILE = "tracks.geojson"
_NO_TRACKS = "There are no tracks, and napari fails on an empty tracks layer"


def napari_tracks(
    tracks: Result | pd.DataFrame, *, times: Sequence[Any] | None = None
) -> tuple[Floats, dict[int, list[int]]]:
    """Give the arguments of napari's ``viewer.add_tracks(data, graph=graph)``.

    A track is cut where it branches or has a gap, and goes on under a new id.

    Parameters
    ----------
    tracks : Result or DataFrame
        A run, or a table of tracks with time, id, the position's columns and perhaps parent.
    times : sequence, optional
        For a DataFrame, the time of every scan in order, from which frames are counted. By default it is the
        times that the table has.

    Returns
    -------
    data : ndarray, shape (rows, 4) or (rows, 5)
        Rows of id, frame, (z,) y and x, in order of id and frame. Frames count from 0. A DataFrame's position
        must be named x, y and z; if there is only one axis, y is 0.
    graph : dict of int to list of int
        The parent of each track that has one.

    Raises
    ------
    InputError
        If a row lacks a time or an id, an id appears twice at one time, or `times` lacks one of the table's.

    Warns
    -----
    TrackingWarning
        If there are no tracks, as napari fails on an empty layer; or a parent has no row before its daughter.
    """
    rows, lineage = _cut(tracks, times)
    if rows.empty:
        warnings.warn(f"{_NO_TRACKS}; do not add it.", TrackingWarning, stacklevel=2)
    return _napari_table(tracks, rows).to_numpy(float), _graph(lineage)


def ctc_lineage(tracks: Result | pd.DataFrame, *, times: Sequence[Any] | None = None) -> pd.DataFrame:
    """Give the Cell Tracking Challenge's lineage table, with the ids of `napari_tracks`.

    Parameters
    ----------
    tracks : Result or DataFrame
        A run, or a table of tracks with time, id, the position's columns and perhaps parent.
    times : sequence, optional
        For a DataFrame, the time of every scan in order, from which frames are counted. By default it is the
        times that the table has.

    Returns
    -------
    DataFrame
        A row for each track: its label L, first frame B, last frame E, and parent P or 0.

    Raises
    ------
    InputError
        If a row lacks a time or an id, an id appears twice at one time, or `times` lacks one of the table's.

    Examples
    --------
    Track 1 survives a spawn, so it is cut there and goes on as track 3:

    >>> import pandas as pd
    >>> from cphd.exports import ctc_lineage
    >>> tracks = pd.DataFrame({"time": [0, 1, 1], "id": [1, 1, 2], "parent": [None, None, 1]})
    >>> ctc_lineage(tracks).to_numpy().tolist()
    [[1, 0, 0, 0], [2, 1, 1, 1], [3, 1, 1, 1]]
    """
    return _cut(tracks, times)[1]


def write_geff(result: Result, path: PathLike) -> None:
    """Write the tracks as a GEFF graph, with a node for each of their rows.

    A node has the frame t, the position (z,) y, x, and the track_id of `napari_tracks`.

    Parameters
    ----------
    result : Result
        A run.
    path : str or path-like
        The Zarr folder to write or replace.

    Raises
    ------
    InputError
        If the `geff` extra is not installed.
    """
    require_geff()
    from geff import GeffMetadata
    from geff.core_io import write_arrays

    rows, lineage = _cut(result, None)
    table = _napari_table(result, rows).reset_index(drop=True)
    edges = _edges(table["track_id"].to_numpy(), lineage)
    axes = [{"name": name, "type": "time" if name == "t" else "space"} for name in table.columns[1:]]
    keys = {"axes": axes, "track_node_props": {"tracklet": "track_id"}}
    metadata = GeffMetadata.model_validate(
        {"directed": True, "node_props_metadata": {}, "edge_props_metadata": {}} | keys
    )
    nodes: Any = {name: {"values": table[name].to_numpy(), "missing": None} for name in table}
    with atomic_folder(path, marks=(".zgroup", "zarr.json")) as temporary:
        write_arrays(temporary, np.arange(len(table), dtype=np.uint64), nodes, edges, {}, metadata)


def _edges(track_of_row: Ints, lineage: pd.DataFrame) -> np.ndarray:
    """(edges, 2): pairs of an earlier and a later row, among rows that are sorted by track and frame."""
    goes_on = np.flatnonzero(np.diff(track_of_row) == 0)
    within_tracks = np.column_stack([goes_on, goes_on + 1])
    children, parents = lineage.query("P > 0")[["L", "P"]].to_numpy(np.int64).T
    parents_last = np.searchsorted(track_of_row, parents, side="right") - 1
    childrens_first = np.searchsorted(track_of_row, children)
    branches = np.column_stack([parents_last, childrens_first])
    return np.vstack([within_tracks, branches]).astype(np.uint64)


def geojson_tracks(tracks: Result | pd.DataFrame) -> dict[str, Any]:
    """Give the tracks of a geodetic sensor as GeoJSON, for a map.

    Parameters
    ----------
    tracks : Result or DataFrame
        A run, or a table with time, id, lat and lon in degrees, and perhaps alt and parent.

    Returns
    -------
    dict
        A FeatureCollection with a feature for each track, whose properties are its id, parent and times. A
        track that crosses the date line is cut there into a MultiLineString. There is one time for each
        position, through all its lines in turn.

    Raises
    ------
    InputError
        If the tracks lack time, id, lat or lon.
    """
    table = tracks.tracks() if isinstance(tracks, Result) else tracks
    if not {"time", "id", "lat", "lon"} <= set(table):
        raise InputError("GeoJSON needs tracks with time, id, lat and lon, as a geodetic sensor gives them.")
    features = []
    for _, rows in table.groupby("id"):
        first = json.loads(rows.filter(["id", "parent"]).iloc[:1].to_json(orient="records"))[0]
        lines = _lines(rows.filter(["lon", "lat", "alt"]).to_numpy(float))
        is_numeric = rows["time"].dtype.kind in "iuf"
        times = (rows["time"] if is_numeric else rows["time"].astype(str)).tolist()
        properties = first | {"times": [_time_of(vertex, times) for line in lines for vertex in line]}
        features.append({"type": "Feature", "geometry": _geometry(lines), "properties": properties})
    return {"type": "FeatureCollection", "features": features}


class _Vertex(NamedTuple):
    position: list[float]  # lon, lat and perhaps alt
    row: int  # of the track: at which it lies, or after which
    share: float = 0.0  # of the way to the next row


def _lines(positions: Floats) -> list[list[_Vertex]]:
    """Of one track: its rows, cut at the date line, which gives a further vertex on each side."""
    positions = positions.copy()
    is_beyond = abs(positions[:, 0]) > 180  # longitudes that run to 360
    positions[is_beyond, 0] = (positions[is_beyond, 0] + 180) % 360 - 180
    lines = [[_Vertex(positions[0].tolist(), 0)]]
    for row, (before, after) in enumerate(pairwise(positions)):
        if abs(after[0] - before[0]) > 180:
            edge = float(np.copysign(180.0, before[0]))
            unwrapped_change = after[0] + 2 * edge - before[0]
            share = float((edge - before[0]) / (unwrapped_change or 1.0))
            rest = (before + share * (after - before))[1:].tolist()
            lines[-1].append(_Vertex([edge, *rest], row, share))
            lines.append([_Vertex([-edge, *rest], row, share)])
        lines[-1].append(_Vertex(after.tolist(), row + 1))
    return lines


def _geometry(lines: list[list[_Vertex]]) -> dict[str, Any]:
    coordinates = [[vertex.position for vertex in line] for line in lines]
    if len(lines) > 1:
        return {"type": "MultiLineString", "coordinates": coordinates}
    if len(lines[0]) > 1:
        return {"type": "LineString", "coordinates": coordinates[0]}
    return {"type": "Point", "coordinates": coordinates[0][0]}


def _time_of(vertex: _Vertex, times: list[Any]) -> Any:
    """In the form of the rows' `times`."""
    if not vertex.share:
        return times[vertex.row]
    return time_between(times[vertex.row], times[vertex.row + 1], vertex.share)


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
    else:
        position = tuple(name for name in AXES if name in tracks)
    if not position:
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
        times = tracks.scans["time"]
        tracks = tracks.tracks()[wanted]
    for name in ("time", "id"):
        if name not in tracks or tracks[name].isna().any():
            raise InputError(f"The tracks need a {name} in every row; add it.")
    scans = pd.Index(np.sort(tracks["time"].unique()) if times is None else times)
    frames = scans.get_indexer(tracks["time"]) if scans.is_unique else None
    if frames is None or (frames < 0).any():
        raise InputError("times: must list the time of every scan once, in order, written as in the tracks.")
    rows = tracks.assign(time=frames).iloc[_by_track(tracks["id"], frames)].reset_index(drop=True)
    has_last_id = rows["id"].eq(rows["id"].shift()).fillna(False)
    is_repeat = has_last_id & rows["time"].diff().eq(0)
    if is_repeat.any():
        target = rows["id"][is_repeat].iloc[0]
        frame = rows["time"][is_repeat].iloc[0]
        raise InputError(f"The tracks have id {target} twice at time {scans[frame]}; keep one of the rows.")
    return rows


def _cut(tracks: Result | pd.DataFrame, times: Sequence[Any] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows under their new ids, and the lineage table. Tracks are also cut at gaps, as CTC requires."""
    rows = _frames(tracks, times)
    track_of_row, ids = pd.factorize(rows["id"])
    frames = rows["time"].to_numpy(np.int64)
    first_rows = np.flatnonzero(np.diff(track_of_row, prepend=-1))  # (tracks,)
    daughter_rows, parent_rows = _branches(rows, track_of_row, ids, first_rows)

    # A piece begins with each track, after each gap, and after each row from which a daughter branches.
    if isinstance(tracks, Result) and tracks._compiled.report_rate:
        begins_piece = np.zeros(len(rows), dtype=bool)  # between reports at their own times, gaps are usual
    else:
        begins_piece = np.diff(frames, prepend=-2) != 1
    begins_piece[first_rows] = True
    begins_piece[parent_rows[parent_rows + 1 < len(rows)] + 1] = True
    piece_of_row = np.cumsum(begins_piece) - 1
    starts = np.flatnonzero(begins_piece)  # (pieces,)
    ends = starts + np.bincount(piece_of_row, minlength=len(starts)) - 1

    # A track's first piece keeps its id. Each later one gets a new id, and the piece before as its parent.
    kept_ids = _whole_ids(ids)
    is_later = ~np.isin(starts, first_rows)
    new_ids = kept_ids.max(initial=0) + np.cumsum(is_later)
    labels = np.where(is_later, new_ids, kept_ids[track_of_row[starts]])
    parent_labels = np.where(is_later, np.roll(labels, 1), 0)
    parent_labels[piece_of_row[daughter_rows]] = labels[piece_of_row[parent_rows]]
    lineage = pd.DataFrame({"L": labels, "B": frames[starts], "E": frames[ends], "P": parent_labels})
    return rows.assign(id=labels[piece_of_row]), lineage.sort_values("L", ignore_index=True)


def _branches(rows: pd.DataFrame, track_of_row: Ints, ids: pd.Index, first_rows: Ints) -> tuple[Ints, Ints]:
    """The first row of each daughter, and her parent's last row before it."""
    frames = rows["time"].to_numpy(np.int64)
    given = rows["parent"].iloc[first_rows] if "parent" in rows else pd.Series([None] * len(first_rows))
    parents = pd.Index(ids, dtype=object).get_indexer(given.astype(object))  # (tracks,), -1 for none

    # The rows are sorted by the key track * span + frame.
    span = frames.max(initial=0) + 1
    parent_rows = np.searchsorted(track_of_row * span + frames, parents * span + frames[first_rows]) - 1
    is_linked = (parents >= 0) & (parent_rows >= 0) & (track_of_row[parent_rows] == parents)

    names_a_parent = given.notna().to_numpy() & ~given.isin([0, -1]).to_numpy()
    lost = int((names_a_parent & ~is_linked).sum())
    if lost:
        message = f"Tracks exported without their parent, as it has no row before their first: {lost}."
        warnings.warn(message, TrackingWarning, stacklevel=4)
    return first_rows[is_linked], parent_rows[is_linked]


def _whole_ids(ids: pd.Index) -> Ints:
    """The ids themselves, if all are whole numbers from 1 as the formats require; else 1, 2, 3, ..."""
    if ids.dtype.kind in "iuf" and ((ids >= 1) & (ids == np.floor(ids))).all():
        return np.asarray(ids, dtype=np.int64)
    return np.arange(1, len(ids) + 1)
