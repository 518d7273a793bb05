"""A first look at a bare table: its columns and clock, a sample of it, and how far things move."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gamma

from cphd.errors import TrackingWarning
from cphd.files.layouts import DEGREES
from cphd.files.names import Wanted, own_names, plain
from cphd.files.scans import DetectionSeries
from cphd.files.sources import is_table
from cphd.files.table import Table, read_table
from cphd.files.times import read_times
from cphd.models.clock import JITTER
from cphd.models.earth import GEODETIC, middle_of
from cphd.models.motion import AXES
from cphd.numerics.arrays import Floats

_SAMPLE, _FEWEST_SCANS = 6000, 15  # detections: enough for noises to 2%, and some tens of divisions
_NEIGHBOURS = 12  # that measure the local density
_LATER = 500  # reports among which one's successor is sought
_SEVERAL, _CROWDED_STAMP = 2.0, 20  # time stamps between a target's reports, and the reports at one
_PAIRED = 3000  # detections whose neighbours in the next scan are looked at


class Outline(NamedTuple):
    dimensions: int
    clock: dict[str, Any]  # the model's [time] table
    origin: tuple[float, float] | None = None  # of a table in latitude and longitude


def outline_of(
    source: Any, columns: Mapping[str, str] | None, date_order: str | None, kind: str | None
) -> Outline:
    """`kind` is the sensor's, if it is stated."""
    if not is_table(source):
        shapes = [np.shape(scan) for scan in source] if isinstance(source, list | tuple | np.ndarray) else []
        return Outline(
            next((min(shape[1], 3) for shape in shapes if len(shape) == 2 and shape[0]), 2), {"step": 1.0}
        )
    own = own_names(columns)

    def read(axes: tuple[str, ...], needed: int) -> Table:
        wanted = Wanted(
            ("time", *axes[:needed]), axes[needed:], {n: own[n] for n in ("time", *axes) if n in own}
        )
        with warnings.catch_warnings(
            action="ignore", category=TrackingWarning
        ):  # reading the scans repeats them
            return read_table(
                source, wanted, lambda width: ("time", *axes[: width - 1]) if 2 <= width <= 4 else None
            )

    geodetic = kind == "geodetic" or "lat" in own
    table = read(GEODETIC, 2) if geodetic else read(AXES, 1)
    if (
        table.layout == DEGREES
        and not (geodetic or kind or "x" in own)
        and plain(table.headings["x"]).startswith("l")
    ):
        table, geodetic = read(GEODETIC, 2), True
    axes = [name for name in (GEODETIC if geodetic else AXES) if name in table.headings]
    points = np.column_stack([table.numbers(name) for name in axes])
    points = points[np.isfinite(points[:, :2]).all(axis=1)]
    # A plane, as 2D tools export it; or altitudes that some reports lack.
    if len(axes) == 3 and (len(np.unique(points[:, 2])) <= 1 or (geodetic and np.isnan(points[:, 2]).any())):
        axes.pop()
    places = points[abs(points[:, 0]) <= 90] if geodetic else points[:0]
    origin = middle_of(places) if len(places) else (0.0, 0.0)
    return Outline(
        len(axes), _clock(np.unique(read_times(table, date_order).values)), origin if geodetic else None
    )


def _clock(times: Floats) -> dict[str, Any]:
    if len(gaps := np.diff(times)) == 0:
        return {"step": 1.0}
    for guess in (np.quantile(gaps, 0.5, method="lower"), gaps.min()):
        slots = np.cumsum(np.rint(np.append(0, gaps) / guess))
        exact = (times[-1] - times[0]) / slots[-1]
        for step in (float(f"{exact:.{digits}g}") for digits in (3, 6, 15)):  # the roundest that fits
            offsets = (times - times[0]) / step - slots
            if (
                np.diff(slots).all()
                and np.ptp(offsets) <= JITTER * (1 if step == exact else 0.5) + 1e-9
                and slots[-1] < 10 * len(times)
            ):
                return {"step": step}
    return {"step": float(f"{np.median(gaps):.6g}"), "regular": False}


