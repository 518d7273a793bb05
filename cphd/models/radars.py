"""Sensors that measure range and angles from a fixed or moving place."""

from functools import cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.models.earth import centred
from cphd.models.measurement import MeasurementModel
from cphd.models.motion import Motion
from cphd.models.part import InvalidKeyError, MatrixRows, Number, Part, Positive, Vector, require_size
from cphd.models.sensors import FULL_TURN, AngleUnit, Sensor
from cphd.numerics.arrays import Floats


class GroundSite(Part):
    """A place on a turning sphere of the Earth's size, or on the WGS84 ellipsoid. Angles are in degrees.

    At time `epoch`, longitude 0 lies on the x axis of the inertial frame.
    """

    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Number
    radius: Positive = 6378137.0
    rotation_rate: Number = 7.2921159e-5  # radians per unit of time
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
    (outward, _, polar), angle = centred(np.array([[latitude, 0.0, altitude]]))[0], np.radians(latitude)
    return polar * np.cos(angle) - outward * np.sin(angle), polar * np.sin(angle) + outward * np.cos(angle)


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
        turn = FULL_TURN[self.angle_unit]
        per_radian = turn / (2 * np.pi)
        # Reordered so that the bearing is always arctan2(second axis, first axis).
        order = [*((1, 0) if self.bearing_from == "north" else (0, 1)), 2][: self._space]

        def measure(states: Floats, time: float) -> Floats:
            place, frame = self._frame(time)
            local = frame[order] @ (states.T[seen] - place[:, None])  # (space, n)
            ground2 = local[0] ** 2 + local[1] ** 2
            values = [np.arctan2(local[1], local[0]) * per_radian]
            if self._space == 3:
                values = [np.sqrt(ground2 + local[2] ** 2), *values]
                values.append(np.arctan2(local[2], np.sqrt(ground2)) * per_radian)
            elif "range" in self.columns:
                values = [np.sqrt(ground2), *values]
            return np.array(values).T

        def locate(points: Floats, time: float) -> Floats:
            place, frame = self._frame(time)
            bearing = points[:, 1] / per_radian
            elevation = points[:, 2] / per_radian if self._space == 3 else np.zeros(len(points))
            local = [
                np.cos(elevation) * np.cos(bearing),
                np.cos(elevation) * np.sin(bearing),
                np.sin(elevation),
            ]
            return place + points[:, :1] * (np.stack(local[: self._space], axis=1) @ frame[order])

        return MeasurementModel(
            self.columns,
            measure,
            self._noise(self.columns),
            np.array([turn * (name in ("bearing", "azimuth")) for name in self.columns]),
            tuple(seen),
            locate if "range" in self.columns else None,
            place=lambda time: self._frame(time)[0],
        )


class RangeBearingSensor(_Radar):
    """Range and bearing in the plane."""

    kind: Literal["range_bearing"] = "range_bearing"
    columns: ClassVar[tuple[str, ...]] = ("range", "bearing")


class BearingSensor(_Radar):
    """Bearing alone, in the plane."""

    kind: Literal["bearing"] = "bearing"
    columns: ClassVar[tuple[str, ...]] = ("bearing",)


class RangeAzimuthElevationSensor(_Radar):
    """Range, azimuth and elevation, with z up, or above the local horizon of a `site`."""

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
