"""Finding, by bisection, the components at whose sigma points a user's function fails.

Sigma points are the filter's own, and those of a light, wide component can lie where no target ever goes: far
from an attractor, say, where an integrator overflows. Such a component is pruned. Any other is an error.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.numerics.arrays import Bools
from cphd.numerics.gaussians import TransformedMoments
from cphd.numerics.records import take_rows
from gm_cphd.records import Prediction

Value = TypeVar("Value")

_NEGLIGIBLE = 0.01  # of one target, and of all the components' weight
_LARGEST_VARIANCE = 1e150  # a product of two must be finite


def where_defined(step: Callable[[Prediction], Value], components: Prediction) -> tuple[Bools, Value]:
    """Which components the step can take, and its result for those."""
    with np.errstate(all="ignore"):
        try:
            return np.ones(len(components.weights), bool), step(components)
        except FunctionFailedError:
            is_defined = _bisect(step, components)
        return is_defined, step(take_rows(components, is_defined))


def _bisect(step: Callable[[Prediction], object], components: Prediction) -> Bools:
    """Which components the step can take, given that it cannot take them all."""
    count = len(components.weights)
    is_defined = np.full(count, count > 1)
    if count > 1:
        for half in (slice(count // 2), slice(count // 2, count)):
            try:
                step(take_rows(components, half))
            except FunctionFailedError:
                is_defined[half] = _bisect(step, take_rows(components, half))
    return is_defined


def pruning_failures(step: Callable[[Prediction], Value], components: Prediction) -> tuple[Prediction, Value]:
    """The components that the step can take, and its result for them. The rest must be negligible."""
    is_defined, result = where_defined(step, components)
    if is_defined.all():
        return components, result

    failed = take_rows(components, ~is_defined)
    # A birth or a whole transition is light, yet to prune it at every scan would change the model.
    is_birth = failed.ancestors < 0
    matters = is_birth | (failed.weights > _NEGLIGIBLE)
    if failed.weights.sum() > _NEGLIGIBLE * components.weights.sum():
        matters[failed.weights.argmax()] = True
    if matters.any():
        _report(step, take_rows(failed, np.flatnonzero(matters)[:1]))
    return take_rows(components, is_defined), result


def _report(step: Callable[[Prediction], object], component: Prediction) -> None:
    """Raise the step's error for this one component, saying where the state came from."""
    try:
        with np.errstate(all="ignore"):
            step(component)
    except FunctionFailedError as error:
        raise FunctionFailedError(
            f"{str(error).rstrip('.')}. The filter made that state, from a Gaussian component of weight "
            f"{component.weights[0]:.2g}, so no target need be there. If the function is right, make it "
            "finite for every state, or lower gm.split to keep components narrow"
        ) from error.__cause__


def require_bounded(key: str, moments: TransformedMoments, components: Prediction) -> TransformedMoments:
    """The moments that the function of this table gave the components, unless they are about to overflow."""
    if not moments.covariances.max(initial=0.0) < _LARGEST_VARIANCE:  # NaN fails too
        row = moments.covariances.max(axis=(1, 2)).argmax()
        raise FunctionFailedError(f"{key}: the function overflows near {components.means[row].tolist()}")
    return moments
