"""Gaussians carried through functions and conditioned on detections, many at a time."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cphd.numerics.angles import wrap, wrapped
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.kernel import kernel
from cphd.numerics.triangular import factorise, factors_of, whiten

ArrayFunction = Callable[[Floats], Floats]
_NO_ANGLES = np.zeros(0)


class Image(NamedTuple):
    """The moments of y = f(x) + noise for n Gaussians x."""

    means: Floats  # (n, m)
    covariances: Floats  # (n, m, m)
    crosses: Floats  # (n, m, d), the covariance of y with x


@kernel
def linear_moments(
    jacobians: Floats, covariances: Floats, which: Ints, noise: Floats
) -> tuple[Floats, Floats]:
    """J P J' + noise and J P, for P = covariances[which[i]]; for every P if `which` is empty.

    jacobians is (n, m, d), or (1, m, d) to serve all.
    """
    count = len(which) if len(which) else len(covariances)
    _, size, width = jacobians.shape
    spreads, crosses = np.empty((count, size, size)), np.zeros((count, size, width))
    for i in range(count):
        own, source = min(i, len(jacobians) - 1), which[i] if len(which) else i
        for a in range(size):
            for k in range(width):
                slope = jacobians[own, a, k]
                if slope != 0:  # most models' matrices are mostly zeros
                    for b in range(width):
                        crosses[i, a, b] += slope * covariances[source, k, b]
            for b in range(a + 1):
                value = noise[a, b]
                for k in range(width):
                    value += crosses[i, a, k] * jacobians[own, b, k]
                spreads[i, a, b] = spreads[i, b, a] = value
    return spreads, crosses


EVERY: Ints = np.zeros(0, np.int64)


def through_matrix(centres: Floats, matrix: Floats, covariances: Floats, noise: Floats) -> Image:
    """The Kalman filter's moments, for a function whose values at the means are `centres`."""
    return Image(centres, *linear_moments(matrix[None], covariances, EVERY, noise))


def slopes(
    function: ArrayFunction,
    states: Floats,
    scales: Floats,
    columns: Sequence[int],
    periods: Floats = _NO_ANGLES,
) -> tuple[Floats, Floats]:
    """Values (n, m) and Jacobians (n, m, d) by central differences, in one call of the function.

    Steps are a small part of `scales`, the spread of each state; only `columns` are varied.
    """
    count, width = states.shape
    steps = 1e-4 * scales + 1e-8 * np.abs(states) + 1e-12
    probes = np.tile(states, (2 * len(columns) + 1, 1, 1))
    for k, column in enumerate(columns):
        probes[2 * k + 1, :, column] += steps[:, column]
        probes[2 * k + 2, :, column] -= steps[:, column]
    values = function(probes.reshape(-1, width))
    values = values.reshape(len(probes), count, values.shape[1])
    jacobians = np.zeros((count, values.shape[2], width))
    for k, column in enumerate(columns):
        run = probes[2 * k + 1, :, column] - probes[2 * k + 2, :, column]
        jacobians[:, :, column] = wrap(values[2 * k + 1] - values[2 * k + 2], periods) / run[:, None]
    return values[0].copy(), jacobians


def deviations_of(covariances: Floats) -> Floats:
    """Standard deviations (n, d)."""
    return np.sqrt(np.abs(np.einsum("nii->ni", covariances)))


def extended(
    function: ArrayFunction, means: Floats, covariances: Floats, noise: Floats, periods: Floats = _NO_ANGLES
) -> Image:
    """The extended Kalman filter's moments."""
    centres, jacobians = slopes(function, means, deviations_of(covariances), range(means.shape[1]), periods)
    return Image(centres, *linear_moments(jacobians, covariances, EVERY, noise))


@cache
def _sigma_points(dimensions: int) -> tuple[Floats, Floats, Floats]:
    """Unit sigma points and their weights. None is negative, so covariances stay valid."""
    from filterpy.kalman import MerweScaledSigmaPoints

    rule = MerweScaledSigmaPoints(dimensions, alpha=1.0, beta=2.0, kappa=0.0)
    return rule.sigma_points(np.zeros(dimensions), np.eye(dimensions)), rule.Wm, rule.Wc


