"""Detections, from any source, as one array for each scan."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.files.faults import faults_of
from cphd.files.names import Wanted, own_names
from cphd.files.origin import Origin, origin_of
from cphd.files.plausibility import check_against_model
from cphd.files.rows import coordinates, split_by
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
    faults: tuple[str, ...] = ()  # of the table, for the health check to report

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
    minimum: Mapping[str, float] | None = None,
) -> Scans:
    """Read a file, a DataFrame, an array of rows (time, coordinates), or an array for each scan.

    Arrays for each scan are at start + step, start + 2 step, ..., and are the whole run, whatever `end` is.
    """
    if (features or minimum) and not is_table(source):
        option = "features" if features else "minimum"
        raise InputError(f"{option}: these are columns, so give the detections as a file or a DataFrame.")
    if isinstance(source, Scans):
        return source
    world = model if isinstance(model, World) else World(model)
    clock, width = world.model.time, len(world.sensing.columns)
    if isinstance(source, list | tuple) and source and width > 1 and all(_is_row(r, width) for r in source):
        source = np.array(source, dtype=object)
    if is_table(source):
        table = detection_table(source, world.model, own_names(columns))
        return _from_table(source, table, world, date_order, features, minimum)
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
    names = wanted.required
    table = read_table(source, wanted, lambda width: names if width == len(names) else None, insist=True)
    if table.layout:
        logging.getLogger("cphd.files").info(table.reading)
    return table


def read_groups(
    source: Any,
    world: World,
    group: Sequence[str],
    *,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    features: Sequence[str] = (),
    minimum: Mapping[str, float] | None = None,
) -> tuple[list[str], dict[tuple, Scans]]:
    """The headings of the group's columns, and the scans of each of their values, in order of appearance."""
    if not is_table(source):
        raise InputError("group: this is a column, so give the detections as a file or a DataFrame.")
    table = detection_table(source, world.model, own_names(columns))
    names, parts = split_by(table, group)
    return names, {
        values: _from_table(source, part, world, date_order, features, minimum)
        for values, part in parts.items()
    }


def _from_table(
    source: Any,
    table: Table,
    world: World,
    date_order: str | None,
    features: Sequence[str],
    minimum: Mapping[str, float] | None,
) -> Scans:
    model, times = world.model, read_times(table, date_order)
    points = coordinates(table, times, model, minimum)
    scan_times, scan = schedule(table, times, model.time)
    labels = _labels(times, scan_times, scan)

    kept = np.flatnonzero((scan >= 0) & ~np.isnan(points[:, 0]))
    # Sorted within each scan, so that the order of the rows cannot change any result.
    kept = kept[np.lexsort((*points[kept].T[::-1], scan[kept]))]
    points, scan = points[kept], scan[kept]
    edges = np.searchsorted(scan, np.arange(len(scan_times) + 1))
    fullest = int(np.diff(edges).argmax())
    _check_size(edges[fullest + 1] - edges[fullest], f"{table.source}, time {labels[fullest]}")
    check_against_model(points, world, table.source, table.headings)
    numbers = np.full(len(table.cells), -1)
    numbers[kept] = np.arange(len(kept))
    origin, faults = origin_of(source, table, numbers), faults_of(table, world, kept, scan, points)
    features = [features] if isinstance(features, str) else features
    values = np.column_stack([_feature(table, name) for name in features])[kept] if features else None
    return Scans(
        scan_times, [points[a:b] for a, b in pairwise(edges.tolist())], labels, origin, values, faults
    )


def _feature(table: Table, name: str) -> Floats:
    if (column := table.column(name, "for a feature")) in table.headings:
        raise InputError(f"{table.source}: '{name}' is the time or a coordinate, so it cannot be a feature.")
    values = table.numbers(column)
    table.require(column, values, excused=not np.isnan(values).all())
    return values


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
