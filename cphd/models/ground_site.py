"""A sensor's place on the turning Earth, in an inertial frame."""

from functools import cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from cphd.models.earth import centred
from cphd.models.part import InvalidKeyError, Number, Part, Positive
from cphd.models.platform import Pose
from cphd.numerics.arrays import Floats
from cphd.tables.instants import epoch_seconds

_EARTH_RATE = 7.2921159e-5  # radians in a second
_J2000 = 946_728_000.0  # noon on 1 January 2000, in seconds since 1970
_DAY = 86_400.0
_EARLIEST_DATE = 3e8  # seconds since 1970: a later time is taken for a date


def _epoch(value: Any) -> Any:
    if value == "sidereal":
        return value
    try:
        seconds = float(epoch_seconds(value))
    except (TypeError, ValueError):
        seconds = np.nan
    if isinstance(value, bool) or not np.isfinite(seconds):
        raise ValueError(f'must be a time, a date or "sidereal", not {value!r}')
    return seconds


def sidereal_angle(time: float) -> float:
    """Greenwich mean sidereal time in radians, by the IAU's formula of 1982, with UTC in place of UT1."""
    elapsed = time - _J2000
    centuries = elapsed / (36_525 * _DAY)
    gained = 8_640_184.812866 * centuries + 0.093104 * centuries**2 - 6.2e-6 * centuries**3
    return (67_310.54841 + elapsed % _DAY + gained) % _DAY * 2 * np.pi / _DAY


class GroundSite(Part):
    """A place on a turning sphere, or on the WGS84 ellipsoid, from which a sensor watches orbits.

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
    epoch : float, date or "sidereal", default 0.0
        The time at which longitude 0 lies on the x axis of the inertial frame. With "sidereal", times must be
        dates, and the Earth turns by Greenwich mean sidereal time. States are then in the frame of the true
        equator and mean equinox (TEME), as those from two-line element sets are.
    ellipsoid : {"wgs84"}, optional
        In place of the sphere, which is up to 21 km off. Lengths must then be in metres.
    altitude : float, optional
        The height above the sphere or ellipsoid, in units of length: by default 0.
    """

    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Number
    radius: Positive = 6378137.0
    rotation_rate: Number = _EARTH_RATE
    epoch: Annotated[float | Literal["sidereal"], PlainValidator(_epoch)] = 0.0
    ellipsoid: Literal["wgs84"] | None = None
    altitude: Number | None = None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.ellipsoid and "radius" in self.model_fields_set:
            raise InvalidKeyError(("radius", "give either a radius or an ellipsoid"))
        if self.epoch == "sidereal" and "rotation_rate" in self.model_fields_set:
            raise InvalidKeyError(("rotation_rate", "sidereal time sets the rotation; remove one of the two"))
        return self

    def _doubt_at(self, time: float) -> str | None:
        """What is likely wrong with the frame, for a run that has a scan at this time."""
        is_date = time > _EARLIEST_DATE
        if self.epoch == "sidereal" and not is_date:
            return (
                f'"sidereal" needs dates, but the time {time:.15g} is no date after 1979; give dates in UTC'
            )
        if is_date and not {"epoch", "rotation_rate"} & self.model_fields_set:
            return (
                "the times are dates, but longitude 0 is taken to lie on the x axis at time 0, so states are "
                'not in the usual inertial frame. For that frame (TEME), set epoch = "sidereal"; to keep '
                "this one, set epoch = 0"
            )
        return None

    def _pose(self, time: float) -> Pose:
        axes = self._axes(time)
        place = self._place(axes)
        velocity = self.rotation_rate * np.array([-place[1], place[0], 0.0])
        return Pose(place, velocity, axes, heading=0.0)

    def _place(self, axes: Floats) -> Floats:
        """In the inertial frame, given `_axes` at that time."""
        if self.ellipsoid is None:
            return (self.radius + (self.altitude or 0.0)) * axes[2]
        north, up = _in_its_own_axes(self.latitude, self.altitude or 0.0)
        return north * axes[1] + up * axes[2]

    def _axes(self, time: float) -> Floats:
        """Rows east, north and up."""
        latitude = np.radians(self.latitude)
        turned = (
            sidereal_angle(time) if self.epoch == "sidereal" else self.rotation_rate * (time - self.epoch)
        )
        longitude = np.radians(self.longitude) + turned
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
