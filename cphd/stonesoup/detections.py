"""Stone Soup's detections as our scans: in our sensor's columns and units, with their own covariances."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.files.sensor_scans import SensorScans, given_scans
from cphd.models.compiled import CompiledModel
from cphd.models.part import suggestion
from cphd.models.platform import POSE_COLUMNS
from cphd.models.radars import AngleSensor
from cphd.models.sensor_model import SensorModel
from cphd.models.sensors import FULL_TURN, FunctionSensor, PositionSensor
from cphd.numerics.arrays import Floats

# The columns of its measurement models, by class. Bearings are in radians, and anticlockwise from +x.
_POLAR_COLUMNS = {
    "Cartesian2DToBearing": ("bearing",),
    "CartesianToBearingRange": ("bearing", "range"),
    "CartesianToBearingRangeRate": ("bearing", "range", "range_rate"),
    "CartesianToBearingRangeRate2D": ("bearing", "range", "range_rate"),
    "CartesianToElevationBearing": ("elevation", "bearing"),
    "CartesianToElevationBearingRange": ("elevation", "bearing", "range"),
    "CartesianToElevationBearingRangeRate": ("elevation", "bearing", "range", "range_rate"),
}
_ELSEWHERE = 1e-6  # of the distance from the origin, or of one unit: two places that differ by more


class _Row(NamedTuple):
    values: list[float]  # the sensor's columns, and then any of its `further_columns`
    covariance: Floats | None  # (m, m)


def sensor_scans(compiled: CompiledModel, time: float, detections: Iterable[Any]) -> SensorScans:
    """Of the detections of one time."""
    names = compiled.sensor_names
    where = f"scan at time {time:.15g}"
    rows = defaultdict[int, list[_Row]](list)
    for detection in detections:
        name = str(detection.metadata.get("sensor"))
        if len(names) > 1 and name not in names:
            raise InputError(f"{where}: there is no sensor '{name}'; {suggestion(name, names)}")
        sensor = compiled.sensors[names.index(name) if len(names) > 1 else 0]
        try:
            rows[sensor.index].append(_row(compiled, sensor, time, detection))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    for own in rows.values():
        own.sort(key=lambda row: row.values)  # a set's order differs from run to run

    points = {index: [row.values for row in own] for index, own in rows.items()}
    by_name = {names[index]: own for index, own in points.items()} if len(names) > 1 else points.get(0, [])
    scans = given_scans(by_name, compiled, where)
    for index, own in rows.items():
        scans[index] = scans[index]._replace(noises=_noises(compiled, own, scans[index].noises))
    return scans


def _noises(compiled: CompiledModel, rows: list[_Row], of_columns: Floats | None) -> Floats | None:
    """As `ScanModel.row_noises`. A measurement model's prevails over those from `noise_columns`."""
    if all(row.covariance is None for row in rows):
        return of_columns
    width = compiled.detection_width
    noises = np.full((len(rows), width, width), np.nan) if of_columns is None else of_columns
    for noise, row in zip(noises, rows, strict=True):
        if row.covariance is not None:
            noise[: len(row.covariance), : len(row.covariance)] = row.covariance
    return noises


def _row(compiled: CompiledModel, sensor: SensorModel, time: float, detection: Any) -> _Row:
    vector = np.asarray(detection.state_vector, dtype=float).ravel()
    further = {heading: detection.metadata.get(heading, np.nan) for heading in sensor.further_columns}
    theirs = detection.measurement_model
    covariance = None
    if theirs is not None and len(vector) == theirs.ndim_meas:
        table = compiled.model._sensors[sensor.key]
        polar = next(
            (
                _POLAR_COLUMNS[kind.__name__]
                for kind in type(theirs).__mro__
                if kind.__name__ in _POLAR_COLUMNS
            ),
            None,
        )
        if isinstance(table, AngleSensor) and polar:
            conversion, offset, pose = _from_polar(sensor, table, time, theirs, polar)
            further |= {heading: pose[name] for name, heading in sensor.pose_columns.items()}
        else:
            conversion = _reordering(sensor, table, theirs, polar)
            offset = np.zeros(len(conversion))
        vector = conversion @ vector + offset
        covariance = _covariance(sensor, theirs, conversion)
    return _Row([*vector.tolist(), *further.values()], covariance)


def _covariance(sensor: SensorModel, theirs: Any, conversion: Floats) -> Floats | None:
    """None where ours must serve: if it varies, is not Gaussian, or is in metres for a place in degrees."""
    measurement = sensor.measurement
    if (
        measurement.noise_std
        or measurement.log_likelihood
        or sensor.projection
        or not hasattr(theirs, "covar")
    ):
        return None
    covariance = conversion @ np.asarray(theirs.covar(), dtype=float) @ conversion.T
    if covariance.shape != measurement.covariance.shape or np.array_equal(covariance, measurement.covariance):
        return None
    if not (np.isfinite(covariance).all() and (np.linalg.eigvalsh(covariance) > 0).all()):
        raise InputError(f"a detection's covariance must be positive definite, not {covariance.tolist()}")
    return np.asarray(covariance)


