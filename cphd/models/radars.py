"""Sensors that measure range and angles from a fixed or moving place."""

from functools import cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.models.earth import centred
from cphd.models.measurement import MeasurementModel
from cphd.models.motion import Motion
from cphd.models.part import InvalidKeyError, MatrixRows, Number, Part, Positive, Vector, require_size
from cphd.models.sensors import FULL_TURN, AngleUnit, Sensor, angle_periods
from cphd.numerics.arrays import Floats


class GroundSite(Part):
    """A place on a turning sphere, or on the WGS84 ellipsoid, from which a radar watches orbits.

    The defaults are the Earth's, in metres and seconds.

    Parameters
    ----------
    latitude : float
        In degrees north, from -90 to 90.
    longitude : float
        In degrees east.
    radius : float, default 6378137.0
        The sphere's radius, in units of length. Do not give it with an `ellipsoid`.
    rotation_rate : float, default 7.2921159e-5
        About the z axis, in radians per unit of time.
    epoch : float, default 0.0
        The time at which longitude 0 lies on the x axis of the inertial frame.
    ellipsoid : {"wgs84"}, optional
        In place of the sphere, which is up to 21 km off. Lengths must then be in metres.
    altitude : float, optional
        The height above the sphere or ellipsoid, in units of length: by default 0.
    """

    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Number
    radius: Positive = 6378137.0
    rotation_rate: Number = 7.2921159e-5
    epoch: Number = 0.0
    ellipsoid: Literal["wgs84"] | None = None
    altitude: Number | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.ellipsoid and "radius" in self.model_fields_set:
            raise InvalidKeyError(("radius", "give either a radius or an ellipsoid"))
        return self

    def _place(self, axes: Floats) -> Floats:
        """In the inertial frame, given `_axes` at that time."""
        if self.ellipsoid is None:
            return (self.radius + (self.altitude or 0.0)) * axes[2]
        north, up = _in_its_own_axes(self.latitude, self.altitude or 0.0)
        return north * axes[1] + up * axes[2]

    def _axes(self, time: float) -> Floats:
        """Rows east, north and up."""
        latitude = np.radians(self.latitude)
        longitude = np.radians(self.longitude) + self.rotation_rate * (time - self.epoch)
        outward = np.array([np.cos(longitude), np.sin(longitude), 0.0])
        pole = np.array([0.0, 0.0, 1.0])
        north = np.cos(latitude) * pole - np.sin(latitude) * outward
        up = np.sin(latitude) * pole + np.cos(latitude) * outward
        return np.array([[-outward[1], outward[0], 0.0], north, up])


@cache
def _in_its_own_axes(latitude: float, altitude: float) -> tuple[float, float]:
    """A place on WGS84, from the Earth's centre: along its own north, and its own up."""
    outward, _, polar = centred(np.array([[latitude, 0.0, altitude]]))[0]
    angle = np.radians(latitude)
    north = polar * np.cos(angle) - outward * np.sin(angle)
    up = polar * np.sin(angle) + outward * np.cos(angle)
    return north, up


