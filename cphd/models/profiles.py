"""Probabilities and rates that depend on a target's state."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import PlainValidator

from cphd.errors import InputError
from cphd.models.earth import GEODETIC, PERIODS, MapProjection
from cphd.models.functions import CheckedFunction, load_function
from cphd.models.measurement import MeasurementModel, TimedFunction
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
from cphd.numerics.arrays import Floats


class ProfileContext(NamedTuple):
    """What the names in a profile can refer to."""

    columns: tuple[str, ...]
    position_columns: tuple[str, ...]
    sensing: MeasurementModel
    chart: MapProjection | None


class Profile(Part):
    """A built-in function of the state."""

    @abstractmethod
    def _function(self, space: ProfileContext) -> TimedFunction: ...


class Radial(Profile):
    """peak * exp(-r^2 / (2 scale^2)), with r measured from `centre`, else the sensor, else the origin."""

    kind: Literal["radial"] = "radial"
    peak: NonNegative
    scale: Positive
    centre: Vector | None = None

    def _function(self, space: ProfileContext) -> TimedFunction:
        require_size("centre", self.centre, space.position_columns)
        position = [space.columns.index(name) for name in space.position_columns]
        place = space.sensing.place if self.centre is None else None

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

    def _function(self, space: ProfileContext) -> TimedFunction:
        sensing, names = space.sensing, tuple(self.region)
        geodetic = GEODETIC[: len(space.position_columns)] if space.chart else ()
        known = space.columns + sensing.columns + geodetic
        position = [space.columns.index(name) for name in space.position_columns]
        if not names:
            raise InvalidKeyError(("region", "must bound at least one column"))
        require_names("region", names, known)
        chosen = [known.index(name) for name in names]
        periods = np.concatenate([np.zeros(len(space.columns)), sensing.periods, PERIODS])[chosen]
        region = Region.from_bounds("region", self.region, names, periods)

        def zone(states: Floats, time: float) -> Floats:
            if max(chosen) >= len(space.columns):
                places = [space.chart.geodetic(states[:, position])] if space.chart else []
                states = np.hstack([states, sensing.measure(states, time), *places])
            return np.where(region.contains(states[:, chosen]), self.inside, self.outside)

        return zone


class FieldOfView(_Zone):
    """`inside` within the region, and by default 0 beyond it."""

    kind: Literal["field_of_view"] = "field_of_view"
    outside: NonNegative = 0.0


class BlindZone(_Zone):
    """`outside` beyond the region, and by default 0 within it."""

    kind: Literal["blind_zone"] = "blind_zone"
    inside: NonNegative = 0.0


_profile_from_table = by_kind(Radial, FieldOfView, BlindZone)


def _varying_rate(value: Any) -> Any:
    if isinstance(value, Mapping | Profile):
        return _profile_from_table(value)
    if callable(value) or (isinstance(value, str) and ":" in value):
        return load_function(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < np.inf:
        raise ValueError(f"must be a finite number, 0 or more, a profile or a function, not {value!r}")
    return float(value)


def _varying_probability(value: Any) -> Any:
    value = _varying_rate(probability(value))
    for key in ("peak", "inside", "outside") if isinstance(value, Profile) else ():
        try:
            probability(getattr(value, key, 0.0))
        except ValueError as error:
            raise InvalidKeyError((key, str(error))) from None
    return value


Varying = float | Profile | Callable[..., Any]
VaryingRate = Annotated[Varying, PlainValidator(_varying_rate)]
VaryingProbability = Annotated[Varying, PlainValidator(_varying_probability)]


class StateFunction:
    """A probability or rate of a model, evaluated on states (n, d) at a time."""

    def __init__(self, key: str, value: Varying, space: ProfileContext, *, most: float = 1.0) -> None:
        self.key, self.most = key, most
        self.constant = value if isinstance(value, float) else None
        self.function: TimedFunction
        if isinstance(value, float):
            self.function = lambda states, _: np.full(len(states), value)
        elif isinstance(value, Profile):
            with inside(key):
                self.function = value._function(space)
        else:
            self.function = CheckedFunction(key, value, None)

    def __call__(self, states: Floats, time: float) -> Floats:
        values = self.function(states, time)
        if self.constant is None and len(values) and not 0 <= values.min() <= values.max() <= self.most:
            wrong = values.min() if values.min() < 0 else values.max()
            raise InputError(f"{self.key}: the function returned {wrong}, outside 0 to {self.most:g}")
        return values
