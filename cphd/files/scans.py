"""Detections, from any source, as one array for each scan."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.files.arrays import check_size, listed, points_by_scan
from cphd.files.faults import faults_of
from cphd.files.names import Wanted, own_names
from cphd.files.origin import Origin, origin_of
from cphd.files.plausibility import check_against_model
from cphd.files.rows import coordinates, split_by
from cphd.files.schedule import schedule
from cphd.files.sensor_scans import columns_of, completed, given_looks, outward, scheduled
from cphd.files.sources import is_table
from cphd.files.table import IDENTITIES, Table, read_table
from cphd.files.times import Times, number_labels, read_times
from cphd.models.tables import ModelTables
from cphd.models.world import NO_SENSOR, World
from cphd.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class DetectionSeries:
    """K looks, empty ones included. With one sensor these are the scans; with several, times repeat."""

    times: Floats  # (K,)
    points: list[Floats]  # K of (n, m), C-contiguous
    labels: np.ndarray  # (K,), the times in the input's own form
    origin: Origin | None = None  # of a table
    features: Floats | None = None  # (detections, f), NaN where blank
    faults: tuple[str, ...] = ()  # of the table, for the health check to report
    sensors: Ints | None = None  # (K,), if the model names them

    @property
    def sensor_indices(self) -> Ints:
        return np.zeros(len(self.times), np.int64) if self.sensors is None else self.sensors

    @property
    def moments(self) -> Ints:
        """(K,): the number of each look's time."""
        return np.cumsum(np.diff(self.times, prepend=self.times[:1]) > 0)

    @property
    def firsts(self) -> Ints:
        """The first look of each time."""
        return np.flatnonzero(np.diff(self.times, prepend=-np.inf) > 0)

    def seen_by(self, view: World, sensor: int) -> "DetectionSeries":
        """One scan for each time, with this sensor's detections."""
        if self.sensors is None:
            return self
        moments, firsts, none = self.moments, self.firsts, view.own(self.points[0][:0])
        points = {
            moments[look]: view.own(self.points[look]) for look in np.flatnonzero(self.sensors == sensor)
        }
        return DetectionSeries(
            self.times[firsts], [points.get(k, none) for k in range(len(firsts))], self.labels[firsts]
        )

    def to_frame(self, model: ModelTables, *, mark_empty: bool = False) -> pd.DataFrame:
        """A row for each detection and, with `mark_empty`, a row with no coordinates for each empty look."""
        world, sizes = World(model), np.array([len(scan) for scan in self.points])
        look = np.repeat(
            np.arange(len(sizes)), np.maximum(sizes, mark_empty & (self.sensor_indices != NO_SENSOR))
        )
        points, sensors, rows = (
            np.concatenate(self.points),
            self.sensor_indices[look],
            np.flatnonzero(sizes[look]),
        )
        table = {name: np.full(len(look), np.nan) for name in model.detection_columns}
        for sensor, view in enumerate(world.views):
            own = sensors[rows] == sensor
            for name, values in zip(columns_of(view), outward(view, points[own]).T, strict=True):
                table[name][rows[own]] = values
        names = {"sensor": np.array(world.names)[sensors]} if world.names else {}
        return pd.DataFrame({"time": self.labels[look], **names, **table})


