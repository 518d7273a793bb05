"""Finding, by bisection, the Gaussians at whose sigma points a user's function fails.

Sigma points are the filter's own, and those of a wide Gaussian can lie where no target ever goes: far from an
attractor, say, where an integrator overflows.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.numerics.arrays import Bools
from cphd.numerics.gaussians import Gaussians, TransformedMoments
from cphd.numerics.records import Table, take_rows

Value = TypeVar("Value")

NEGLIGIBLE = 0.01  # of one target, and of the whole intensity: no more weight may be dropped
VANISHING = 1e-6  # of one target: so little may go even if it is the whole intensity, as when all have died
_LARGEST_VARIANCE = 1e150  # a product of two must be finite


def where_defined(step: Callable[[Table], Value], states: Table) -> tuple[Bools, Value]:
    """Which rows of the states the step can take, and its result for those."""
    with np.errstate(all="ignore"):
        try:
            return np.ones(len(states[0]), bool), step(states)
        except FunctionFailedError:
            is_defined = _bisect(step, states)
        return is_defined, step(take_rows(states, is_defined))


def _bisect(step: Callable[[Table], object], states: Table) -> Bools:
    """Which rows the step can take, given that it cannot take them all."""
    count = len(states[0])
    is_defined = np.full(count, count > 1)
    if count > 1:
        for half in (slice(count // 2), slice(count // 2, count)):
            try:
                step(take_rows(states, half))
            except FunctionFailedError:
                is_defined[half] = _bisect(step, take_rows(states, half))
    return is_defined


def require_bounded(key: str, moments: TransformedMoments, states: Gaussians) -> TransformedMoments:
    """The moments that the function of this table gave the states, unless they are about to overflow."""
    if not moments.covariances.max(initial=0.0) < _LARGEST_VARIANCE:  # NaN fails too
        row = moments.covariances.max(axis=(1, 2)).argmax()
        raise FunctionFailedError(f"{key}: the function overflows near {states.means[row].tolist()}")
    return moments
