"""Wrapping of angles, column by column. A period of 0 marks a column that is no angle."""

import math

import numpy as np

from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import inlined


def wrap(values: Floats, periods: Floats) -> Floats:
    """Values (..., m) with each angle brought within half a period of zero."""
    angles = np.flatnonzero(periods)
    if len(angles):
        values = values.copy(order="K")
        for column in angles:
            values[..., column] -= periods[column] * np.rint(values[..., column] / periods[column])
    return values


@inlined
def wrapped(value: float, period: float) -> float:
    """`wrap` for one number inside a kernel."""
    return value - period * math.floor(value / period + 0.5) if period > 0 else value
