"""Which sensors made a scan at each time, and their detections as the filter takes them.

Inside, a geodetic sensor's points are in metres, and all are padded to the width of the widest sensor's.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from cphd.errors import InputError, TrackingWarning
from cphd.files.arrays import check_points, split_further_columns
from cphd.files.fixes import BEYOND_A_POLE, NO_FIX, is_no_fix
from cphd.files.row_values import UNEQUAL_POSES, RowValues, poses_by_scan, row_values
from cphd.models.compiled import CompiledModel
from cphd.models.part import suggestion
from cphd.models.scan_model import NO_SENSOR
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Bools, Floats


class SensorScan(NamedTuple):
    """What one sensor reports at one time."""

    points: Floats  # (n, m)
    noises: Floats | None = None  # as `ScanModel.row_noises`
    pose: Floats | None = None  # (POSE_COLUMNS,), if its rows give one


class SensorScans(dict[int, SensorScan]):
    """The scans of one time, by the index of their sensor."""


def sensor_scan(sensor: SensorModel, points: Floats, values: RowValues) -> SensorScan:
    """From the rows of one scan. Those with no point may still give the pose."""
    pose = None
    if values.poses is not None:
        found = poses_by_scan(sensor, values.poses, np.zeros(len(points), np.int64))
        pose = found.poses[0] if len(found.poses) else None
        if found.unequal_row is not None:
            warnings.warn(f"{sensor.key}.pose_columns: {UNEQUAL_POSES}", TrackingWarning, stacklevel=2)
    is_detection = ~np.isnan(points[:, 0])
    return SensorScan(
        points[is_detection], None if values.noises is None else values.noises[is_detection], pose
    )


def from_table_columns(compiled: CompiledModel, sensor: SensorModel, values: Floats) -> Floats:
    """A sensor's points, from the columns that the user's tables have."""
    return compiled.padded(sensor.projection.flat(values) if sensor.projection else values)


def to_table_columns(sensor: SensorModel, points: Floats) -> Floats:
    """The inverse of `from_table_columns`."""
    own = sensor.own_columns(points)
    return sensor.projection.geodetic(own) if sensor.projection else own


def scheduled(compiled: CompiledModel, times: Floats) -> Bools:
    """(times, sensors): which make a scan even with nothing to report. Others do only when they are named."""
    is_due = np.zeros((len(times), len(compiled.sensors)), bool)
    for sensor in compiled.sensors:
        if sensor.schedule is None:
            is_due[:, sensor.index] = len(compiled.sensors) == 1
        elif compiled.clock.regular:
            is_due[:, sensor.index] = sensor.schedule._includes(times, compiled.clock)
    return is_due


def given_scans(points: Any, compiled: CompiledModel, where: str) -> SensorScans:
    """From a lone sensor's points, a mapping from names to points, or a table with a column sensor."""
    if isinstance(points, SensorScans):
        return points
    names = compiled.sensor_names
    has_markers = False
    if names and isinstance(points, pd.DataFrame) and "sensor" in points:
        name_of_row = points["sensor"].astype(str)
        points = {name: points[name_of_row == name] for name in name_of_row.unique()}
        has_markers = True
    if not (names and isinstance(points, Mapping)):
        if len(compiled.sensors) == 1:
            return SensorScans({0: _checked(points, compiled, compiled.primary_sensor, where, has_markers)})
        if len(points):
            raise InputError(f"{where}: say whose points these are, as in {{'{names[0]}': points}}.")
        return SensorScans()
    scans = SensorScans()
    for name, own in points.items():
        if name not in names:
            raise InputError(f"{where}: there is no sensor '{name}'; {suggestion(name, names)}")
        sensor = compiled.sensors[names.index(name)]
        scans[sensor.index] = _checked(own, compiled, sensor, f"{where}, sensor {name}", has_markers)
    return scans


def _checked(
    given: Any, compiled: CompiledModel, sensor: SensorModel, where: str, has_markers: bool
) -> SensorScan:
    """With `has_markers`, a table's row with no coordinates only says that its sensor made a scan."""
    coordinates, further = split_further_columns(given, sensor, where)
    is_detection = None
    if isinstance(coordinates, pd.DataFrame) and (has_markers or sensor.pose_columns):
        known = coordinates.filter(compiled.model.detection_columns)
        is_detection = known.notna().any(axis=1).to_numpy() | (known.shape[1] == 0 and not has_markers)
        coordinates = coordinates[is_detection]
    values = check_points(coordinates, sensor.table_columns, where)
    if sensor.projection:
        # As with NaN, leaving it out would change the rows to which live tracks refer.
        wrong = np.flatnonzero(is_no_fix(values, sensor.projection))
        if len(wrong):
            raise InputError(f"{where}, row {wrong[0]}: {NO_FIX}. Leave the detection out.")
        wrong = np.flatnonzero(abs(values[:, 0]) > 90)
        if len(wrong):
            raise InputError(f"{where}, row {wrong[0]}: lat is {values[wrong[0], 0]:g}, {BEYOND_A_POLE}")
    points = from_table_columns(compiled, sensor, values)
    if not further:
        if sensor.pose_columns and len(points):
            wanted = ", ".join((*sensor.table_columns, *sensor.further_columns))
            raise InputError(
                f"{where}: the sensor's pose is missing. Give a row of {wanted} for each detection."
            )
        return SensorScan(points)

    def refuse(heading: str, wrong: Bools, complaint: str) -> NoReturn:
        row = int(wrong.argmax())
        raise InputError(f"{where}, row {row}: {heading} is {further[heading][row]:g}, {complaint}")

    if is_detection is None:
        is_detection = np.ones(len(points), bool)
    of_rows = np.full((len(is_detection), points.shape[1]), np.nan)
    of_rows[is_detection] = points
    return sensor_scan(sensor, of_rows, row_values(compiled, sensor, further, is_detection, refuse))


def with_empty_scans(given: SensorScans, compiled: CompiledModel, time: float) -> SensorScans:
    """In the model's order, with the sensors that were due and detected nothing."""
    due = np.flatnonzero(scheduled(compiled, np.array([time]))[0]).tolist()
    nothing = SensorScan(np.empty((0, compiled.detection_width)))
    return SensorScans({index: given.get(index, nothing) for index in sorted({*given, *due}) or [NO_SENSOR]})