def sample_of(scans: DetectionSeries) -> tuple[DetectionSeries, float]:
    """Scans from the middle, cut to the scene's middle if they are crowded; and the part that is kept."""
    totals = np.cumsum([len(points) for points in scans.points])
    first, last = np.searchsorted(totals, (totals[-1] + np.array([-_SAMPLE, _SAMPLE])) / 2)
    first = (
        max(0, min(first, last - _FEWEST_SCANS, len(totals) - _FEWEST_SCANS)) if totals[-1] > _SAMPLE else 0
    )
    chosen = slice(first, max(last + 1, first + _FEWEST_SCANS) if totals[-1] > _SAMPLE else None)
    points = scans.points[chosen]
    joined = np.concatenate(points)
    if len(joined) > 2 * _SAMPLE:
        centre, extent = np.median(joined, axis=0), np.maximum(np.ptp(joined, axis=0), 1e-300)
        reach = np.quantile((abs(joined - centre) / extent).max(axis=1), 2 * _SAMPLE / len(joined))
        points = [scan[(abs(scan - centre) <= reach * extent).all(axis=1)] for scan in points]
    return DetectionSeries(scans.times[chosen], points, scans.labels[chosen]), sum(map(len, points)) / max(
        len(joined), 1
    )


def region_of(scans: list[Floats]) -> dict[str, list[float]]:
    """A little more than the detections span, in round numbers."""
    points = np.concatenate(scans)
    margins = 0.02 * np.maximum(np.ptp(points, axis=0), 0.01 * np.ptp(points, axis=0).max() or 1.0)
    low, high, places = (
        points.min(axis=0) - margins,
        points.max(axis=0) + margins,
        1 - np.log10(margins).astype(int),
    )
    return {
        axis: [round(float(a), int(n)), round(float(b), int(n))]
        for axis, a, b, n in zip(AXES, low, high, places, strict=False)
    }


class Motion(NamedTuple):
    move: float  # the standard deviation, on each axis, from one detection to the next
    share: float  # of the detections that have such a successor


def motion_of(scans: DetectionSeries, volume: float) -> Motion:
    """By a two-part mixture: a detection's neighbours in the next scan are chance, or one is its own."""
    stride = 1 + sum(map(len, scans.points)) // _PAIRED
    distances, densities, size = [], [], scans.points[0].shape[1]
    for before, after in list(zip(scans.points, scans.points[1:], strict=False))[::stride]:
        if len(before) and len(after):
            near = KDTree(after).query(before, _NEIGHBOURS)[0]
            ball = np.pi ** (size / 2) / gamma(size / 2 + 1) * np.maximum(near[:, -1], 1e-100) ** size
            distances.append(near)
            densities.append(np.maximum((_NEIGHBOURS - 2) / ball, len(after) / volume))
    if not distances:
        return Motion(volume ** (1 / size) / 100, 0.0)
    near, density = np.concatenate(distances), np.concatenate(densities)
    best, found = -np.inf, Motion(0.0, 0.0)
    for move in volume ** (1 / size) * np.geomspace(1e-5, 0.2, 50):
        odds = np.exp(-(near**2) / (2 * move**2)).sum(axis=1) / (2 * np.pi * move**2) ** (size / 2) / density
        share = 0.3
        for _ in range(15):
            share = min(float((share * odds / (1 - share + share * odds)).mean()), 0.98)
        if (fit := np.log(1 - share + share * odds).sum()) > best:
            best, found = fit, Motion(float(move), share)
    return found


class Reports(NamedTuple):
    gap: float  # the typical time from a target's report to its next
    speed: float  # of the faster ones
    move: float  # the typical distance


def reports_of(scans: DetectionSeries, *, stated: bool) -> Reports | None:
    """If they are `stated` to be reports, or one's nearest successor typically comes several stamps later."""
    times, points = np.repeat(scans.times, list(map(len, scans.points))), np.concatenate(scans.points)
    if len(times) > _CROWDED_STAMP * len(scans.times) and not stated:
        return None
    rows = np.arange(len(times) - 1)[:: 1 + len(times) // _PAIRED, None]
    later = np.minimum(rows + np.arange(1, _LATER + 1), len(times) - 1)
    gaps = times[later] - times[rows]
    distances = np.where(gaps > 0, np.linalg.norm(points[later] - points[rows], axis=2), np.inf)
    # Of a target at rest, any later report may be the nearest; the first that is about as near is its next.
    first = np.arange(len(rows)), (distances <= 2 * distances.min(axis=1, keepdims=True)).argmax(axis=1)
    gaps, distances = (values[first][gaps[first] > 0] for values in (gaps, distances))
    if not len(gaps) or (np.median(gaps) < _SEVERAL * np.median(np.diff(scans.times)) and not stated):
        return None
    move = np.median(distances[distances > 0]) if distances.any() else 1.0
    speed = max(np.quantile(distances / gaps, 0.9), move / np.median(gaps))
    return Reports(float(f"{np.median(gaps):.2g}"), float(f"{speed:.2g}"), float(move))
