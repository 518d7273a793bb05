"""Detections, from any source, as one array for each scan."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError, TrackingWarning
from cphd.files.names import Wanted, listing, own_names, plain
from cphd.files.origin import Origin, origin_of
from cphd.files.plausibility import check_against_model
from cphd.files.schedule import schedule
from cphd.files.sources import is_table
from cphd.files.table import IDENTITIES, LARGEST, Table, read_table
from cphd.files.times import Times, number_labels, read_times
from cphd.limits import MAX_DETECTIONS_PER_SCAN, MAX_SCANS
from cphd.models.blueprint import Blueprint
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Scans:
    """K scans, empty ones included."""

    times: Floats  # (K,)
    points: list[Floats]  # K of (n, m), C-contiguous
    labels: np.ndarray  # (K,), the times in the input's own form
    origin: Origin | None = None  # of a table
    features: Floats | None = None  # (detections, f), NaN where blank

    def to_frame(self, columns: Sequence[str], *, mark_empty: bool = False) -> pd.DataFrame:
        """A row for each detection and, with `mark_empty`, a row with only a time for each empty scan."""
        blank = np.full((int(mark_empty), len(columns)), np.nan)
        scans = [scan if len(scan) else blank for scan in self.points]
        points = np.concatenate([blank[:0], *scans])
        times = np.repeat(self.labels, [len(scan) for scan in scans])
        return pd.DataFrame({"time": times, **dict(zip(columns, points.T, strict=True))})


def read_scans(
    source: Any,
    model: Blueprint | World,
    *,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    features: Sequence[str] = (),
) -> Scans:
    """Read a file, a DataFrame, an array of rows (time, coordinates), or an array for each scan.

    Arrays for each scan are at start + step, start + 2 step, ..., and are the whole run, whatever `end` is.
    """
    features = [features] if isinstance(features, str) else list(features)
    if features and not is_table(source):
        raise InputError("features: these are columns, so give the detections as a file or a DataFrame.")
    if isinstance(source, Scans):
        return source
    world = model if isinstance(model, World) else World(model)
    clock, width = world.model.time, len(world.sensing.columns)
    if isinstance(source, list | tuple) and source and width > 1 and all(_is_row(r, width) for r in source):
        source = np.array(source, dtype=object)
    if is_table(source):
        return _from_table(source, world, own_names(columns), date_order, features)
    points = points_by_scan(source, world.sensing.columns)
    check_against_model(np.concatenate(points), world, "the arrays", {})
    times = (clock.start or 0.0) + clock.step * np.arange(1, len(points) + 1)
    return Scans(times, points, number_labels(times))


def _is_row(entry: Any, width: int) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == width + 1 and np.isscalar(entry[-1])


def points_by_scan(source: Any, columns: Sequence[str]) -> list[Floats]:
    """Check an array for each scan."""
    if not isinstance(source, Iterable) or isinstance(source, bytes) or hasattr(source, "read"):
        raise InputError(f"Give a path, a DataFrame, or an array for each scan, not {type(source).__name__}.")
    points = list(islice(source, MAX_SCANS + 1))
    if not 1 <= len(points) <= MAX_SCANS:
        raise InputError(f"A run needs 1 to {MAX_SCANS:,} scans. For an endless stream, use step().")
    sizes = [len(scan) for scan in points if _is_plain(scan, len(columns))]
    if (
        len(sizes) == len(points) and max(sizes) <= MAX_DETECTIONS_PER_SCAN
    ):  # the usual case: check all at once
        rows = np.ascontiguousarray(np.concatenate(points))
        if abs(rows).max(initial=0) <= LARGEST:
            return [rows[first:last] for first, last in pairwise(accumulate(sizes, initial=0))]
    return [check_points(scan, columns, f"scan {k}") for k, scan in enumerate(points, 1)]


def _is_plain(scan: Any, width: int) -> bool:
    return type(scan) is np.ndarray and scan.dtype == np.float64 and scan.shape[1:] == (width,)


def check_points(points: Any, columns: Sequence[str], where: str) -> Floats:
    """One scan as a fresh (n, m) array. A flat list is one point, or n points if m is 1."""
    width = len(columns)
    if isinstance(points, pd.DataFrame) and len(points):
        positions = Wanted(tuple(columns)).match([str(name) for name in points.columns], where)
        points = (
            points.iloc[:, [positions[name] for name in columns]].astype(object).to_numpy(na_value=np.nan)
        )
    try:
        array = np.asarray(points)
        if array.dtype.kind not in "iufO" or np.ma.is_masked(points):
            raise TypeError
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{where}: the points must be rows of real numbers ({', '.join(columns)})."
        ) from None
    if array.ndim != 2 or array.shape[1] != width:
        if array.size and not (array.ndim == 1 and width in (1, len(array))):
            raise InputError(
                f"{where}: the points have shape {array.shape}, not (n, {width}). Give a row of "
                f"{', '.join(columns)} for each detection, or [] for an empty scan."
            )
        array = array.reshape(-1, width)
    _check_size(len(array), where)
    if len(array) and not abs(array).max() <= LARGEST:
        row, column = np.argwhere(~(abs(array) <= LARGEST))[0]
        raise InputError(
            f"{where}, row {row}: {columns[column]} is {array[row, column]}, but it must be finite and "
            f"within {LARGEST:g}. Mend it, or leave the detection out."
        )
    return array


def _check_size(count: int, where: str) -> None:
    if count > MAX_DETECTIONS_PER_SCAN:
        raise InputError(
            f"{where}: {count:,} detections in one scan are past the limit of {MAX_DETECTIONS_PER_SCAN:,}. "
            "Check the times and the step."
        )


def wanted_by(model: Blueprint, own: dict[str, str]) -> Wanted:
    names = ("time", *model.detection_columns)
    # One mapping may serve the truth as well, so it may name state columns.
    if unknown := [name for name in own if name not in (*names, *IDENTITIES, *model.state_columns)]:
        raise InputError(
            f"columns: '{unknown[0]}' is not one of {', '.join(names)}. Put our name first: time=YOURS."
        )
    return Wanted(names, own={name: own[name] for name in names if name in own})


def detection_table(source: Any, model: Blueprint, own: dict[str, str]) -> Table:
    wanted = wanted_by(model, own)
    table = read_table(
        source, wanted, lambda width: wanted.required if width == len(wanted.required) else None
    )
    for heading in wanted.own.values():
        if plain(heading) not in map(plain, table.header):
            raise InputError(
                f"{table.source}: there is no column '{heading}'; the columns are {listing(table.header)}. "
                "Correct --columns."
            )
    return table


def _from_table(
    source: Any, world: World, own: dict[str, str], date_order: str | None, features: list[str]
) -> Scans:
    model = world.model
    table = detection_table(source, model, own)
    times = read_times(table, date_order)
    points = coordinates(table, times, model)
    scan_times, scan = schedule(table, times, model.time)
    labels = _labels(times, scan_times, scan)

    kept = np.flatnonzero((scan >= 0) & ~np.isnan(points[:, 0]))
    # Sorted within each scan, so that the order of the rows cannot change any result.
    kept = kept[np.lexsort((*points[kept].T[::-1], scan[kept]))]
    points, scan = points[kept], scan[kept]
    edges = np.searchsorted(scan, np.arange(len(scan_times) + 1))
    fullest = int(np.diff(edges).argmax())
    _check_size(edges[fullest + 1] - edges[fullest], f"{table.source}, time {labels[fullest]}")
    _warn_of_copies(table, points, scan, kept)
    check_against_model(points, world, table.source, table.headings)
    numbers = np.full(len(table.cells), -1)
    numbers[kept] = np.arange(len(kept))
    origin = origin_of(source, table, numbers)
    values = np.column_stack([_feature(table, name) for name in features])[kept] if features else None
    return Scans(scan_times, [points[a:b] for a, b in pairwise(edges.tolist())], labels, origin, values)


def _feature(table: Table, name: str) -> Floats:
    others = [column for column in table.cells if column not in table.headings]
    found = [c for c in others if c == name] or [c for c in others if plain(c) == plain(name)]
    if len(found) != 1:
        choices = f"choose from {listing(found or others)}" if others else "the table has no other columns"
        raise InputError(f"{table.source}: '{name}' does not name one column for a feature; {choices}.")
    values = table.numbers(found[0])
    table.require(found[0], values, excused=not np.isnan(values).all())
    return values


def coordinates(table: Table, times: Times, model: Blueprint, *, alone: bool = False) -> Floats:
    """A row for each of the table's. A time that is alone and has no coordinates marks an empty scan."""
    points = np.column_stack([table.numbers(name) for name in model.detection_columns])
    marker = np.asarray(np.isnan(points).all(axis=1))
    if marker.any():
        marker &= ~np.isin(times.values, times.values[~marker])
        # With one coordinate, a marker looks just like a slip, so it counts only where it is needed.
        marker &= alone or not model.time.regular or (points.shape[1] > 1 and not marker.all())
    for name, values in zip(model.detection_columns, points.T, strict=True):
        table.require(name, values, excused=marker)
    return points


def _labels(times: Times, scan_times: Floats, scan: Ints) -> np.ndarray:
    """A scan is called what its row nearest in time calls it."""
    rows = np.flatnonzero(scan >= 0)
    offsets = times.values[rows] - scan_times[scan[rows]]
    rows = rows[np.lexsort((offsets, abs(offsets), scan[rows]))]
    used, first = np.unique(scan[rows], return_index=True)
    if len(used) == len(scan_times):
        return times.labels[rows[first]]
    empty = np.setdiff1d(np.arange(len(scan_times)), used)
    written = times.write(scan_times[empty])
    labels = np.concatenate([times.labels[rows[first]], written]) if len(used) else written
    return labels[np.argsort(np.concatenate([used, empty]))]


def _warn_of_copies(table: Table, points: Floats, scan: Ints, rows: Ints) -> None:
    copies = (np.diff(scan) == 0) & (np.diff(points, axis=0) == 0).all(axis=1)
    if copies.sum() >= max(5, len(points) / 4):
        warnings.warn(
            f"{table.place(rows[1:][copies].min())}: this and {copies.sum() - 1:,} more rows repeat another "
            "exactly, and each counts as a detection. Remove them if the table was written twice.",
            TrackingWarning,
            stacklevel=2,
        )
