"""Pruning the components at whose sigma points a user's function fails. They must be negligible."""

from collections.abc import Callable

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.numerics.records import take_rows
from cphd.recursion.failures import NEGLIGIBLE, VANISHING, Value, where_defined
from gm_cphd.records import Prediction


def pruning_failures(step: Callable[[Prediction], Value], components: Prediction) -> tuple[Prediction, Value]:
    """The components that the step can take, and its result for them. The rest must be negligible."""
    is_defined, result = where_defined(step, components)
    if is_defined.all():
        return components, result

    failed = take_rows(components, ~is_defined)
    # A birth or a whole transition is light, yet to prune it at every scan would change the model.
    is_birth = failed.ancestors < 0
    matters = is_birth | (failed.weights > NEGLIGIBLE)
    if failed.weights.sum() > max(NEGLIGIBLE * components.weights.sum(), VANISHING):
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
            "valid for every state, or lower gm.split to keep components narrow"
        ) from error.__cause__
