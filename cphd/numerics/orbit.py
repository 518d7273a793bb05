"""Two-body motion with the J2 term, integrated by fourth-order Runge-Kutta."""

import math

import numpy as np

from cphd.numerics.arrays import Floats, Matrix
from cphd.numerics.kernel import kernel, upto

_SUBSTEP = 0.004  # radians of a circular orbit: millimetres of error per low orbit
# Each Runge-Kutta stage: its slope's weight in sixths, and the part of a substep at which the next is taken.
_STAGES = ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0))


@kernel
def _derivative(states: Matrix, mu: float, j2_radius2: float, out: Matrix) -> None:
    """Write the velocities and accelerations of states (6, n) into `out`.

    a = -mu r / |r|^3 (1 + 3/2 J2 (R/|r|)^2 (c - 5 z^2/|r|^2)), with c = 1 for x and y, 3 for z
    """
    for k in upto(states.shape[1]):
        x = states[0, k]
        y = states[1, k]
        z = states[2, k]
        inverse_square = 1 / (x * x + y * y + z * z)
        central = -mu * inverse_square * math.sqrt(inverse_square)
        oblate = 1.5 * j2_radius2 * inverse_square
        polar = 5 * z * z * inverse_square
        equatorial = central * (1 + oblate * (1 - polar))
        axial = central * (1 + oblate * (3 - polar))
        out[3, k] = equatorial * x
        out[4, k] = equatorial * y
        out[5, k] = axial * z
    for axis in range(3):
        for k in upto(states.shape[1]):
            out[axis, k] = states[3 + axis, k]


@kernel
def propagate(states: Matrix, duration: float, mu: float, j2: float, radius: float) -> Floats:
    """States (6, n) in an inertial frame whose z is the polar axis, after `duration`."""
    # The fastest orbit that clears the surface sets the substep, so the map is smooth in the state.
    substeps = max(1, math.ceil(abs(duration) * math.sqrt(mu / radius**3) / _SUBSTEP))
    h = duration / substeps
    result = states.copy()
    trial = states.copy()  # where the next slope is taken
    slope = np.empty(states.shape)
    # The same memory with one axis, so that each update is a single loop.
    flat_result = result.ravel()
    flat_trial = trial.ravel()
    flat_slope = slope.ravel()
    weighted_slopes = np.empty(states.size)
    for _ in range(substeps):
        for stage, (weight, advance) in enumerate(_STAGES):
            _derivative(trial, mu, j2 * radius**2, slope)
            for i in upto(states.size):
                so_far = weighted_slopes[i] if stage > 0 else 0.0
                weighted_slopes[i] = weight * flat_slope[i] + so_far
                flat_trial[i] = flat_result[i] + advance * h * flat_slope[i]
        for i in upto(states.size):
            advanced = flat_result[i] + h / 6 * weighted_slopes[i]
            flat_result[i] = advanced
            flat_trial[i] = advanced
    return result
