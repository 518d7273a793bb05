"""Bounds on state columns. A state that would pass one is put on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from cphd.models.part import InvalidKeyError, require_names
from cphd.numerics.arrays import Floats


def _limits(name: str, pair: Any) -> tuple[float, float]:
    is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
    if not is_pair or any(
        isinstance(end, bool) or not isinstance(end, int | float | np.number) for end in pair
    ):
        raise InvalidKeyError((name, f"must be [low, high], with -inf or inf for an open end, not {pair!r}"))
    low, high = pair
    if not low < high:
        raise InvalidKeyError((name, f"the upper bound ({high}) must be above the lower ({low})"))
    return float(low), float(high)


def _limits_by_column(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise ValueError(f"must be a table of [low, high] by column, as in {{ x = [0, inf] }}, not {value!r}")
    return {str(name): _limits(str(name), pair) for name, pair in value.items()}


BoundsTable = Annotated[dict[str, tuple[float, float]], PlainValidator(_limits_by_column)]


@dataclass(frozen=True, eq=False)
class StateBounds:
    """The box in which states lie."""

    columns: tuple[int, ...]  # those that have a bound
    low: Floats  # (d,)
    high: Floats  # (d,)

    def clip(self, states: Floats) -> Floats:
        """The nearest states (n, d) in the box. With no bounds, that is the same array."""
        if not self.columns:
            return states
        clipped = states.copy(order="K")
        self.enforce(clipped)
        return clipped

    def enforce(self, states: Floats) -> None:
        """`clip`, in place."""
        for column in self.columns:
            values = states[..., column, None]
            np.clip(values, self.low[column], self.high[column], out=values)


UNBOUNDED = StateBounds((), np.empty(0), np.empty(0))


def state_bounds(table: Mapping[str, tuple[float, float]] | None, columns: tuple[str, ...]) -> StateBounds:
    """From a motion's key `bounds`."""
    if not table:
        return UNBOUNDED
    require_names("bounds", table, columns)
    low, high = np.array([table.get(name, (-np.inf, np.inf)) for name in columns]).T
    bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    return StateBounds(tuple(bounded.tolist()), low, high)