def _reordering(sensor: SensorModel, table: Any, theirs: Any, polar: tuple[str, ...] | None) -> Floats:
    """The matrix that puts a vector into our order, unless it needs converting."""
    identity = np.eye(theirs.ndim_meas)
    is_linear = hasattr(theirs, "matrix")
    fits = not polar and (is_linear or isinstance(table, FunctionSensor))
    if isinstance(table, FunctionSensor) and polar:
        fits = [name == "bearing" for name in polar] == [name in table.angles for name in table.columns]
        fits = fits or (polar[0] == "elevation" and table.columns[1:2] == table.angles[-1:])
    elif isinstance(table, AngleSensor):
        fits = False
    if not fits:
        has = f"gives ({', '.join(polar)})" if polar else "is not one that we can convert"
        raise InputError(
            f"a detection's {type(theirs).__name__} {has}, but {sensor.key} has "
            f"({', '.join(sensor.table_columns)}). Use a sensor of that kind, or give detections in our "
            "order and with no measurement model."
        )
    position = sensor.context.position_columns
    if isinstance(table, PositionSensor) and set(sensor.table_columns) <= set(position):
        # Its states have x before y, and y before z.
        ranks = np.argsort(np.argsort([position.index(name) for name in sensor.table_columns]))
        if len(ranks) == len(identity):
            return identity[np.argsort(theirs.mapping)[ranks]]
    return identity


def _from_polar(
    sensor: SensorModel, table: AngleSensor, time: float, theirs: Any, polar: tuple[str, ...]
) -> tuple[Floats, Floats, dict[str, float]]:
    """The matrix and the offset that make our vector of theirs; and their pose, by `POSE_COLUMNS`."""
    ours = ["bearing" if name == "azimuth" else name for name in sensor.table_columns]
    kind = type(theirs).__name__
    if sorted(ours) != sorted(polar):
        raise InputError(
            f"a detection's {kind} gives ({', '.join(polar)}), but {sensor.key} has "
            f"({', '.join(sensor.table_columns)}); choose the kind of sensor that has the same"
        )
    is_slant = kind == "CartesianToBearingRangeRate"  # the other two with no elevation ignore the height
    if "elevation" not in polar and len(sensor.position) > 2 and is_slant != table._is_slant:
        raise InputError(f"for a detection's {kind}, set {sensor.key}.slant = {str(is_slant).lower()}")
    roll, pitch, yaw = _three(theirs.rotation_offset)
    if roll or pitch or getattr(table, "site", None):
        raise InputError(f"a detection's {kind} and {sensor.key} must both be level, with z up")
    per_radian = FULL_TURN[table.angle_unit] / (2 * np.pi)
    sense = 1.0 if table.bearing_from == "east" else -1.0
    heading = (yaw if table.bearing_from == "east" else np.pi / 2 - yaw) * per_radian
    values = [*_three(theirs.translation_offset), *_three(getattr(theirs, "velocity", None)), heading]
    pose = dict(zip(POSE_COLUMNS, values, strict=True))

    assert sensor.measurement.pose is not None
    stated = sensor.measurement.pose(time)
    size = sensor.measurement.pose_size
    compared = dict(zip(POSE_COLUMNS, stated.place[:size], strict=False))
    if "range_rate" in polar:
        compared |= dict(zip(POSE_COLUMNS[3:], stated.velocity[:size], strict=False))
    for name, value in compared.items():
        is_given = name in sensor.pose_columns or name.removeprefix("v") in sensor.pose_columns
        if not is_given and abs(pose[name] - value) > _ELSEWHERE * max(abs(value), 1):
            raise InputError(
                f"a detection's {kind} puts the sensor's {name} at {pose[name]:g}, but {sensor.key} at "
                f"{value:g}. Correct its position or path, or give it pose_columns, which are then taken "
                "from the detections."
            )

    scales = {"bearing": sense * per_radian, "elevation": per_radian}
    conversion = np.zeros((len(ours), len(polar)))
    offset = np.zeros(len(ours))
    for row, name in enumerate(ours):
        conversion[row, polar.index(name)] = scales.get(name, 1.0)
    offset[ours.index("bearing")] = 0.0 if "heading" in sensor.pose_columns else heading - stated.heading
    return conversion, offset, pose


def _three(vector: Any) -> list[float]:
    """With zeros for the axes that it lacks."""
    values = np.zeros(0) if vector is None else np.asarray(vector, dtype=float).ravel()
    return [*values.tolist(), 0.0, 0.0, 0.0][:3]
