"""Detections, from any source, as one array for each scan."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cphd.errors import InputError, TrackingWarning
from cphd.files.arrays import check_size, listed, points_by_scan
from cphd.files.faults import faults_of
from cphd.files.origin import Origin, origin_of
from cphd.files.plausibility import check_against_model
from cphd.files.row_values import UNEQUAL_POSES, pose_columns_at, poses_by_scan, table_row_values
from cphd.files.rows import coordinates, split_by
from cphd.files.schedule import schedule
from cphd.files.sensor_scans import SensorScan, given_scans, scheduled, to_table_columns, with_empty_scans
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.platform import RecordedPoses
from cphd.models.scan_model import NO_SENSOR, ScanModel
from cphd.models.sensor_model import SensorModel
from cphd.models.tables import ModelTables
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.records import spans
from cphd.tables.names import Wanted, own_names
from cphd.tables.sources import is_table
from cphd.tables.table import IDENTITIES, Table, read_table
from cphd.tables.times import Times, number_labels, read_times


@dataclass(frozen=True, eq=False, repr=False)
class DetectionSeries:
    """The detections of a run's K scans, empty ones included. With several sensors, times repeat."""

    times: Floats  # (K,)
    points: list[Floats]  # K of (n, m), C-contiguous
    labels: np.ndarray  # (K,), the times in the input's own form
    origin: Origin | None = None  # of a table
    features: Floats | None = None  # (detections, f), NaN where blank
    faults: tuple[str, ...] = ()  # of the table, for the diagnostics to report
    sensors: Ints | None = None  # (K,); None if all are the first sensor's
    noises: list[Floats | None] | None = None  # K of `ScanModel.row_noises`, if any rows have their own
    poses: RecordedPoses = field(default_factory=dict)

    @property
    def sensor_indices(self) -> Ints:
        """(K,): each scan's sensor, or NO_SENSOR."""
        return np.zeros(len(self.times), np.int64) if self.sensors is None else self.sensors

    @property
    def time_indices(self) -> Ints:
        """(K,): the number of each scan's time, among the distinct times."""
        return np.cumsum(np.diff(self.times, prepend=self.times[:1]) > 0)

    @property
    def first_scans(self) -> Ints:
        """The first scan of each time."""
        return np.flatnonzero(np.diff(self.times, prepend=-np.inf) > 0)

    def scans_by_time(self) -> list[slice]:
        """All the scans of each time."""
        time_indices = self.time_indices
        return spans(time_indices, time_indices[-1] + 1)

    def scan_models(self, compiled: CompiledModel, part: slice = slice(0, None)) -> list[ScanModel]:
        """The models of all scans, or of consecutive ones, with their detections."""
        previous_time = self.times[part.start - 1] if part.start else compiled.clock.before(self.times[0])
        times = self.times[part].tolist()
        noises = [None] * len(times) if self.noises is None else self.noises[part]
        arguments = (times, self.sensor_indices[part].tolist(), self.points[part], noises)
        return list(map(compiled.scan_model, [float(previous_time), *times], *arguments))

    def noises_of(self, scan: int) -> Floats | None:
        return None if self.noises is None else self.noises[scan]

    def part(self, chosen: slice | Bools) -> "DetectionSeries":
        """Some of the scans, which are no longer tied to a table or its features."""
        scans = np.arange(len(self.times))[chosen].tolist()
        return DetectionSeries(
            times=self.times[chosen],
            points=[self.points[scan] for scan in scans],
            labels=self.labels[chosen],
            sensors=None if self.sensors is None else self.sensors[chosen],
            noises=None if self.noises is None else [self.noises[scan] for scan in scans],
            poses=self.poses,
        )

    def without_empty_scans(self) -> "DetectionSeries":
        return self.part(np.array([len(points) > 0 for points in self.points]))

    def with_only(self, kept: Sequence[Bools]) -> "DetectionSeries":
        """Of each scan, the detections that are marked."""
        noises = self.noises and [
            None if own is None else own[rows] for own, rows in zip(self.noises, kept, strict=True)
        ]
        points = [own[rows] for own, rows in zip(self.points, kept, strict=True)]
        return replace(self.part(slice(None)), points=points, noises=noises)

    def seen_by(self, sensor: SensorModel) -> "DetectionSeries":
        """One scan for each time, with this sensor's detections."""
        if self.sensors is None:
            return self
        first_scans = self.first_scans
        time_indices = self.time_indices
        points = [sensor.own_columns(self.points[0][:0])] * len(first_scans)
        for scan in np.flatnonzero(self.sensors == sensor.index):
            points[time_indices[scan]] = sensor.own_columns(self.points[scan])
        return DetectionSeries(self.times[first_scans], points, self.labels[first_scans])

    def to_frame(self, model: ModelTables, *, mark_empty: bool = False) -> pd.DataFrame:
        """A row for each detection and, with `mark_empty`, a row with no coordinates for each empty scan."""
        compiled = compile_model(model, self.poses)
        sizes = np.array([len(scan) for scan in self.points])
        is_marked = mark_empty & (self.sensor_indices != NO_SENSOR)
        scan_of_row = np.repeat(np.arange(len(sizes)), np.maximum(sizes, is_marked))
        sensor_of_row = self.sensor_indices[scan_of_row]
        row_of_point = np.flatnonzero(sizes[scan_of_row])
        points = np.concatenate(self.points)

        table: dict[str, np.ndarray] = {"time": self.labels[scan_of_row]}
        if compiled.sensor_names:
            table["sensor"] = np.array(compiled.sensor_names)[sensor_of_row]
        table |= {name: np.full(len(scan_of_row), np.nan) for name in model.detection_columns}
        for sensor in compiled.sensors:
            is_own = sensor_of_row[row_of_point] == sensor.index
            for name, values in zip(
                sensor.table_columns, to_table_columns(sensor, points[is_own]).T, strict=True
            ):
                table[name][row_of_point[is_own]] = values
            own_rows = np.flatnonzero(sensor_of_row == sensor.index)
            for heading in sensor.further_columns:
                table.setdefault(heading, np.full(len(scan_of_row), np.nan))
            for heading, values in self._deviations(sensor, points.shape).items():
                table[heading][row_of_point[is_own]] = values[is_own]
            for heading, values in pose_columns_at(sensor, self.times[scan_of_row[own_rows]]).items():
                table[heading][own_rows] = values
        return pd.DataFrame(table)

    def _deviations(self, sensor: SensorModel, shape: tuple[int, ...]) -> dict[str, Floats]:
        """By the headings of a sensor's `noise_columns`: a value for every detection, whoever's it is."""
        if not sensor.noise_columns:
            return {}
        variances = np.full(shape, np.nan)
        for span, noises in zip(
            pairwise(np.cumsum([0, *map(len, self.points)])), self.noises or (), strict=False
        ):
            if noises is not None:
                variances[slice(*span)] = np.einsum("nii->ni", noises)
        usual = np.diag(sensor.measurement.covariance)
        return {
            heading: np.sqrt(np.nan_to_num(variances[:, place], nan=usual[place]))
            for place, heading in sensor.noise_columns.items()
        }


