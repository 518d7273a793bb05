"""Evenly spread, fixed points for averaging over a box or a Gaussian without randomness."""

import numpy as np

from cphd.numerics.arrays import Floats


def cube_points(count: int, dimensions: int) -> Floats:
    """Points (count, dimensions) of the unit cube: the additive recurrence of the generalised golden ratio.

    scipy.stats.qmc would do, but importing it takes longer than most runs.
    """
    ratio = 2.0
    for _ in range(60):  # the root of r^(d+1) = r + 1
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return np.asarray((0.5 + np.outer(np.arange(count), steps)) % 1, dtype=float)


def normal_points(pairs: int, dimensions: int) -> Floats:
    """Points (2 pairs, dimensions) whose mean is exactly 0 and whose covariance is exactly I."""
    from scipy.special import ndtri

    half = ndtri(cube_points(pairs + 1, dimensions)[1:])
    points = np.concatenate([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T.copy()
