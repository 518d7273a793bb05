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
_WINDOW, _LEAST_WINDOW = 2.0, 0.01  # its covariance is the paths' times the first, plus the draws' times this


@kernel
def _whitened(covariance: Matrices, rows: Matrix) -> Floats:
    """L^-1 of each row (n, d), with L L' = covariance (1, d, d). Directions with no variance give 0."""
    factor, result = new_factor(rows.shape[1]), rows.copy()
    factorise(covariance, 0, factor)
    for row in result:
        whiten(factor, row)
    return result


@kernel
def _picked(centres: Matrix, points: Matrix, uniforms: Floats) -> Ints:
    """For each point (m, d), one of the centres (d, n), with chances exp(-distance^2 / 2)."""
    chosen, levels = np.empty(len(points), np.int64), np.empty(centres.shape[1])
    for k in range(len(points)):
        levels[:] = 0.0
        for a in upto(len(centres)):
            for i in upto(len(levels)):
                levels[i] += (points[k, a] - centres[a, i]) ** 2
        nearest, total = levels.min(), 0.0
        for i in upto(len(levels)):
            if levels[i] - nearest < _FURTHEST:
                total += np.exp((nearest - levels[i]) / 2)
            levels[i] = total
        chosen[k] = np.searchsorted(levels, total * (1 - uniforms[k]))
    return chosen


def step_back(
    earlier: Floats, moved: Floats, noise: Floats, effective: float, later: Floats, rng: Generator
) -> tuple[Ints, Floats]:
    """For each `later` state (m, d): a row of `earlier` (n, d), and a state drawn from that row's kernel.

    The rows are equally weighted, and worth `effective` independent ones. They go to `moved` (n, d), which
    has covariance P, and then get Gaussian `noise` Q. With kernels of covariance K = h^2 P about centres c,
    and u ~ N(0, K), v ~ N(0, Q):

        y = c + u + K (K + Q)^-1 (later - c - u - v)      the state before its noise
        x = earlier + B (y - moved)                       B regresses earlier on moved
    """
    mean, h2 = moved.mean(axis=0), squared_bandwidth(float(effective), moved.shape[1])
    offsets = moved - mean
    spread = offsets.T @ offsets / len(offsets)
    centres, kernels, total = np.sqrt(1 - h2) * offsets, h2 * spread, (h2 * spread + noise)[None]
    points = later - mean
    rows = _picked(_whitened(total, centres).T.copy(), _whitened(total, points), rng.random(len(later)))
    u, v = rng.standard_normal((2, *later.shape)) @ factors_of(np.array([kernels, noise])).transpose(0, 2, 1)
    before_noise = (
        centres[rows] + u + _whitened(total, points - centres[rows] - u - v) @ _whitened(total, kernels).T
    )
    slopes = _whitened(spread[None], offsets).T @ (earlier - earlier.mean(axis=0)) / len(offsets)
    return rows, earlier[rows] + _whitened(spread[None], before_noise - offsets[rows]) @ slopes


def window_about(later: Floats, drawn: Floats) -> Floats:
    """Chances that favour the `drawn` states near the `later` ones, since a rare jump leaves few there.

    They depend on the later state alone, so they do not change what it says about the earlier one.
    """
    mean, offsets = later.mean(axis=0), drawn - drawn.mean(axis=0)
    spread = _WINDOW * (later - mean).T @ (later - mean) / len(
        later
    ) + _LEAST_WINDOW * offsets.T @ offsets / len(drawn)
    distances = (_whitened(spread[None], drawn - mean) ** 2).sum(axis=1)
    chances = np.exp((distances.min() - distances) / 2)
    return chances / chances.sum()