def read_scans(
    source: Any,
    model: ModelTables | CompiledModel,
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
    compiled = model if isinstance(model, CompiledModel) else compile_model(model)
    width = len(compiled.primary_sensor.table_columns) + len(compiled.primary_sensor.further_columns)
    if isinstance(source, list | tuple) and source and width > 1 and all(_is_row(r, width) for r in source):
        source = np.array(source, dtype=object)
    if is_table(source):
        table = detection_table(source, compiled.model, own_names(columns))
        return scans_of_table(source, table, compiled, date_order, features, minimum)
    return _from_arrays(source, compiled)


def _from_arrays(source: Any, compiled: CompiledModel) -> DetectionSeries:
    """From the detections of each time in turn, in any form that `Filter.step` takes."""
    start = compiled.clock.start or 0.0
    if not (compiled.sensor_names or compiled.projection or compiled.primary_sensor.further_columns):
        points = points_by_scan(source, compiled.primary_sensor.table_columns)
        check_against_model(np.concatenate(points), compiled.primary_sensor, "the arrays", {})
        regular_times = start + compiled.clock.step * np.arange(1, len(points) + 1)
        return DetectionSeries(regular_times, points, number_labels(regular_times))
    times = []
    sensor_indices = []
    each: list[SensorScan] = []
    for number, given in enumerate(listed(source), 1):
        time = start + compiled.clock.step * number
        scans = with_empty_scans(given_scans(given, compiled, f"scan {number}"), compiled, time)
        times += [time] * len(scans)
        sensor_indices += list(scans)
        each += scans.values()
    recorded = defaultdict(list)
    for time, sensor_index, scan in zip(times, sensor_indices, each, strict=True):
        if scan.pose is not None:
            recorded[sensor_index].append(np.append(time, scan.pose))
    return DetectionSeries(
        times=np.array(times),
        points=[scan.points for scan in each],
        labels=number_labels(np.array(times)),
        sensors=np.array(sensor_indices),
        noises=[scan.noises for scan in each] if any(scan.noises is not None for scan in each) else None,
        poses={sensor_index: np.array(rows) for sensor_index, rows in recorded.items()},
    )


def _is_row(entry: Any, width: int) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == width + 1 and np.isscalar(entry[-1])


def wanted_by(model: ModelTables, own: dict[str, str]) -> Wanted:
    """The columns that a model's detections need, with the user's own headings for them."""
    sensor_column = ("sensor",) if len(model._sensors) > 1 else ()
    names = ("time", *sensor_column, *model.detection_columns, *model._further_columns)
    has_one_named_sensor = len(model.sensors or ()) == 1
    optional = ("sensor",) if has_one_named_sensor else ()
    # One mapping may serve the truth as well, so it may name state columns.
    allowed = (*names, *optional, *IDENTITIES, *model.state_columns)
    unknown = [name for name in own if name not in allowed]
    if unknown:
        raise InputError(
            f"columns: '{unknown[0]}' is not one of {', '.join(names)}. Put our name first: time=YOURS."
        )
    return Wanted(names, optional, {name: own[name] for name in (*names, *optional) if name in own})


def detection_table(source: Any, model: ModelTables, own: dict[str, str]) -> Table:
    wanted = wanted_by(model, own)
    names = wanted.required
    table = read_table(source, wanted, lambda width: names if width == len(names) else None, insist=True)
    logging.getLogger("cphd.files").info(table.reading)
    return table


class GroupedTable(NamedTuple):
    """A table that holds several recordings."""

    columns: list[str]  # the headings of those that part them
    parts: dict[tuple, Table]  # by their values in those columns, in order of appearance


def read_groups(
    source: Any,
    model: ModelTables,
    group: Sequence[str],
    columns: Mapping[str, str] | None,
    date_order: str | None,
) -> GroupedTable:
    """`scans_of_table` then reads each part, for a model with these columns and any clock."""
    if not is_table(source):
        raise InputError("group: this is a column, so give the detections as a file or a DataFrame.")
    return GroupedTable(*split_by(detection_table(source, model, own_names(columns)), group, date_order))


def scans_of_table(
    source: Any,
    table: Table,
    compiled: CompiledModel,
    date_order: str | None = None,
    features: Sequence[str] = (),
    minimum: Mapping[str, float] | None = None,
) -> DetectionSeries:
    """The scans in a table that was read from `source`."""
    times = read_times(table, date_order)
    points, sensors = coordinates(table, times, compiled, minimum)
    further = table_row_values(table, compiled, points, sensors)
    every = min(sensor.schedule.every if sensor.schedule else 1 for sensor in compiled.sensors)
    scan_times, scan = schedule(table, times, compiled.clock, every)
    labels = _labels(times, scan_times, scan)
    sensor_indices = None
    if compiled.sensor_names:  # each time has a scan for each sensor that was active
        active = scheduled(compiled, scan_times)
        active[scan[scan >= 0], sensors[scan >= 0]] = True
        active = np.column_stack([~active.any(axis=1), active])  # the first column is for NO_SENSOR
        scan_numbers = active.cumsum().reshape(active.shape) - 1
        scan = np.where(scan < 0, -1, scan_numbers[scan, sensors + 1])
        time_indices, columns = active.nonzero()
        scan_times = scan_times[time_indices]
        labels = labels[time_indices]
        sensor_indices = columns - 1

    poses = _recorded_poses(table, compiled, further.poses, np.where(scan < 0, -1, sensors), scan, scan_times)
    kept = np.flatnonzero((scan >= 0) & ~np.isnan(points[:, 0]))
    # Sorted within each scan, so that the order of the rows cannot change any result.
    kept = kept[np.lexsort((*points[kept].T[::-1], scan[kept]))]
    points = points[kept]
    scan = scan[kept]
    edges = np.searchsorted(scan, np.arange(len(scan_times) + 1))
    fullest = int(np.diff(edges).argmax())
    check_size(edges[fullest + 1] - edges[fullest], f"{table.source}, time {labels[fullest]}")
    for sensor in compiled.sensors:
        own = sensor.own_columns(points[sensors[kept] == sensor.index])
        check_against_model(own, sensor, table.source, table.headings)
    numbers = np.full(len(table.cells), -1)
    numbers[kept] = np.arange(len(kept))
    origin = origin_of(source, table, numbers)
    faults = faults_of(table, compiled, kept, scan, points)
    features = [features] if isinstance(features, str) else features
    values = np.column_stack([_feature(table, name) for name in features])[kept] if features else None
    rows_by_scan = [slice(*span) for span in pairwise(edges.tolist())]
    return DetectionSeries(
        times=scan_times,
        points=[points[rows] for rows in rows_by_scan],
        labels=labels,
        origin=origin,
        features=values,
        faults=faults,
        sensors=sensor_indices,
        noises=None if further.noises is None else [further.noises[kept[rows]] for rows in rows_by_scan],
        poses=poses,
    )


def _recorded_poses(
    table: Table, compiled: CompiledModel, poses: Floats | None, sensors: Ints, scan: Ints, scan_times: Floats
) -> RecordedPoses:
    """From each row's pose, sensor and scan."""
    recorded = {}
    for sensor in compiled.sensors:
        if poses is None or not sensor.pose_columns:
            continue
        rows = np.flatnonzero(sensors == sensor.index)
        found = poses_by_scan(sensor, poses[rows], scan[rows])
        if found.unequal_row is not None:
            warnings.warn(
                f"{table.place(rows[found.unequal_row])}: {UNEQUAL_POSES}", TrackingWarning, stacklevel=2
            )
        if len(found.scans):
            recorded[sensor.index] = np.column_stack([scan_times[found.scans], found.poses])
    return recorded


def _feature(table: Table, name: str) -> Floats:
    column = table.column(name, "for a feature")
    if column in table.headings:
        raise InputError(f"{table.source}: '{name}' is the time or a coordinate, so it cannot be a feature.")
    values = table.numbers(column)
    table.require(column, values, excused=not np.isnan(values).all())
    return values


def nearest_rows(offsets: Floats, scan: Ints) -> Ints:
    """For each scan that has rows, in order: the row whose time has the least offset from it."""
    order = np.lexsort((offsets, abs(offsets), scan))
    return order[np.unique(scan[order], return_index=True)[1]]


def _labels(times: Times, scan_times: Floats, scan: Ints) -> np.ndarray:
    """A scan is called what its row nearest in time calls it."""
    rows = np.flatnonzero(scan >= 0)
    nearest = rows[nearest_rows(times.values[rows] - scan_times[scan[rows]], scan[rows])]
    used = scan[nearest]
    if len(used) == len(scan_times):
        return times.labels[nearest]
    empty = np.setdiff1d(np.arange(len(scan_times)), used)
    written = times.write(scan_times[empty])
    labels = np.concatenate([times.labels[nearest], written]) if len(used) else written
    return labels[np.argsort(np.concatenate([used, empty]))]
