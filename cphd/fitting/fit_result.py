"""What a fit returns: the model, and a Wald interval for each parameter on its own coordinate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from cphd.fitting.parameters import Parameter
from cphd.models.model import Model

FURTHEST = math.log(1e4)  # from the start, in any coordinate: an estimate so far off has met its bound
STANDARD_ERRORS = 1.96  # on either side, for an interval of 95%
WIDEST_RATIO = 1.2**2  # of the ends of a determined parameter's interval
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
        - ``start``: its value in the model that was given or, if none was, in the first guess.
        - ``estimate``: its value after the fit. If inference finds no targets, the model's births and initial
          targets are set to 0 and its spawning is removed, whatever their rows say.
        - ``low``, ``high``: the ends of a 95% interval.
        - ``determined``: whether that interval is within about 20% of the estimate and, for a probability,
          within a factor of two of its odds. A noise level that heads for 0 is never determined, nor is a
          parameter that has moved ten thousand times from its start. A bias is also determined if it is
          known to half of its sensor's noise.
    log_likelihood : float
        The filter's natural log-likelihood of the detections under the estimates. If a model was inferred
        from a sample of a large table, or from the largest of several groups, it is that part's alone.
    start_log_likelihood : float
        The same, under the model from which the fit started. Most fits maximise the likelihood of the tracks
        and not the filter's, so after a good start this can be the greater of the two.
    notes : tuple of str
        What was inferred, in plain sentences: the scene; the motion, the sensor, the splitting and the
        undetermined parameters, or else that there are no targets; and the number of groups, if there are
        several. It is empty if the model was given.
    group_models : dict
        If a model was inferred for several groups: those that it fits clearly worse, or whose scans have
        other intervals, by their keys in `Groups.results`, each with a better model.
        Pass this to `Filter.run_groups` as `models`.
    """

    model: Model
    parameters: pd.DataFrame
    log_likelihood: float
    start_log_likelihood: float
    notes: tuple[str, ...] = ()
    group_models: Mapping[Any, Model] = field(default_factory=dict)


class EstimateRow(NamedTuple):
    """One row of `Fit.parameters`."""

    parameter: str
    start: float
    estimate: float
    low: float
    high: float
    determined: bool


def parameter_table(
    parameters: Sequence[Parameter], coordinates: Mapping[str, float], errors: Mapping[str, float]
) -> pd.DataFrame:
    """`Fit.parameters`, from the estimated coordinates and their standard errors."""
    rows = []
    for parameter in parameters:
        coordinate = coordinates[parameter.key]
        margin = STANDARD_ERRORS * errors[parameter.key]
        low = parameter.value(coordinate - margin)
        high = parameter.value(coordinate + margin)
        is_narrow = high <= WIDEST_RATIO * low and margin <= _WIDEST_MARGIN
        is_at_bound = abs(coordinate - parameter.start_coordinate) > 0.99 * FURTHEST
        is_determined = bool(is_narrow and not is_at_bound)
        rows.append(
            EstimateRow(parameter.key, parameter.start, parameter.value(coordinate), low, high, is_determined)
        )
    return pd.DataFrame(rows, columns=list(EstimateRow._fields))
