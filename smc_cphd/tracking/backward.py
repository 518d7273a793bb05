"""One step of backward simulation: where paths that are now here were a scan earlier.

The usual weights need the density of a transition, which process noise of low rank or a sampler does not
have. So the earlier particles become kernels that keep their mean and covariance, as in the filter's
regularisation. That is exact for a linear Gaussian model at any bandwidth, and for any model as the bandwidth
shrinks.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import kernel, upto
from cphd.numerics.triangular import factorise, factors_of, new_factor, whiten
from cphd.recursion.protocol import Generator
from smc_cphd.prediction import squared_bandwidth

_FURTHEST = 25.0  # a squared distance so much above the nearest has under 1e-5 of its chance
# The covariance of `window_about` is the paths' times the first of these, plus the draws' times the second.
_WINDOW = 2.0
_LEAST_WINDOW = 0.01


@kernel
def _whitened(covariance: Matrices, rows: Matrix) -> Floats:
    """L^-1 of each row (n, d), with L L' = covariance (1, d, d). Directions with no variance give 0."""
    factor = new_factor(rows.shape[1])
    result = rows.copy()
    factorise(covariance, 0, factor)
    for row in result:
        whiten(factor, row)
    return result


@kernel
def _picked(centres: Matrix, points: Matrix, uniforms: Floats) -> Ints:
    """For each point (m, d), one of the centres (d, n), with chances exp(-distance^2 / 2)."""
    chosen = np.empty(len(points), np.int64)
    distances = np.empty(centres.shape[1])  # squared
    cumulative = np.empty(centres.shape[1])
    for k in range(len(points)):
        distances[:] = 0.0
        for a in upto(len(centres)):
            for i in upto(len(distances)):
                distances[i] += (points[k, a] - centres[a, i]) ** 2
        nearest = distances.min()
        total = 0.0
        for i in upto(len(distances)):
            if distances[i] - nearest < _FURTHEST:
                total += np.exp((nearest - distances[i]) / 2)
            cumulative[i] = total
        chosen[k] = np.searchsorted(cumulative, total * (1 - uniforms[k]))
    return chosen


def step_back(
    earlier: Floats, propagated: Floats, noise: Floats, effective: float, later: Floats, rng: Generator
) -> tuple[Ints, Floats]:
    """For each `later` state (m, d): a row of `earlier` (n, d), and a state drawn from that row's kernel.

    The rows are equally weighted, and worth `effective` independent ones. They go to `propagated` (n, d),
    which has covariance P, and then get Gaussian `noise` Q. With kernels of covariance K = h^2 P about
    centres c, and u ~ N(0, K), v ~ N(0, Q):

        y = c + u + K (K + Q)^-1 (later - c - u - v)      the state before its noise
        x = earlier + B (y - propagated)                  B regresses earlier on propagated
    """
    mean = propagated.mean(axis=0)
    offsets = propagated - mean
    spread = offsets.T @ offsets / len(offsets)  # P
    h2 = squared_bandwidth(float(effective), propagated.shape[1])
    centres = np.sqrt(1 - h2) * offsets  # c, about the mean
    kernel_covariance = h2 * spread  # K
    total = (kernel_covariance + noise)[None]  # K + Q

    # Choose each path's kernel, by the density of its later state.
    points = later - mean
    uniforms = rng.random(len(later))
    rows = _picked(_whitened(total, centres).T.copy(), _whitened(total, points), uniforms)

    # Draw y from that kernel, given the later state.
    factors = factors_of(np.array([kernel_covariance, noise]))
    u, v = rng.standard_normal((2, *later.shape)) @ factors.transpose(0, 2, 1)
    residuals = points - centres[rows] - u - v
    correction = _whitened(total, residuals) @ _whitened(total, kernel_covariance).T
    before_noise = centres[rows] + u + correction

    # Carry y back to x, in coordinates in which P is the identity.
    slopes = _whitened(spread[None], offsets).T @ (earlier - earlier.mean(axis=0)) / len(offsets)
    displacements = _whitened(spread[None], before_noise - offsets[rows]) @ slopes
    return rows, earlier[rows] + displacements


def window_about(later: Floats, drawn: Floats) -> Floats:
    """Chances that favour the `drawn` states near the `later` ones, since a rare jump leaves few there.

    They depend on the later state alone, so they do not change what it says about the earlier one.
    """
    mean = later.mean(axis=0)
    later_offsets = later - mean
    drawn_offsets = drawn - drawn.mean(axis=0)
    from_paths = _WINDOW * later_offsets.T @ later_offsets / len(later)
    from_draws = _LEAST_WINDOW * drawn_offsets.T @ drawn_offsets / len(drawn)
    spread = from_paths + from_draws
    distances = (_whitened(spread[None], drawn - mean) ** 2).sum(axis=1)
    chances = np.exp((distances.min() - distances) / 2)
    return chances / chances.sum()
