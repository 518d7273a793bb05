"""What a fit returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from cphd.fitting.parameters import Parameter
from cphd.models.model import Model
from cphd.numerics.arrays import Floats

FURTHEST = math.log(1e4)  # from the start: a search that gets so far has met its bound


@dataclass(frozen=True)
class Fit:
    """A fitted model. `parameters` has the columns parameter, start, estimate, low, high and determined.

    low and high bound a 95% interval. A parameter is determined if that is within about 20% of its
    estimate, and for a probability, within a factor of two of its odds. One at a bound never is. `notes` say
    in plain words what was inferred.
    """

    model: Model
    parameters: pd.DataFrame
    log_likelihood: float
    start_log_likelihood: float
    notes: tuple[str, ...] = ()


def table_of(parameters: Sequence[Parameter], point: Floats, errors: Floats) -> pd.DataFrame:
    rows = []
    for parameter, coordinate, error in zip(parameters, point, errors, strict=True):
        low, estimate, high = map(
            parameter.value, (coordinate - 1.96 * error, coordinate, coordinate + 1.96 * error)
        )
        bound = abs(coordinate - parameter.coordinate(parameter.start)) > 0.99 * FURTHEST
        determined = high <= 1.2**2 * low and 1.96 * error <= math.log(2) and not bound
        rows.append((parameter.key, parameter.start, estimate, low, high, bool(determined)))
    return pd.DataFrame(rows, columns=["parameter", "start", "estimate", "low", "high", "determined"])
