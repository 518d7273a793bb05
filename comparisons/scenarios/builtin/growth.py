"""The functions of growth.toml: the nonstationary growth model of Gordon, Salmond and Smith (1993)."""

import numpy as np
from numpy.typing import NDArray

States = NDArray[np.float64]  # (n, 1)


def grow(states: States, dt: float, time: float) -> States:
    """x_k from x_(k-1). The time is that of the given states, k - 1."""
    return states / 2 + 25 * states / (1 + states**2) + 8 * np.cos(1.2 * time)


def square(states: States) -> States:
    """The sensor cannot tell x from -x."""
    return states**2 / 20
