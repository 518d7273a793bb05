"""Probabilities and rates that depend on a target's state."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import PlainValidator

from cphd.errors import FunctionFailedError
from cphd.models.bounds import StateBounds
from cphd.models.by_mode import ByMode, is_by_mode, parsed_by_mode
from cphd.models.checked_function import CheckedFunction
from cphd.models.earth import GEODETIC, PERIODS, MapProjection
from cphd.models.functions import load_function, names_function
from cphd.models.measurement import MeasurementModel, TimedFunction
from cphd.models.modes import Modes
from cphd.models.part import (
    InvalidKeyError,
    NonNegative,
    Part,
    Positive,
    Vector,
    by_kind,
    inside,
    probability,
    require_names,
    require_size,
)
from cphd.models.region import Bounds, Region
from cphd.models.signatures import OF_STATES
from cphd.numerics.arrays import Floats


class ProfileContext(NamedTuple):
    """What the names in a profile can refer to."""

    columns: tuple[str, ...]
    position_columns: tuple[str, ...]
    measurement: MeasurementModel
    projection: MapProjection | None
    bounds: StateBounds
    modes: Modes


class Profile(Part):
    """A built-in function of the state."""

    @abstractmethod
    def _function(self, context: ProfileContext) -> TimedFunction: ...


class Radial(Profile):
    """A probability or rate that fades with distance r from a centre: peak exp(-r^2 / (2 scale^2)).

    Parameters
    ----------
    peak : float
        The value at the centre.
    scale : float
        The distance at which it has fallen to 61% of the peak, in the state's unit of length.
    centre : sequence of float, optional
        One number for each position column. By default it is where the sensor is, if that is a sensor of
        angles, and otherwise the origin.
    kind : str, default "radial"
        Names this class in a model file.
    """

    kind: Literal["radial"] = "radial"
    peak: NonNegative
    scale: Positive
    centre: Vector | None = None

    def _function(self, context: ProfileContext) -> TimedFunction:
        require_size("centre", self.centre, context.position_columns)
        position = [context.columns.index(name) for name in context.position_columns]
        place = context.measurement.place if self.centre is None and context.measurement.pose else None

        def fade(states: Floats, time: float) -> Floats:
            centre = np.array(self.centre or [0.0] * len(position)) if place is None else place(time)
            offsets = states[:, position[: len(centre)]] - centre
            return self.peak * np.exp(np.einsum("ij,ij->i", offsets, offsets) / (-2 * self.scale**2))

        return fade


class _Zone(Profile):
    """One value inside a box over state or sensor columns, and another outside."""

    region: Bounds
    inside: NonNegative
    outside: NonNegative

    def _function(self, context: ProfileContext) -> TimedFunction:
        measurement = context.measurement
        names = tuple(self.region)
        geodetic = GEODETIC[: len(context.position_columns)] if context.projection else ()
        known = context.columns + measurement.columns + geodetic
        position = [context.columns.index(name) for name in context.position_columns]
        if not names:
            raise InvalidKeyError(("region", "must bound at least one column"))
        require_names("region", names, known)
        chosen = [known.index(name) for name in names]
        periods = np.concatenate([np.zeros(len(context.columns)), measurement.periods, PERIODS])[chosen]
        region = Region.from_bounds("region", self.region, names, periods)

        def zone(states: Floats, time: float) -> Floats:
            if max(chosen) >= len(context.columns):
                places = [context.projection.geodetic(states[:, position])] if context.projection else []
                states = np.hstack([states, measurement.measure(states, time), *places])
            return np.where(region.contains(states[:, chosen]), self.inside, self.outside)

        return zone


class FieldOfView(_Zone):
    """A probability or rate that holds within a box, and is by default 0 beyond it.

    Parameters
    ----------
    region : dict of str to (float, float)
        The lower and upper bounds on one or more columns of the state or of the sensor, in their units. An
        angle's may run through the wrap, as (170, -170) does.
    inside : float
        The value within the region.
    outside : float, default 0.0
        The value beyond it.
    kind : str, default "field_of_view"
        Names this class in a model file.
    """

    kind: Literal["field_of_view"] = "field_of_view"
    outside: NonNegative = 0.0


class BlindZone(_Zone):
    """A probability or rate that holds beyond a box, and is by default 0 within it.

    Parameters
    ----------
    region : dict of str to (float, float)
        The lower and upper bounds on one or more columns of the state or of the sensor, in their units. An
        angle's may run through the wrap, as (170, -170) does.
    inside : float, default 0.0
        The value within the region.
    outside : float
        The value beyond it.
    kind : str, default "blind_zone"
        Names this class in a model file.
    """

    kind: Literal["blind_zone"] = "blind_zone"
    inside: NonNegative = 0.0


_profile_from_table = by_kind(Radial, FieldOfView, BlindZone, ByMode)


def _varying_rate(value: Any) -> Any:
    if is_by_mode(value):
        return parsed_by_mode(value, _varying_rate)
    if isinstance(value, Mapping | Profile):
        return _profile_from_table(value)
    if names_function(value):
        return load_function(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < np.inf:
        raise ValueError(f"must be a finite number, 0 or more, a profile or a function, not {value!r}")
    return float(value)


def _varying_probability(value: Any) -> Any:
    if is_by_mode(value):
        return parsed_by_mode(value, _varying_probability)
    value = _varying_rate(probability(value))
    if not isinstance(value, Profile):
        return value
    for key in ("peak", "inside", "outside"):
        try:
            probability(getattr(value, key, 0.0))
        except ValueError as error:
            raise InvalidKeyError((key, str(error))) from None
    return value


Varying = float | Profile | ByMode | Callable[..., Any]
VaryingRate = Annotated[Varying, PlainValidator(_varying_rate)]
VaryingProbability = Annotated[Varying, PlainValidator(_varying_probability)]


class StateFunction:
    """A probability or rate of a model, evaluated on states (n, d) at a time."""

    def __init__(self, key: str, value: Varying, context: ProfileContext, *, most: float = 1.0) -> None:
        self.key = key
        self.most = most
        self.constant = value if isinstance(value, float) else None
        self.is_flat = self.constant is not None  # whether it is the same for all states of one mode
        self._modes = context.modes
        self._by_mode: list[StateFunction] = []
        self.function: TimedFunction
        if isinstance(value, float):
            self.function = lambda states, _: np.full(len(states), value)
        elif isinstance(value, ByMode):
            values = context.modes.in_order(f"{key}.values", value.values)
            for name, own in zip(context.modes.names, values, strict=True):
                self._by_mode.append(StateFunction(f"{key}.values.{name}", own, context, most=most))
            self.is_flat = all(each.is_flat for each in self._by_mode)
        elif isinstance(value, Profile):
            with inside(key):
                self.function = value._function(context)
        else:
            self.function = CheckedFunction(key, value, OF_STATES, None, context.bounds)

    def __call__(self, states: Floats, time: float) -> Floats:
        if self._by_mode:
            return self._modes.mean_of(self._by_mode, states, time).clip(0, self.most)
        values = self.function(self._modes.stripped(states), time)
        if self.constant is None and len(values) and not 0 <= values.min() <= values.max() <= self.most:
            wrong = values.min() if values.min() < 0 else values.max()
            raise FunctionFailedError(
                f"{self.key}: the function returned {wrong}, outside 0 to {self.most:g}"
            )
        return values
