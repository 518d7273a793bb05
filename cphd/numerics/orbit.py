"""Two-body motion with the J2 term, integrated by fourth-order Runge-Kutta."""

import math

import numpy as np

from cphd.numerics.arrays import Floats, Matrix
from cphd.numerics.kernel import kernel, upto

_SUBSTEP = 0.004  # radians of a circular orbit: millimetres of error per low orbit


@kernel
def _derivative(states: Matrix, mu: float, j2_radius2: float, out: Matrix) -> None:
    # a = -mu r / |r|^3 (1 + 3/2 J2 (R/|r|)^2 (c - 5 z^2/|r|^2)), with c = 1 for x and y, 3 for z
    for k in upto(states.shape[1]):
        x, y, z = states[0, k], states[1, k], states[2, k]
        inverse2 = 1 / (x * x + y * y + z * z)
        central = -mu * inverse2 * math.sqrt(inverse2)
        oblate, polar = 1.5 * j2_radius2 * inverse2, 5 * z * z * inverse2
        level = central * (1 + oblate * (1 - polar))
        out[3, k], out[4, k], out[5, k] = level * x, level * y, central * (1 + oblate * (3 - polar)) * z
    for axis in range(3):
        for k in upto(states.shape[1]):
            out[axis, k] = states[3 + axis, k]


@kernel
def propagate(states: Matrix, duration: float, mu: float, j2: float, radius: float) -> Floats:
    """States (6, n) in an inertial frame whose z is the polar axis, after `duration`."""
    # The fastest orbit that clears the surface sets the substep, so the map is smooth in the state.
    count = max(1, math.ceil(abs(duration) * math.sqrt(mu / radius**3) / _SUBSTEP))
    h = duration / count
    result = states.copy()
    slope, total, trial = np.empty(states.shape), np.empty(states.shape), states.copy()
    flat, slopes, totals, trials = result.ravel(), slope.ravel(), total.ravel(), trial.ravel()
    for _ in range(count):
        for stage, (share, reach) in enumerate(((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0))):
            _derivative(trial, mu, j2 * radius**2, slope)
            for i in upto(len(flat)):
                totals[i] = share * slopes[i] + (totals[i] if stage else 0.0)
                trials[i] = flat[i] + reach * h * slopes[i]
        for i in upto(len(flat)):
            flat[i] = trials[i] = flat[i] + h / 6 * totals[i]
    return result
