"""Which sensors made a scan at each time, and their detections as the filter takes them.

Inside, a geodetic sensor's points are in metres, and all are padded to the width of the widest sensor's.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.files.arrays import check_points
from cphd.models.compiled import CompiledModel
from cphd.models.part import suggestion
from cphd.models.scan_model import NO_SENSOR
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Bools, Floats

BEYOND_A_POLE = "but a latitude lies between -90 and 90. If lat and lon are swapped, exchange them."


class SensorScans(dict[int, Floats]):
    """The scans of one time: each sensor's index, and its points."""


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
    if names and isinstance(points, pd.DataFrame) and "sensor" in points:
        # A row with no coordinates says that its sensor made a scan.
        is_filled = points.filter(compiled.model.detection_columns).notna().any(axis=1)
        name_of_row = points["sensor"].astype(str)
        points = {name: points[is_filled & (name_of_row == name)] for name in name_of_row.unique()}
    if not (names and isinstance(points, Mapping)):
        if len(compiled.sensors) == 1:
            return SensorScans({0: _checked(points, compiled, compiled.primary_sensor, where)})
        if len(points):
            raise InputError(f"{where}: say whose points these are, as in {{'{names[0]}': points}}.")
        return SensorScans()
    scans = SensorScans()
    for name, own in points.items():
        if name not in names:
            raise InputError(f"{where}: there is no sensor '{name}'; {suggestion(name, names)}")
        sensor = compiled.sensors[names.index(name)]
        scans[sensor.index] = _checked(own, compiled, sensor, f"{where}, sensor {name}")
    return scans


def _checked(points: Any, compiled: CompiledModel, sensor: SensorModel, where: str) -> Floats:
    values = check_points(points, sensor.table_columns, where)
    if sensor.projection:
        wrong = np.flatnonzero(abs(values[:, 0]) > 90)
        if len(wrong):
            raise InputError(f"{where}, row {wrong[0]}: lat is {values[wrong[0], 0]:g}, {BEYOND_A_POLE}")
    return from_table_columns(compiled, sensor, values)


def with_empty_scans(given: SensorScans, compiled: CompiledModel, time: float) -> SensorScans:
    """In the model's order, with the sensors that were due and detected nothing."""
    due = np.flatnonzero(scheduled(compiled, np.array([time]))[0]).tolist()
    nothing = np.empty((0, compiled.detection_width))
    return SensorScans({index: given.get(index, nothing) for index in sorted({*given, *due}) or [NO_SENSOR]})
