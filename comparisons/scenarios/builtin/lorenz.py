"""The function of lorenz.toml: the system of Lorenz (1963)."""

import numpy as np
from numpy.typing import NDArray

States = NDArray[np.float64]  # (n, 3)

SIGMA = 10.0
RHO = 28.0
BETA = 8 / 3


def convection(states: States) -> States:
    x, y, z = states.T
    return np.column_stack([SIGMA * (y - x), x * (RHO - z) - y, x * y - BETA * z])
