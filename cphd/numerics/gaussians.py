"""Gaussians carried through functions and conditioned on detections, many at a time."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from cphd.numerics.angles import wrap, wrapped
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import ONE, kernel, upto
from cphd.numerics.triangular import factorise, factors_of, new_factor, whiten

ArrayFunction = Callable[[Floats], Floats]
_NO_ANGLES = np.zeros(0)
# P - A'A is only known to this part of P. Adding it keeps a very vague prior from ending as a negative one.
_ROUNDING = 4e-15
# A difference's step: small beside the state's spread, yet large beside the rounding of its value.
_STEP_OF_SPREAD, _STEP_OF_VALUE, _LEAST_STEP = 1e-4, 1e-8, 1e-12


class Gaussian(NamedTuple):
    mean: Floats  # (d,)
    covariance: Floats  # (d, d)


class Gaussians(Protocol):
    """Any record that holds the moments of n Gaussians."""

    @property
    def means(self) -> Floats:
        """(n, d)"""

    @property
    def covariances(self) -> Floats:
        """(n, d, d)"""


class Moments(NamedTuple):
    """Gaussians, and nothing else."""

    means: Floats  # (n, d)
    covariances: Floats  # (n, d, d)


class Mixture(NamedTuple):
    """Weighted Gaussians."""

    weights: Floats  # (n,)
    means: Matrix  # (n, d)
    covariances: Matrices  # (n, d, d)


class SigmaPoints(NamedTuple):
    """A rule of the unscented transform, for a standard normal."""

    points: Floats  # (s, d)
    mean_weights: Floats  # (s,)
    spread_weights: Floats  # (s,)

    @classmethod
    def of(cls, rule: Any, dimensions: int) -> "SigmaPoints":
        """From one of filterpy's rules."""
        return cls(rule.sigma_points(np.zeros(dimensions), np.eye(dimensions)), rule.Wm, rule.Wc)


class TransformedMoments(NamedTuple):
    """The moments of y = f(x) + noise for n Gaussians x."""

    means: Matrix  # (n, m)
    covariances: Matrices  # (n, m, m)
    crosses: Matrices  # (n, m, d), the covariance of y with x


@kernel
def linear_moments(
    jacobians: Matrices, covariances: Matrices, which: Ints, noise: Matrix
) -> tuple[Floats, Floats]:
    """J P J' + noise and J P, for P = covariances[which[i]]; for every P if `which` is empty.

    jacobians is (n, m, d), or (1, m, d) to serve all.
    """
    count = len(which) if len(which) else len(covariances)
    _, size, width = jacobians.shape
    spreads, crosses = np.empty((count, size, size)), np.empty((count, size, width))
    columns, values = np.empty((size, width), np.uint64), np.empty((size, width))
    lengths = np.empty(size, np.uint64)
    for i in upto(count):
        if i < len(jacobians):  # most models' matrices are mostly zeros: list the rest, row by row
            for a in upto(size):
                length = 0
                for k in upto(width):
                    columns[a, length], values[a, length] = k, jacobians[i, a, k]
                    length += jacobians[i, a, k] != 0
                lengths[a] = length
        source = np.uint64(which[i]) if len(which) else i
        for a in upto(size):
            for b in upto(width):
                value = 0.0
                for k in upto(lengths[a]):
                    value += values[a, k] * covariances[source, columns[a, k], b]
                crosses[i, a, b] = value
            for b in upto(a + ONE):
                value = noise[a, b]
                for k in upto(lengths[b]):
                    value += values[b, k] * crosses[i, a, columns[b, k]]
                spreads[i, a, b] = spreads[i, b, a] = value
    return spreads, crosses


EVERY: Ints = np.zeros(0, np.int64)


@kernel
def through_matrix(
    matrix: Matrix, offset: Floats, noise: Matrix, means: Matrix, covariances: Matrices
) -> TransformedMoments:
    """The Kalman filter's moments of y = matrix x + offset + noise."""
    centres = np.empty((len(means), len(matrix)))
    for i in upto(len(means)):
        for a in upto(len(matrix)):
            value = offset[a]
            for b in upto(means.shape[1]):
                value += matrix[a, b] * means[i, b]
            centres[i, a] = value
    return TransformedMoments(
        centres,
        *linear_moments(matrix.reshape((1, *matrix.shape)), covariances, np.empty(0, np.int64), noise),
    )


