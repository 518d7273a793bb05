"""What a row may give besides its coordinates: its own noise, and the pose of its sensor."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.models.platform import POSE_COLUMNS
from cphd.models.sensor_model import SensorModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.tables.names import metres_in_unit
from cphd.tables.table import LARGEST, Table

# Is given a heading, the rows in which that column is wrong, and a complaint. It names the first of them.
Refuse = Callable[[str, Bools, str], NoReturn]

_HEADING = POSE_COLUMNS.index("heading")
_UP = 2  # the place of the altitude
_UNEQUAL = 3.0  # standard deviations of the sensor's noise by which one scan's poses may differ


class RowValues(NamedTuple):
    """Each is None unless some sensor reads it."""

    noises: Floats | None  # (rows, m, m), as `ScanModel.row_noises`
    poses: Floats | None  # (rows, POSE_COLUMNS), NaN where a row or its sensor has none


def row_values(
    compiled: CompiledModel,
    sensor: SensorModel,
    columns: Mapping[str, Floats],
    is_detection: Bools,
    refuse: Refuse,
) -> RowValues:
    """From one sensor's `further_columns`, with NaN for a blank cell. Other rows only mark empty scans."""
    for heading, values in columns.items():
        if (abs(values) > LARGEST).any():
            refuse(heading, abs(values) > LARGEST, f"but it must be within {LARGEST:g}. Mend it.")
    noises = None
    if sensor.noise_columns:
        width = compiled.detection_width
        noises = np.full((len(is_detection), width, width), np.nan)
        for place, heading in sensor.noise_columns.items():
            is_wrong = is_detection & (columns[heading] <= 1 / LARGEST)
            if is_wrong.any():
                cure = f"Mend it, or leave it blank for {sensor.key}.noise_std."
                refuse(heading, is_wrong, f"but a standard deviation must be above 0. {cure}")
            is_given = ~np.isnan(columns[heading])
            noises[is_given, place, :] = noises[is_given, :, place] = 0.0  # its error is independent
            noises[is_given, place, place] = columns[heading][is_given] ** 2
    poses = None
    if sensor.pose_columns:
        poses = np.full((len(is_detection), len(POSE_COLUMNS)), np.nan)
        is_blank = np.zeros(len(is_detection), bool)
        for name, heading in sensor.pose_columns.items():
            is_missing = np.isnan(columns[heading])
            if (is_missing & is_detection).any():
                cause = f"so the sensor's {name} is missing. Fill it in, or remove the row."
                refuse(heading, is_missing & is_detection, cause)
            poses[:, POSE_COLUMNS.index(name)] = columns[heading]
            is_blank |= is_missing
        poses[is_blank] = np.nan
    return RowValues(noises, poses)


def table_row_values(table: Table, compiled: CompiledModel, points: Floats, sensors: Ints) -> RowValues:
    """For all rows, which have these points and sensors."""
    noises = None
    poses = None
    for sensor in compiled.sensors:
        if not sensor.further_columns:
            continue
        rows = np.flatnonzero(sensors == sensor.index)
        own = table.rows(rows)
        columns = {heading: own.numbers(heading) for heading in sensor.further_columns}
        if sensor.projection and (heading := sensor.noise_columns.get(_UP)):
            columns[heading] = columns[heading] * metres_in_unit(own.headings[heading])
        values = row_values(compiled, sensor, columns, ~np.isnan(points[rows, 0]), own.refuse)
        noises = _with_rows(noises, len(points), rows, values.noises)
        poses = _with_rows(poses, len(points), rows, values.poses)
    return RowValues(noises, poses)


def _with_rows(whole: Floats | None, count: int, rows: Ints, own: Floats | None) -> Floats | None:
    if own is None:
        return whole
    if whole is None:
        whole = np.full((count, *own.shape[1:]), np.nan)
    whole[rows] = own
    return whole


class ScanPoses(NamedTuple):
    scans: Ints  # those in which some row has a pose
    poses: Floats  # (scans, POSE_COLUMNS), the mean of those rows
    unequal_row: int | None  # the first whose pose is so far from its scan's that this matters


def poses_by_scan(sensor: SensorModel, poses: Floats, scan_of_row: Ints) -> ScanPoses:
    """Of one sensor's rows."""
    rows = np.flatnonzero(~np.isnan(poses).all(axis=1))
    scans, firsts, groups = np.unique(scan_of_row[rows], return_index=True, return_inverse=True)
    measurement = sensor.measurement
    periods = np.zeros(len(POSE_COLUMNS))
    periods[_HEADING] = measurement.periods.max()
    offsets = wrap(poses[rows] - poses[rows[firsts]][groups], periods)
    sums = np.zeros((len(scans), len(POSE_COLUMNS)))
    np.add.at(sums, groups, offsets)
    shifts = sums / np.bincount(groups)[:, None]

    noise_std = np.sqrt(np.diag(measurement.covariance))
    limits = np.full(len(POSE_COLUMNS), np.inf)
    limits[_HEADING] = noise_std[measurement.periods.argmax()]
    if "range" in measurement.columns:
        limits[:3] = noise_std[0]
    is_unequal = (2 * abs(offsets - shifts[groups]) > _UNEQUAL * np.where(limits > 0, limits, np.inf)).any(
        axis=1
    )
    unequal_row = int(rows[is_unequal.argmax()]) if is_unequal.any() else None
    return ScanPoses(scans, poses[rows[firsts]] + shifts, unequal_row)


UNEQUAL_POSES = (
    "the rows of one scan have poses that differ by more than the sensor's noise, and their mean is taken. "
    "For each row to keep its own, give it its own time, and the sensor a report_rate."
)


def pose_columns_at(sensor: SensorModel, times: Floats) -> dict[str, Floats]:
    """By the headings of a sensor's `pose_columns`: their values at these times."""
    pose_at = sensor.measurement.pose
    if not sensor.pose_columns or pose_at is None:
        return {}
    values = np.array([[*pose.place, *pose.velocity, pose.heading] for pose in map(pose_at, times.tolist())])
    values = values.reshape(len(times), len(POSE_COLUMNS))
    return {heading: values[:, POSE_COLUMNS.index(name)] for name, heading in sensor.pose_columns.items()}
