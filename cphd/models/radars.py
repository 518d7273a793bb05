"""Sensors that measure range and angles from a fixed or moving place."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np

from cphd.models.axes import AXES
from cphd.models.ground_site import GroundSite
from cphd.models.measurement import MeasurementModel
from cphd.models.motion import Motion
from cphd.models.part import InvalidKeyError, Vector, require_names, require_size
from cphd.models.path import Path, path_columns
from cphd.models.platform import POSE_COLUMNS, Platform, Pose, as_path
from cphd.models.polar import PolarGeometry
from cphd.models.sensors import FULL_TURN, AngleUnit, Sensor, angle_periods
from cphd.numerics.arrays import Floats


class AngleSensor(Sensor):
    """At `position` + `velocity` * time, on a `path`, or wherever its detections say."""

    columns: ClassVar[tuple[str, ...]]

    position: Vector | None = None
    velocity: Vector | None = None
    path: Path | None = None
    pose_columns: dict[str, str] | None = None
    bearing_from: Literal["north", "east"] = "north"  # clockwise from +y, or anticlockwise from +x
    angle_unit: AngleUnit = "radians"

    def _detection_columns(self, motion: Motion) -> tuple[str, ...]:
        return (*self.columns, "range_rate") if getattr(self, "range_rate", None) else self.columns

    @property
    def _is_slant(self) -> bool:
        """Whether it measures a range through the air, but no elevation."""
        return bool(getattr(self, "slant", None)) and "elevation" not in self.columns

    def _pose_at(self, recorded: Floats | None) -> Callable[[float], Pose]:
        require_names("pose_columns", self.pose_columns or (), POSE_COLUMNS)
        size = 3 if "elevation" in self.columns else 2
        sizes = (2, 3) if self._is_slant else (size,)
        vectors = []
        for key, vector in (("position", self.position), ("velocity", self.velocity)):
            if vector is not None and len(vector) not in sizes:
                require_size(key, vector, AXES[:size])
            vectors.append(np.append(vector or (), np.zeros(3))[:3])
        paths: list[Mapping[str, Floats]] = []
        if self.path is not None:
            if self.position or self.velocity:
                raise InvalidKeyError(("path", "give either a path, or position and velocity"))
            paths.append(path_columns(self.path, sizes))
        if recorded is not None:
            paths.append(as_path(recorded))
        position, velocity = vectors
        return Platform(position, velocity, paths, FULL_TURN[self.angle_unit]).pose

    def _measurement(self, motion: Motion, recorded: Floats | None = None) -> MeasurementModel:
        columns = self._detection_columns(motion)
        size = 3 if self._is_slant or "elevation" in columns else 2
        axes = motion.position_columns[:size]
        if len(axes) < size:
            key = "slant" if self._is_slant else "kind"
            raise InvalidKeyError((key, f"needs {size} position columns, but the state has {axes}"))
        rates = motion.velocity_columns[:size] if "range_rate" in columns else ()
        if "range_rate" in columns and len(rates) < size:
            raise InvalidKeyError(
                ("range_rate", f"needs a motion with a velocity for each of {', '.join(axes)}")
            )
        geometry = PolarGeometry(
            columns=columns,
            pose=lru_cache(maxsize=8)(self._pose_at(recorded)),  # a scan asks for one time again and again
            position=[motion._columns.index(name) for name in axes],
            velocity=[motion._columns.index(name) for name in rates],
            order=([1, 0, 2] if self.bearing_from == "north" else [0, 1, 2])[:size],
            per_radian=FULL_TURN[self.angle_unit] / (2 * np.pi),
        )
        seen = geometry.position[:2] if self._is_slant else geometry.position
        return MeasurementModel(
            columns=columns,
            measure=geometry.measure,
            covariance=self._noise(columns),
            periods=angle_periods(columns, ("bearing", "azimuth"), self.angle_unit),
            seen=tuple(seen),
            also_read=(*geometry.position[len(seen) :], *geometry.velocity),
            locate=geometry.locate if "range" in columns else None,
            locate_given=geometry.locate_at_height if self._is_slant else None,
            rate_count=len(columns) - len(self.columns),
            pose=geometry.pose,
            pose_size=size,
        )


class _SpatialSensor(AngleSensor):
    """One that measures elevation, and so may stand on a turning body."""

    site: GroundSite | None = None

    def _pose_at(self, recorded: Floats | None) -> Callable[[float], Pose]:
        if self.site is None:
            return super()._pose_at(recorded)
        if self.position or self.velocity or self.path or self.pose_columns:
            raise InvalidKeyError(("site", "give either a site, or a position, a path or pose_columns"))
        return self.site._pose


class RangeBearingSensor(AngleSensor):
    """A radar that measures range and bearing in the plane of the first two position columns.

    Parameters
    ----------
    position : sequence of float, optional
        Where the sensor is at time 0, in the state's unit of length: by default at the origin.
    velocity : sequence of float, optional
        In length / time, so that it is at ``position + velocity * time``. By default it is at rest.
    path : array_like, DataFrame, dict, str or path-like, optional
        In place of those two: rows of a time and a position; or a table or file with the columns time, x, y
        and any of z, vx, vy, vz and heading. The sensor goes straight from each row to the next, and rests
        before the first and after the last.
    pose_columns : dict of str to str, optional
        The columns of the detections that hold any of the sensor's x, y, z, vx, vy, vz and heading. They
        overrule the three keys above. Bearings are counted from the heading, which has their unit and sense.
    bearing_from : {"north", "east"}, default "north"
        Whether horizontal angles run clockwise from +y, or anticlockwise from +x.
    angle_unit : {"radians", "degrees"}, default "radians"
        The unit of the angles in detections, in their noise and in regions.
    range_rate : bool, optional
        Whether a detection has a last column range_rate: how fast its range grows, in length / time.
    slant : bool, optional
        Whether the range is through the air, in a state that has a third axis. The sensor's place may then
        have a height. By default the range is over the ground.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in the detections' units: one for all m columns, or one for each,
        in order or by name. A function ``f(states[, time])`` gives them for each state, as (n, m), and
        `ByMode` for each mode. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "range_bearing"
        Names this class in a model file.

    Attributes
    ----------
    columns : tuple of str
        A detection's columns before any range_rate: range, in the state's unit of length, and bearing.

    Examples
    --------
    A radar on a ship that sails east, with errors of 10 m and half a degree:

    >>> from cphd import RangeBearingSensor
    >>> radar = RangeBearingSensor(
    ...     velocity=[5, 0],
    ...     angle_unit="degrees",
    ...     noise_std={"range": 10, "bearing": 0.5},
    ...     detection_probability=0.9,
    ... )
    >>> radar.columns
    ('range', 'bearing')
    """

    kind: Literal["range_bearing"] = "range_bearing"
    columns: ClassVar[tuple[str, ...]] = ("range", "bearing")

    range_rate: bool | None = None
    slant: bool | None = None


class BearingSensor(AngleSensor):
    """A sensor that measures bearing alone, in the plane of the first two position columns.

    A bearing fixes no position, so this sensor cannot place uniform births.

    Parameters
    ----------
    position : sequence of float, optional
        Where the sensor is at time 0, in the state's unit of length: by default at the origin.
    velocity : sequence of float, optional
        In length / time, so that it is at ``position + velocity * time``. By default it is at rest.
    path : array_like, DataFrame, dict, str or path-like, optional
        In place of those two: rows of a time and a position; or a table or file with the columns time, x, y
        and any of z, vx, vy, vz and heading. The sensor goes straight from each row to the next, and rests
        before the first and after the last.
    pose_columns : dict of str to str, optional
        The columns of the detections that hold any of the sensor's x, y, z, vx, vy, vz and heading. They
        overrule the three keys above. Bearings are counted from the heading, which has their unit and sense.
    bearing_from : {"north", "east"}, default "north"
        Whether horizontal angles run clockwise from +y, or anticlockwise from +x.
    angle_unit : {"radians", "degrees"}, default "radians"
        The unit of the angles in detections, in their noise and in regions.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in the detections' units: one for all m columns, or one for each,
        in order or by name. A function ``f(states[, time])`` gives them for each state, as (n, m), and
        `ByMode` for each mode. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "bearing"
        Names this class in a model file.

    Attributes
    ----------
    columns : tuple of str
        A detection's one column, bearing.
    """

    kind: Literal["bearing"] = "bearing"
    columns: ClassVar[tuple[str, ...]] = ("bearing",)


class RangeAzimuthElevationSensor(_SpatialSensor):
    """A radar that measures range, azimuth and elevation, with z up or from the horizon of a `site`.

    Parameters
    ----------
    site : GroundSite, optional
        A place on a turning body, in place of `position`, `velocity` and `path`. Angles are then from its own
        north or east, and its own horizon.
    position : sequence of float, optional
        Where the sensor is at time 0, in the state's unit of length: by default at the origin.
    velocity : sequence of float, optional
        In length / time, so that it is at ``position + velocity * time``. By default it is at rest.
    path : array_like, DataFrame, dict, str or path-like, optional
        In place of those two: rows of a time and a position; or a table or file with the columns time, x, y
        and any of z, vx, vy, vz and heading. The sensor goes straight from each row to the next, and rests
        before the first and after the last.
    pose_columns : dict of str to str, optional
        The columns of the detections that hold any of the sensor's x, y, z, vx, vy, vz and heading. They
        overrule the three keys above. Bearings are counted from the heading, which has their unit and sense.
    bearing_from : {"north", "east"}, default "north"
        Whether horizontal angles run clockwise from +y, or anticlockwise from +x.
    angle_unit : {"radians", "degrees"}, default "radians"
        The unit of the angles in detections, in their noise and in regions.
    range_rate : bool, optional
        Whether a detection has a last column range_rate: how fast its range grows, in length / time.
    slant : True, optional
        It changes nothing, as this radar's range is always through the air.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in the detections' units: one for all m columns, or one for each,
        in order or by name. A function ``f(states[, time])`` gives them for each state, as (n, m), and
        `ByMode` for each mode. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "range_azimuth_elevation"
        Names this class in a model file.

    Attributes
    ----------
    columns : tuple of str
        A detection's columns before any range_rate: the slant range, azimuth and elevation.
    """

    kind: Literal["range_azimuth_elevation"] = "range_azimuth_elevation"
    columns: ClassVar[tuple[str, ...]] = ("range", "azimuth", "elevation")

    range_rate: bool | None = None
    slant: Literal[True] | None = None


class AzimuthElevationSensor(_SpatialSensor):
    """A telescope, which measures azimuth and elevation, with z up or from the horizon of a `site`.

    Angles fix no position, so this sensor cannot place uniform births.

    Parameters
    ----------
    site : GroundSite, optional
        A place on a turning body, in place of `position`, `velocity` and `path`. Angles are then from its own
        north or east, and its own horizon.
    position : sequence of float, optional
        Where the sensor is at time 0, in the state's unit of length: by default at the origin.
    velocity : sequence of float, optional
        In length / time, so that it is at ``position + velocity * time``. By default it is at rest.
    path : array_like, DataFrame, dict, str or path-like, optional
        In place of those two: rows of a time and a position; or a table or file with the columns time, x, y
        and any of z, vx, vy, vz and heading. The sensor goes straight from each row to the next, and rests
        before the first and after the last.
    pose_columns : dict of str to str, optional
        The columns of the detections that hold any of the sensor's x, y, z, vx, vy, vz and heading. They
        overrule the three keys above. Bearings are counted from the heading, which has their unit and sense.
    bearing_from : {"north", "east"}, default "north"
        Whether horizontal angles run clockwise from +y, or anticlockwise from +x.
    angle_unit : {"radians", "degrees"}, default "radians"
        The unit of the angles in detections, in their noise and in regions.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in the detections' units: one for all m columns, or one for each,
        in order or by name. A function ``f(states[, time])`` gives them for each state, as (n, m), and
        `ByMode` for each mode. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "azimuth_elevation"
        Names this class in a model file.

    Attributes
    ----------
    columns : tuple of str
        A detection's columns: azimuth and elevation.
    """

    kind: Literal["azimuth_elevation"] = "azimuth_elevation"
    columns: ClassVar[tuple[str, ...]] = ("azimuth", "elevation")
