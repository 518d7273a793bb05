"""Quasi-Monte Carlo integration: fixed, evenly spread points for averaging over a box or a Gaussian."""

import numpy as np

from cphd.numerics.arrays import Floats

_BOX_POINTS = 512  # good to about a thousandth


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
    factor = np.linalg.cholesky(points.T @ points / len(points))
    return np.linalg.solve(factor, points.T).T.copy()


def box_probabilities(means: Floats, factors: Floats, low: Floats, high: Floats) -> Floats:
    """That each N(means[i], L L') lies in the box, for lower-triangular L = factors[i], singular or not.

    Genz's method: each coordinate is integrated exactly, given draws of those before it. scipy's version
    takes one Gaussian at a time, and draws at random.
    """
    from scipy.special import ndtr, ndtri

    count, size = means.shape
    needs_draws = size > 1 and factors.any()
    uniforms = cube_points(_BOX_POINTS if needs_draws else 1, size)
    chances = np.ones((count, len(uniforms)))
    normals = np.zeros((count, len(uniforms), size))
    for a in range(size):
        # The law of coordinate a, given the draws so far.
        centres = means[:, a, None] + np.einsum("nsb,nb->ns", normals[..., :a], factors[:, a, :a])
        scale = np.maximum(factors[:, a, a, None], 1e-300)
        with np.errstate(over="ignore"):
            below = ndtr((low[a] - centres) / scale)
            above = ndtr((high[a] - centres) / scale)
        inside = above - below
        chances *= inside
        # A draw from that law within the box, by its inverse distribution function.
        quantiles = below + uniforms[:, a] * inside
        normals[..., a] = ndtri(quantiles.clip(1e-16, 1 - 1e-16))
    return chances.mean(axis=1)
