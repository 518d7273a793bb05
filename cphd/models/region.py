"""Boxes over named columns, some of which may be angles."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cphd.models.part import InvalidKeyError, Number
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats

Bounds = dict[str, tuple[Number, Number]]


@dataclass(frozen=True)
class Region:
    """From `low` upwards by `width`. An angle's span may pass through the wrap, as [3, -3] does."""

    low: Floats  # (m,)
    width: Floats  # (m,)
    periods: Floats  # (m,), 0 where the column is no angle

    @classmethod
    def from_bounds(cls, key: str, bounds: Bounds, columns: tuple[str, ...], periods: Floats) -> Self:
        """The box over `columns`, all of which `bounds` must name."""
        low, high = np.array([bounds[name] for name in columns]).T
        passes_wrap = (periods > 0) & (high < low)
        width = np.where(passes_wrap, high - low + periods, high - low)
        for name, span, period in zip(columns, width, periods, strict=True):
            if span <= 0:
                raise InvalidKeyError((f"{key}.{name}", "the upper bound must be above the lower"))
            if period and span > period * 1.001:
                raise InvalidKeyError((f"{key}.{name}", "spans over a full turn; is angle_unit right?"))
        return cls(low, width, periods)

    @property
    def volume(self) -> float:
        return float(self.width.prod())

    def first_columns(self, count: int) -> Self:
        """The box over so many of its columns."""
        return type(self)(self.low[:count], self.width[:count], self.periods[:count])

    def fractions(self, points: Floats) -> Floats:
        """Coordinates (n, m) in which the box is the unit cube."""
        points = np.asfortranarray(points)  # NumPy is several times faster along the long axis
        centre = self.low + self.width / 2
        return wrap(points - centre, self.periods) / self.width + 0.5

    def contains(self, points: Floats) -> Bools:
        """Whether each point (n, m) is in the box, edges included."""
        from_centre = abs(self.fractions(points) - 0.5)
        return np.asarray((from_centre <= 0.5 + 1e-12).all(axis=1))

    def at(self, fractions: Floats) -> Floats:
        """The points (n, m) at these coordinates of the unit cube."""
        return wrap(self.low + fractions * self.width, self.periods)