def spread_points(unit: Floats, covariances: Floats) -> Floats:
    """Points (s, d) of a standard normal, as offsets (n, s, d) from the mean of each Gaussian."""
    return unit @ factors_of(covariances).transpose(0, 2, 1)


def unscented(
    function: ArrayFunction, means: Floats, covariances: Floats, noise: Floats, periods: Floats = _NO_ANGLES
) -> Image:
    """The unscented Kalman filter's moments. Angles are averaged as offsets from the central point's."""
    count, width = means.shape
    unit, mean_weights, spread_weights = _sigma_points(width)
    offsets = spread_points(unit, covariances)
    values = function((means[:, None] + offsets).reshape(-1, width)).reshape(count, len(unit), len(noise))
    relative = wrap(values - values[:, :1], periods)
    shift = mean_weights @ relative
    relative -= shift[:, None]
    weighted = relative.transpose(0, 2, 1) * spread_weights
    spreads = weighted @ relative
    return Image(values[:, 0] + shift, (spreads + spreads.transpose(0, 2, 1)) / 2 + noise, weighted @ offsets)


@kernel
def condition(
    means: Floats,
    covariances: Floats,
    expected: Floats,
    innovations: Floats,
    crosses: Floats,
    points: Floats,
    periods: Floats,
    sources: Ints,
    detections: Ints,
) -> tuple[Floats, Floats]:
    """The Kalman update of Gaussian sources[k] by points[detections[k]]; a detection of -1 copies it.

    With S = L L' and A = L^-1 cross:  m + A' L^-1 (z - expected),  P - A' A.
    Rows whose source is negative are left for the caller to fill.
    """
    size, width = crosses.shape[1:]
    new_means, new_covariances = np.empty((len(sources), width)), np.empty((len(sources), width, width))
    factor, vector, gain = np.zeros((size, size)), np.empty(size), np.empty((width, size))
    for k in range(len(sources)):
        i, z = sources[k], detections[k]
        if i < 0:
            continue
        used = size if z >= 0 else 0
        if used:
            factorise(innovations, i, factor)
            for a in range(width):
                for b in range(size):
                    vector[b] = crosses[i, b, a]
                whiten(factor, vector)
                for b in range(size):
                    gain[a, b] = vector[b]
            for b in range(size):
                vector[b] = wrapped(points[z, b] - expected[i, b], periods[b])
            whiten(factor, vector)
        for a in range(width):
            value = means[i, a]
            for c in range(used):
                value += gain[a, c] * vector[c]
            new_means[k, a] = value
            for b in range(a + 1):
                value = covariances[i, a, b]
                for c in range(used):
                    value -= gain[a, c] * gain[b, c]
                new_covariances[k, a, b] = new_covariances[k, b, a] = value
    return new_means, new_covariances


@kernel
def collapse(
    groups: Ints, count: int, weights: Floats, means: Floats, covariances: Floats
) -> tuple[Floats, Floats, Floats]:
    """The weight, mean and covariance of each group of Gaussians; of points, if `covariances` is empty.

    The covariance includes the spread of the means. Members of group -1 are left out.
    """
    width = means.shape[1]
    totals, centres = np.zeros(count), np.zeros((count, width))
    spreads, offset = np.zeros((count, width, width)), np.empty(width)
    for i in range(len(groups)):
        if groups[i] >= 0:
            totals[groups[i]] += weights[i]
    for i in range(len(groups)):
        group = groups[i]
        if group >= 0 and weights[i] > 0:
            share = weights[i] / totals[group]
            for a in range(width):
                centres[group, a] += share * means[i, a]
    for i in range(len(groups)):
        group = groups[i]
        if group >= 0 and weights[i] > 0:
            share = weights[i] / totals[group]
            for a in range(width):
                offset[a] = means[i, a] - centres[group, a]
                for b in range(a + 1):
                    own = covariances[i, a, b] if len(covariances) else 0.0
                    spreads[group, a, b] += share * (own + offset[a] * offset[b])
    for group in range(count):
        for a in range(width if totals[group] > 0 else 0):
            for b in range(a):
                spreads[group, b, a] = spreads[group, a, b]
    return totals, centres, spreads