class _Radar(Sensor):
    """At `position` + `velocity` * time, or on a straight-legged `path` of rows (time, position)."""

    columns: ClassVar[tuple[str, ...]]
    _space: ClassVar[int] = 2

    position: Vector | None = None
    velocity: Vector | None = None
    path: MatrixRows | None = None
    bearing_from: Literal["north", "east"] = "north"  # clockwise from +y, or anticlockwise from +x
    angle_unit: AngleUnit = "radians"

    def _frame(self, time: float) -> tuple[Floats, Floats]:
        """The sensor's place, and its axes as rows: east, north and, in space, up."""
        if self.path is not None:
            times, *coordinates = np.array(self.path).T
            place = np.array([np.interp(time, times, values) for values in coordinates])
        else:
            place = np.add(self.position or np.zeros(self._space), np.multiply(self.velocity or 0.0, time))
        return place, np.eye(self._space)

    def _check_place(self, axes: tuple[str, ...]) -> None:
        if len(axes) < self._space:
            raise InvalidKeyError(("kind", f"needs {self._space} position columns, but the state has {axes}"))
        require_size("position", self.position, axes)
        require_size("velocity", self.velocity, axes)
        if self.path is not None:
            if self.position or self.velocity:
                raise InvalidKeyError(("path", "give either a path, or position and velocity"))
            require_size("path.0", self.path[0], ("time", *axes))
            if (np.diff(np.array(self.path)[:, 0]) <= 0).any():
                raise InvalidKeyError(("path", "the times in its first column must increase"))

    def _measurement(self, motion: Motion) -> MeasurementModel:
        axes = motion.position_columns[: self._space]
        self._check_place(axes)
        seen = [motion._columns.index(name) for name in axes]
        per_radian = FULL_TURN[self.angle_unit] / (2 * np.pi)
        # Reordered so that the bearing is always arctan2(second axis, first axis).
        order = [1, 0, 2] if self.bearing_from == "north" else [0, 1, 2]
        order = order[: self._space]

        def measure(states: Floats, time: float) -> Floats:
            place, frame = self._frame(time)
            local = frame[order] @ (states.T[seen] - place[:, None])  # (space, n)
            ground_squared = local[0] ** 2 + local[1] ** 2
            bearing = np.arctan2(local[1], local[0]) * per_radian
            if self._space == 3:
                slant_range = np.sqrt(ground_squared + local[2] ** 2)
                elevation = np.arctan2(local[2], np.sqrt(ground_squared)) * per_radian
                return np.array([slant_range, bearing, elevation]).T
            if "range" in self.columns:
                return np.array([np.sqrt(ground_squared), bearing]).T
            return np.array([bearing]).T

        def locate(points: Floats, time: float) -> Floats:
            place, frame = self._frame(time)
            bearing = points[:, 1] / per_radian
            elevation = points[:, 2] / per_radian if self._space == 3 else np.zeros(len(points))
            local = [
                np.cos(elevation) * np.cos(bearing),
                np.cos(elevation) * np.sin(bearing),
                np.sin(elevation),
            ]
            directions = np.stack(local[: self._space], axis=1) @ frame[order]  # (n, space), of length 1
            return place + points[:, :1] * directions

        return MeasurementModel(
            columns=self.columns,
            measure=measure,
            covariance=self._noise(self.columns),
            periods=angle_periods(self.columns, ("bearing", "azimuth"), self.angle_unit),
            seen=tuple(seen),
            locate=locate if "range" in self.columns else None,
            place=lambda time: self._frame(time)[0],
        )


class RangeBearingSensor(_Radar):
    """A radar that measures range and bearing in the plane of the first two position columns.

    Parameters
    ----------
    position : sequence of float, optional
        Where the sensor is at time 0, in the state's unit of length: by default at the origin.
    velocity : sequence of float, optional
        In length / time, so that it is at ``position + velocity * time``. By default it is at rest.
    path : array_like, optional
        In place of those two, rows of a time and a position, in order of time. The sensor goes straight from
        each to the next, and rests before the first and after the last.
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
        A detection's columns: range, in the state's unit of length, and bearing.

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


class BearingSensor(_Radar):
    """A sensor that measures bearing alone, in the plane of the first two position columns.

    A bearing fixes no position, so this sensor cannot place uniform births.

    Parameters
    ----------
    position : sequence of float, optional
        Where the sensor is at time 0, in the state's unit of length: by default at the origin.
    velocity : sequence of float, optional
        In length / time, so that it is at ``position + velocity * time``. By default it is at rest.
    path : array_like, optional
        In place of those two, rows of a time and a position, in order of time. The sensor goes straight from
        each to the next, and rests before the first and after the last.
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


class RangeAzimuthElevationSensor(_Radar):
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
    path : array_like, optional
        In place of those two, rows of a time and a position, in order of time. The sensor goes straight from
        each to the next, and rests before the first and after the last.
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
        A detection's columns: the slant range, in the state's unit of length, azimuth and elevation.
    """

    kind: Literal["range_azimuth_elevation"] = "range_azimuth_elevation"
    columns: ClassVar[tuple[str, ...]] = ("range", "azimuth", "elevation")
    _space: ClassVar[int] = 3

    site: GroundSite | None = None

    def _check_place(self, axes: tuple[str, ...]) -> None:
        super()._check_place(axes)
        if self.site is not None and (self.position or self.velocity or self.path):
            raise InvalidKeyError(("site", "give either a site, or a position or path"))

    def _frame(self, time: float) -> tuple[Floats, Floats]:
        if self.site is None:
            return super()._frame(time)
        axes = self.site._axes(time)
        return self.site._place(axes), axes