def read_scans(
    source: Any,
    model: ModelTables | World,
    *,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    features: Sequence[str] = (),
    minimum: Mapping[str, float] | None = None,
) -> DetectionSeries:
    """Read a file, a DataFrame, an array of rows (time, coordinates), or an array for each scan.

    Arrays for each scan are at start + step, start + 2 step, ..., and are the whole run, whatever `end` is.
    """
    if (features or minimum) and not is_table(source):
        option = "features" if features else "minimum"
        raise InputError(f"{option}: these are columns, so give the detections as a file or a DataFrame.")
    if isinstance(source, DetectionSeries):
        return source
    world = model if isinstance(model, World) else World(model)
    clock, width = world.model.time, len(world.sensing.columns)
    if isinstance(source, list | tuple) and source and width > 1 and all(_is_row(r, width) for r in source):
        source = np.array(source, dtype=object)
    if is_table(source):
        table = detection_table(source, world.model, own_names(columns))
        return _from_table(source, table, world, date_order, features, minimum)
    if not (world.names or world.chart):
        points = points_by_scan(source, world.sensing.columns)
        check_against_model(np.concatenate(points), world, "the arrays", {})
        times = (clock.start or 0.0) + clock.step * np.arange(1, len(points) + 1)
        return DetectionSeries(times, points, number_labels(times))
    looks = []
    for scan, given in enumerate(listed(source), 1):
        time = (clock.start or 0.0) + clock.step * scan
        looks += [
            (time, *look)
            for look in completed(given_looks(given, world, f"scan {scan}"), world, time).items()
        ]
    times, sensors = (np.array([look[field] for look in looks]) for field in range(2))
    return DetectionSeries(
        times, [look[2] for look in looks], number_labels(times), sensors=sensors if world.names else None
    )


def _is_row(entry: Any, width: int) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == width + 1 and np.isscalar(entry[-1])


def wanted_by(model: ModelTables, own: dict[str, str]) -> Wanted:
    names = ("time", *["sensor"] * (len(model._sensors) > 1), *model.detection_columns)
    optional = ("sensor",) * (len(model.sensors or ()) == 1)
    # One mapping may serve the truth as well, so it may name state columns.
    if unknown := [
        name for name in own if name not in (*names, *optional, *IDENTITIES, *model.state_columns)
    ]:
        raise InputError(
            f"columns: '{unknown[0]}' is not one of {', '.join(names)}. Put our name first: time=YOURS."
        )
    return Wanted(names, optional, {name: own[name] for name in (*names, *optional) if name in own})


def detection_table(source: Any, model: ModelTables, own: dict[str, str]) -> Table:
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
) -> tuple[list[str], dict[tuple, DetectionSeries]]:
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
) -> DetectionSeries:
    times = read_times(table, date_order)
    points, sensors = coordinates(table, times, world, minimum)
    scan_times, scan = schedule(table, times, world.clock)
    labels, sensor_indices = _labels(times, scan_times, scan), None
    if world.names:  # from scans to looks
        looked = scheduled(world, scan_times)
        looked[scan[scan >= 0], sensors[scan >= 0]] = True
        looked = np.column_stack([~looked.any(axis=1), looked])  # the first column is for nobody
        scan = np.where(scan < 0, -1, (looked.cumsum().reshape(looked.shape) - 1)[scan, sensors + 1])
        moments, columns = looked.nonzero()
        scan_times, labels, sensor_indices = scan_times[moments], labels[moments], columns - 1

    kept = np.flatnonzero((scan >= 0) & ~np.isnan(points[:, 0]))
    # Sorted within each scan, so that the order of the rows cannot change any result.
    kept = kept[np.lexsort((*points[kept].T[::-1], scan[kept]))]
    points, scan = points[kept], scan[kept]
    edges = np.searchsorted(scan, np.arange(len(scan_times) + 1))
    fullest = int(np.diff(edges).argmax())
    check_size(edges[fullest + 1] - edges[fullest], f"{table.source}, time {labels[fullest]}")
    for sensor, view in enumerate(world.views):
        own = view.own(points[sensors[kept] == sensor]) if world.several else points
        check_against_model(own, view, table.source, table.headings)
    numbers = np.full(len(table.cells), -1)
    numbers[kept] = np.arange(len(kept))
    origin, faults = origin_of(source, table, numbers), faults_of(table, world, kept, scan, points)
    features = [features] if isinstance(features, str) else features
    values = np.column_stack([_feature(table, name) for name in features])[kept] if features else None
    return DetectionSeries(
        scan_times,
        [points[a:b] for a, b in pairwise(edges.tolist())],
        labels,
        origin,
        values,
        faults,
        sensor_indices,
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