def slopes(
    function: ArrayFunction,
    states: Floats,
    scales: Floats,
    columns: Sequence[int],
    periods: Floats = _NO_ANGLES,
    *,
    known: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Values (n, m) and Jacobians (n, m, d) by central differences, in one call of the function.

    Steps are a small part of `scales`, the spread of each state; only `columns` are varied. With the values
    `known`, differences are forward: less exact, and less than half the work.
    """
    (count, width), sides = states.shape, 2 if known is None else 1
    # Laid out column by column, so that every operation here and in most functions runs along the points.
    probes = np.empty((width, sides * len(columns) + sides - 1, count))
    probes[:] = states.T[:, None]
    for k, column in enumerate(columns):
        step = _STEP_OF_SPREAD * scales[:, column] + _STEP_OF_VALUE * np.abs(states[:, column]) + _LEAST_STEP
        probes[column, sides * k] += step
        if known is None:
            probes[column, 2 * k + 1] -= step
    values = function(probes.reshape(width, -1).T).T
    values = values.reshape(len(values), probes.shape[1], count)
    centres = values[:, -1].T.copy() if known is None else known
    jacobians = np.zeros((count, len(values), width))
    for k, column in enumerate(columns):
        low, at = (
            (values[:, 2 * k + 1], probes[column, 2 * k + 1])
            if known is None
            else (known.T, states[:, column])
        )
        rise = wrap((values[:, sides * k] - low).T, periods).T
        jacobians[:, :, column] = (rise / (probes[column, sides * k] - at)).T
    return centres, jacobians


def deviations_of(covariances: Floats) -> Floats:
    """Standard deviations (n, d)."""
    return np.sqrt(np.abs(np.einsum("nii->ni", covariances)))


def extended(
    function: ArrayFunction, means: Floats, covariances: Floats, noise: Floats, periods: Floats = _NO_ANGLES
) -> TransformedMoments:
    """The extended Kalman filter's moments."""
    centres, jacobians = slopes(function, means, deviations_of(covariances), range(means.shape[1]), periods)
    return TransformedMoments(centres, *linear_moments(jacobians, covariances, EVERY, noise))


@cache
def _sigma_points(dimensions: int) -> SigmaPoints:
    """The default rule. No weight is negative, so covariances stay valid."""
    from filterpy.kalman import MerweScaledSigmaPoints

    return SigmaPoints.of(MerweScaledSigmaPoints(dimensions, alpha=1.0, beta=2.0, kappa=0.0), dimensions)


def spread_points(unit: Floats, covariances: Floats) -> Floats:
    """Points (s, d) of a standard normal, as offsets (n, s, d) from the mean of each Gaussian."""
    return unit @ factors_of(covariances).transpose(0, 2, 1)


def unscented(
    function: ArrayFunction,
    means: Floats,
    covariances: Floats,
    noise: Floats,
    periods: Floats = _NO_ANGLES,
    rule: SigmaPoints | None = None,
) -> TransformedMoments:
    """The unscented Kalman filter's moments. Angles are averaged as offsets from the central point's."""
    count, width = means.shape
    unit, mean_weights, spread_weights = rule or _sigma_points(width)
    offsets = spread_points(unit, covariances)
    values = np.ascontiguousarray(function((means[:, None] + offsets).reshape(-1, width)))
    values = values.reshape(count, len(unit), len(noise))
    relative = wrap(values - values[:, :1], periods)
    shift = mean_weights @ relative
    relative -= shift[:, None]
    weighted = relative.transpose(0, 2, 1) * spread_weights
    spreads = weighted @ relative
    return TransformedMoments(
        values[:, 0] + shift, (spreads + spreads.transpose(0, 2, 1)) / 2 + noise, weighted @ offsets
    )


@kernel
def condition(
    means: Matrix,
    covariances: Matrices,
    image: TransformedMoments,
    points: Matrix,
    periods: Floats,
    sources: Ints,
    detections: Ints,
) -> tuple[Floats, Floats]:
    """The Kalman update of Gaussian sources[k] by points[detections[k]]; a detection of -1 copies it.

    With S = L L' and A = L^-1 cross:  m + A' L^-1 (z - expected),  P - A' A.
    Rows whose source is negative are left for the caller to fill.
    """
    (expected, innovations, crosses), (_, size, width) = image, image.crosses.shape
    new_means, new_covariances = np.empty((len(sources), width)), np.empty((len(sources), width, width))
    factor, residual, gain = new_factor(size), np.empty(size), np.empty((size, width))
    for k in upto(len(sources)):
        if sources[k] < 0:
            continue
        i, z = np.uint64(sources[k]), detections[k]
        for a in upto(width):
            new_means[k, a] = means[i, a]
            for b in upto(width):
                new_covariances[k, a, b] = covariances[i, a, b]
        if z < 0:
            continue
        factorise(innovations, i, factor)
        for c in upto(size):
            residual[c] = wrapped(points[z, c] - expected[i, c], periods[c])
        whiten(factor, residual)
        for c in upto(size):
            for a in upto(width):
                value = crosses[i, c, a]
                for b in upto(c):
                    value -= factor[c, b] * gain[b, a]
                gain[c, a] = value * factor[size, c]
            for a in upto(width):
                value = gain[c, a]
                new_means[k, a] += value * residual[c]
                for b in upto(width):
                    new_covariances[k, a, b] -= value * gain[c, b]
        for a in upto(width):
            new_covariances[k, a, a] += _ROUNDING * covariances[i, a, a]
    return new_means, new_covariances


@kernel
def collapse(groups: Ints, count: int, weights: Floats, means: Matrix, covariances: Matrices) -> Mixture:
    """The weight, mean and covariance of each group of Gaussians. Members of group -1 are left out.

    Members join in turn, with share s and offset e:  m <- m + s e,  P <- P + s (P_i - P + (1 - s) e e').
    """
    width = means.shape[1]
    totals, centres = np.zeros(count), np.zeros((count, width))
    spreads, offset = np.zeros((count, width, width)), np.empty(width)
    for i in upto(len(groups)):
        if groups[i] < 0 or weights[i] == 0:
            continue
        group = np.uint64(groups[i])
        share, rest = weights[i] / (totals[group] + weights[i]), totals[group] / (totals[group] + weights[i])
        totals[group] += weights[i]
        for a in upto(width):
            offset[a] = means[i, a] - centres[group, a]
            centres[group, a] = rest * centres[group, a] + share * means[i, a]
            for b in upto(a + ONE):
                own = covariances[i, a, b] + rest * offset[a] * offset[b]
                spreads[group, a, b] = spreads[group, b, a] = rest * spreads[group, a, b] + share * own
    return Mixture(totals, centres, spreads)
