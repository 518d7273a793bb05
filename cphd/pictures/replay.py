"""A run as one offline page, which Plotly draws."""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from cphd.disk.atomic import PathLike, atomic_path
from cphd.numerics.arrays import Ints
from cphd.pictures.family import lanes
from cphd.pictures.forest import Forest
from cphd.pictures.paths import located_states
from cphd.result import Result

# With Plotly's 5 MB these keep the page under 15 MB, and each frame quick to draw.
_MOST_ROWS = 300_000  # of tracks, and again of detections
_MOST_AT_ONCE = 2_000  # the same, in one frame
_MOST_FRAMES = 5_000
_MOST_TRACKS = 20_000
_MOST_READINGS = 4_000  # drawn against time, where a detection fixes no place


def write_replay(result: Result, path: PathLike) -> None:
    """Write a page that plays the detections, the tracks, the count and the family tree, with no network.

    A large run is thinned to keep the page under 15 MB, and the page says so.

    Parameters
    ----------
    result : Result
        A run.
    path : str or path-like
        The HTML file to write or replace.
    """
    from plotly.offline import get_plotlyjs

    page = Path(__file__).with_name("replay.html").read_text(encoding="utf-8")
    head, middle, tail = page.split("/* inserted */")
    scene = json.dumps(_scene(result), allow_nan=False)
    scene = scene.replace("<", r"\u003c")  # a name must not end the script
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


def _notice(scan_stride: int, detection_stride: int, shown_tracks: int, all_tracks: int) -> str:
    """What the page leaves out, if anything."""
    parts = []
    if scan_stride > 1:
        parts.append(f"one scan in {scan_stride}")
    if detection_stride > 1:
        parts.append(f"one detection in {detection_stride}")
    if shown_tracks < all_tracks:
        parts.append(f"{shown_tracks:,} of {all_tracks:,} tracks")
    return f"Thinned to stay quick: it shows {' and '.join(parts)}." if parts else ""


def _scene(result: Result) -> dict[str, Any]:
    """The data that the script of replay.html reads. A frame is a scan that is shown."""
    compiled = result._compiled
    scans = result._scans
    forest = Forest.of(result, between_reports=True)
    located = compiled.primary_sensor.locates_position
    measurement = compiled.primary_sensor.measurement
    count = len(scans.times)
    position = compiled.position[:2]

    # Thin the tracks, then each scan's detections, then the scans, until they fit.
    shown = _shown_tracks(forest, count)
    track_of = np.repeat(np.arange(len(forest.ids)), forest.last - forest.first + 1)
    rows = np.flatnonzero(np.isin(track_of, shown))
    sizes = [len(points) for points in scans.points]
    detection_stride = 1 + max(sizes) // _MOST_AT_ONCE
    longest = max(len(rows), sum(sizes) // detection_stride)
    stride = 1 + max(longest // _MOST_ROWS, (count - 1) // _MOST_FRAMES)
    frames = np.arange(0, count, stride)
    rows = rows[forest.scan[rows] % stride == 0]
    rows = rows[np.argsort(forest.scan[rows], kind="stable")]
    points = [scans.points[scan][::detection_stride] for scan in frames]
    readings = np.concatenate(points)
    frame_of = np.repeat(np.arange(len(frames)), [len(own) for own in points])

    paths = forest.states[rows][:, position]
    if located:
        dots = located_states(compiled, readings, frame_of, scans.times[frames])[:, position]
        against_time = None
    else:
        dots = np.empty((0, len(position)))
        few = slice(None, None, 1 + len(readings) // _MOST_READINGS)
        against_time = {
            "name": measurement.columns[0],
            "x": (stride * frame_of[few]).tolist(),
            "y": readings[few, 0].tolist(),
        }
    # Single precision suffices about the scene's middle.
    drawn = np.vstack([paths, dots])
    middle = np.median(drawn, axis=0) if len(drawn) else np.zeros(len(position))

    by_size = forest.by_family_size()
    lane, _ = lanes(forest, founders=by_size[forest.parent[by_size] < 0])
    number = np.full(len(forest.ids) + 1, -1)  # among those shown; the last entry serves a parent of -1
    number[shown] = np.arange(len(shown))
    palette, colours = np.unique(forest.colours()[shown], axis=0, return_inverse=True)
    return {
        "notice": _notice(stride, detection_stride, len(shown), len(forest.ids)),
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
        "modes": compiled.modes.names,
        "rowModes": _packed(
            compiled.modes.of(forest.states[rows]) if compiled.modes.names else rows[:0], "<u2"
        ),
        "dotStarts": np.searchsorted(frame_of[: len(dots)], np.arange(len(frames) + 1)).tolist(),
        "dotPlaces": _packed(dots - middle),
        "readings": against_time,
    }
