"""A run as one offline page, which Plotly draws."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from cphd.disk.atomic import PathLike, atomic_path
from cphd.models.compiled import compile_model
from cphd.numerics.arrays import Ints
from cphd.pictures.family import lanes
from cphd.pictures.forest import Forest
from cphd.pictures.paths import by_scan
from cphd.result import Result

# With Plotly's 5 MB these keep the page under 15 MB, and each frame quick to draw.
_MOST_ROWS = 300_000  # of tracks, and again of detections
_MOST_AT_ONCE = 2_000  # the same, in one frame
_MOST_FRAMES, _MOST_TRACKS = 5_000, 20_000
_MOST_READINGS = 4_000  # drawn against time, where a detection fixes no place


def write_replay(result: Result, path: PathLike) -> None:
    """A page that plays the detections, the tracks, the count and the family tree, with no network."""
    from plotly.offline import get_plotlyjs

    page = Path(__file__).with_name("replay.html").read_text(encoding="utf-8")
    head, middle, tail = page.split("/* inserted */")
    scene = json.dumps(_scene(result), allow_nan=False).replace(
        "<", r"\u003c"
    )  # a name must not end the script
    with atomic_path(path) as temporary:
        temporary.write_text(head + get_plotlyjs() + middle + scene + tail, encoding="utf-8")


def _packed(values: np.ndarray, kind: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).tobytes()).decode()


def _shown_tracks(forest: Forest, scans: int) -> Ints:
    """Whole families, the largest first, for as long as the page has room."""
    rank = np.argsort(forest.by_family_size())[forest.roots()]
    order = np.lexsort((forest.scan[forest.first], rank))  # so a parent is never cut before its daughters
    rows = np.cumsum((forest.last - forest.first + 1)[order])
    return np.sort(order[rows <= _MOST_AT_ONCE * scans][:_MOST_TRACKS])


def _scene(result: Result) -> dict[str, Any]:
    compiled = compile_model(result.model)
    scans = result._scans
    forest = Forest.of(result, between_reports=True)
    located = compiled.primary_sensor.locates_position
    measurement = compiled.primary_sensor.measurement
    count = len(scans.times)
    position = compiled.position[:2]
    shown, sizes = _shown_tracks(forest, count), np.array([len(points) for points in scans.points])
    track_of = np.repeat(np.arange(len(forest.ids)), forest.last - forest.first + 1)
    rows, every = np.flatnonzero(np.isin(track_of, shown)), 1 + int(sizes.max()) // _MOST_AT_ONCE
    stride = 1 + max(max(len(rows), int(sizes.sum()) // every) // _MOST_ROWS, (count - 1) // _MOST_FRAMES)
    rows, frames = rows[forest.scan[rows] % stride == 0], np.arange(0, count, stride)
    rows = rows[np.argsort(forest.scan[rows], kind="stable")]
    points = [scans.points[scan][::every] for scan in frames]
    frame_of, readings = np.repeat(np.arange(len(frames)), list(map(len, points))), np.concatenate(points)

    paths, places = (
        forest.states[rows][:, position],
        np.zeros((len(readings) * located, len(compiled.columns))),
    )
    if located and measurement.locate is not None:
        places[:, measurement.seen] = by_scan(
            measurement, measurement.locate, readings, frame_of, scans.times[frames], len(measurement.seen)
        )
    places = places[:, position]
    # Single precision suffices about the scene's middle.
    middle = (
        np.median(np.vstack([paths, places]), axis=0) if len(paths) + len(places) else np.zeros(len(position))
    )
    lane, _ = lanes(forest, np.array([t for t in forest.by_family_size() if forest.parent[t] < 0], np.int64))
    number = np.full(len(forest.ids) + 1, -1)
    number[shown] = np.arange(len(shown))
    palette, colours = np.unique(forest.colours()[shown], axis=0, return_inverse=True)
    left_out = [
        f"one scan in {stride}" * (stride > 1),
        f"one detection in {every}" * (every > 1),
        f"{len(shown):,} of {len(forest.ids):,} tracks" * (len(shown) < len(forest.ids)),
    ]
    few = slice(None, None, 1 + len(readings) // _MOST_READINGS)
    return {
        "notice": f"Thinned to stay quick: it shows {' and '.join(filter(None, left_out))}." * any(left_out),
        "axes": [compiled.columns[column] for column in position],
        "middle": middle.tolist(),
        "stride": stride,
        "labels": [str(label) for label in scans.labels[frames]],
        "counts": [result.history[scan].updated.mode for scan in frames],
        "trackCounts": forest.alive(count)[frames].tolist(),
        "palette": [to_hex(colour) for colour in palette],
        "tracks": {
            "id": forest.ids[shown].tolist(),
            "parent": number[forest.parent[shown]].tolist(),
            "first": forest.scan[forest.first[shown]].tolist(),
            "last": forest.scan[forest.last[shown]].tolist(),
            "lane": lane[shown].round(2).tolist(),
            "colour": colours.ravel().tolist(),
        },
        "rowStarts": np.searchsorted(forest.scan[rows], np.append(frames, count)).tolist(),
        "rowTracks": _packed(number[track_of[rows]], "<u2"),
        "rowPlaces": _packed(paths - middle),
        "dotStarts": np.searchsorted(frame_of[: len(places)], np.arange(len(frames) + 1)).tolist(),
        "dotPlaces": _packed(places - middle),
        "readings": None
        if located
        else {
            "name": measurement.columns[0],
            "x": (stride * frame_of[few]).tolist(),
            "y": readings[few, 0].tolist(),
        },
    }
