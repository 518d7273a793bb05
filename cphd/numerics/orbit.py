"""Two-body motion with the J2 term, integrated by fourth-order Runge-Kutta."""

import math

import numpy as np

from cphd.numerics.arrays import Floats, Matrix
from cphd.numerics.kernel import kernel

_SUBSTEP = 0.004  # radians of a circular orbit: millimetres of error per low orbit


@kernel
def _derivative(state: Floats, mu: float, j2_radius2: float, out: Floats) -> None:
    # a = -mu r / |r|^3 (1 + 3/2 J2 (R/|r|)^2 (c - 5 z^2/|r|^2)), with c = 1 for x and y, 3 for z
    r2 = state[0] ** 2 + state[1] ** 2 + state[2] ** 2
    central = -mu / (r2 * math.sqrt(r2))
    oblate = 1.5 * j2_radius2 / r2
    polar = 5 * state[2] ** 2 / r2
    for axis in range(3):
        out[axis] = state[3 + axis]
        out[3 + axis] = central * state[axis] * (1 + oblate * ((3 if axis == 2 else 1) - polar))


@kernel
def propagate(states: Matrix, duration: float, mu: float, j2: float, radius: float) -> Floats:
    """States (n, 6) in an inertial frame whose z is the polar axis, after `duration`."""
    # The fastest orbit that clears the surface sets the substep, so the map is smooth in the state.
    count = max(1, math.ceil(abs(duration) * math.sqrt(mu / radius**3) / _SUBSTEP))
    h = duration / count
    result = states.copy()
    slope, total, trial = np.empty(6), np.empty(6), np.empty(6)
    for row in range(len(result)):
        state = result[row]
        for _ in range(count):
            for i in range(6):
                trial[i] = state[i]
                total[i] = 0.0
            for share, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
                _derivative(trial, mu, j2 * radius**2, slope)
                for i in range(6):
                    total[i] += share * slope[i]
                    trial[i] = state[i] + reach * h * slope[i]
            for i in range(6):
                state[i] += h / 6 * total[i]
    return result
