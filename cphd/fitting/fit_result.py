"""What a fit returns: the model, and a Wald interval for each parameter on its own coordinate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from cphd.fitting.parameters import Parameter
from cphd.models.model import Model

FURTHEST = math.log(1e4)  # from the start, in any coordinate: an estimate so far off has met its bound
_STANDARD_ERRORS = 1.96  # on either side, for an interval of 95%
_WIDEST_RATIO = 1.2**2  # of the ends of a determined parameter's interval
_WIDEST_MARGIN = math.log(2)  # of its coordinate; this is the test that bites for a probability near 1


@dataclass(frozen=True)
class Fit:
    """A model that was fitted to detections, or inferred from them.

    Attributes
    ----------
    model : Model
        The model with the estimates in it. It runs on either backend.
    parameters : pandas.DataFrame
        A row for each number that was fitted, in the units that it has in the model. The columns are:

        - ``parameter``: its dotted key, such as ``clutter.rate``. A covariance matrix keeps its shape, and is
          represented by its largest entry. A daughter's spread is the mean over the position's columns.
        - ``start``: its value before the fit.
        - ``estimate``: its value after it.
        - ``low``, ``high``: the ends of a 95% interval.
        - ``determined``: whether that interval is within about 20% of the estimate and, for a probability,
          within a factor of two of its odds. A parameter that has met a bound is never determined.
    log_likelihood : float
        The filter's natural log-likelihood of the detections under the fitted model. If a model was inferred
        from a sample of a large table, this is the likelihood of that sample.
    start_log_likelihood : float
        The same, under the model from which the fit started. Most fits maximise the likelihood of the tracks
        and not the filter's, so after a good start this can be the greater of the two.
    notes : tuple of str
        What was inferred, in plain sentences. It is empty if the model was given.
    """

    model: Model
    parameters: pd.DataFrame
    log_likelihood: float
    start_log_likelihood: float
    notes: tuple[str, ...] = ()


def parameter_table(
    parameters: Sequence[Parameter], coordinates: Mapping[str, float], errors: Mapping[str, float]
) -> pd.DataFrame:
    """`Fit.parameters`, from the estimated coordinates and their standard errors."""
    rows = []
    for parameter in parameters:
        coordinate = coordinates[parameter.key]
        margin = _STANDARD_ERRORS * errors[parameter.key]
        low = parameter.value(coordinate - margin)
        high = parameter.value(coordinate + margin)
        is_narrow = high <= _WIDEST_RATIO * low and margin <= _WIDEST_MARGIN
        is_at_bound = abs(coordinate - parameter.start_coordinate) > 0.99 * FURTHEST
        is_determined = bool(is_narrow and not is_at_bound)
        rows.append((parameter.key, parameter.start, parameter.value(coordinate), low, high, is_determined))
    return pd.DataFrame(rows, columns=["parameter", "start", "estimate", "low", "high", "determined"])
