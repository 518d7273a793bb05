"""The steps of the linear, extended and unscented Kalman filters, for many Gaussians at a time.

Each filter gives the moments of a function of the state. `condition` is the update that they share, and
`collapse` merges Gaussians by moment matching.
"""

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
_STEP_OF_SPREAD = 1e-4
_STEP_OF_VALUE = 1e-8
_LEAST_STEP = 1e-12


class Gaussian(NamedTuple):
    """The moments of one Gaussian."""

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
    spreads = np.empty((count, size, size))
    crosses = np.empty((count, size, width))
    # Most models' Jacobians are mostly zeros. Row a has lengths[a] other entries: `values`, in `columns`.
    columns = np.empty((size, width), np.uint64)
    values = np.empty((size, width))
    lengths = np.empty(size, np.uint64)
    for i in upto(count):
        if i < len(jacobians):  # a shared Jacobian is listed only once
            for a in upto(size):
                length = 0
                for k in upto(width):
                    columns[a, length] = k
                    values[a, length] = jacobians[i, a, k]
                    length += jacobians[i, a, k] != 0  # the next entry overwrites a zero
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


EVERY: Ints = np.zeros(0, np.int64)  # as `which` in `linear_moments`: every covariance, in order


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
    shared_jacobian = matrix.reshape((1, *matrix.shape))
    every = np.empty(0, np.int64)  # a kernel would see the global EVERY as another, read-only type
    spreads, crosses = linear_moments(shared_jacobian, covariances, every, noise)
    return TransformedMoments(centres, spreads, crosses)


def slopes(
    function: ArrayFunction,
    states: Floats,
    scales: Floats,
    columns: Sequence[int],
    periods: Floats = _NO_ANGLES,
    *,
    known: Floats | None = None,
    part: float = _STEP_OF_SPREAD,
) -> tuple[Floats, Floats]:
    """Values (n, m) and Jacobians (n, m, d) by central differences, in one call of the function.

    Steps are a `part` of `scales`, the spread of each state; only `columns` are varied. With the values
    `known`, differences are forward: less exact, and less than half the work.
    """
    varied = np.array(columns, np.int64)
    count, width = states.shape
    probes = _probes(np.ascontiguousarray(states), np.ascontiguousarray(part * scales), varied, known is None)
    if known is None:
        values = function(probes.reshape(-1, width).copy())  # it may write into its argument
    else:
        values = np.concatenate([function(probes[:-1].reshape(-1, width)), known])
    values = values.reshape(len(probes), count, values.shape[1])
    return values[-1], _differences(probes, np.ascontiguousarray(values), varied, periods)


@kernel
def _probes(states: Matrix, steps: Matrix, columns: Ints, is_central: bool) -> Floats:
    """(probes, n, d): a step up in each column; then, if central, a step down in each; and last no step."""
    count, width = states.shape
    probes = np.empty((len(columns) * (2 if is_central else 1) + 1, count, width))
    for probe in upto(len(probes)):
        for i in upto(count):
            for a in upto(width):
                probes[probe, i, a] = states[i, a]
    for k, column in enumerate(columns):
        for i in upto(count):
            step = steps[i, column] + _STEP_OF_VALUE * abs(states[i, column]) + _LEAST_STEP
            probes[k, i, column] += step
            if is_central:
                probes[len(columns) + k, i, column] -= step
    return probes


@kernel
def _differences(probes: Matrices, values: Matrices, columns: Ints, periods: Floats) -> Floats:
    """The Jacobians (n, m, d) of a function that has these values (probes, n, m) at the `_probes`."""
    _, count, size = values.shape
    jacobians = np.zeros((count, size, probes.shape[2]))
    for up, column in enumerate(columns):
        down = min(len(columns) + up, len(probes) - 1)
        for i in upto(count):
            run = probes[up, i, column] - probes[down, i, column]
            for c in upto(size):
                rise = wrapped(values[up, i, c] - values[down, i, c], periods[c] if len(periods) else 0.0)
                jacobians[i, c, column] = rise / run
    return jacobians


def deviations_of(covariances: Floats) -> Floats:
    """Standard deviations (n, d)."""
    return np.sqrt(np.abs(np.einsum("nii->ni", covariances)))


def extended(
    function: ArrayFunction, means: Floats, covariances: Floats, noise: Floats, periods: Floats = _NO_ANGLES
) -> TransformedMoments:
    """The extended Kalman filter's moments."""
    centres, jacobians = slopes(function, means, deviations_of(covariances), range(means.shape[1]), periods)
    spreads, crosses = linear_moments(jacobians, covariances, EVERY, noise)
    return TransformedMoments(centres, spreads, crosses)


@cache
def _sigma_points(dimensions: int) -> SigmaPoints:
    """The default rule. No weight is negative, so covariances stay valid."""
    from filterpy.kalman import MerweScaledSigmaPoints

    return SigmaPoints.of(MerweScaledSigmaPoints(dimensions, alpha=1.0, beta=2.0, kappa=0.0), dimensions)


def spread_points(unit: Floats, covariances: Floats) -> Floats:
    """Points (s, d) of a standard normal, as offsets (n, s, d) from the mean of each Gaussian."""
    return unit @ factors_of(covariances).transpose(0, 2, 1)


def averaged(function: ArrayFunction, gaussians: Gaussians) -> Floats:
    """The mean (n, m) of a function over each Gaussian, by the cubature rule of the third degree."""
    count, width = gaussians.means.shape
    unit = _sigma_points(width).points[1:]  # the central one has no weight in a mean
    points = gaussians.means[:, None] + spread_points(unit, gaussians.covariances)
    values = function(points.reshape(-1, width))
    return values.reshape(count, len(unit), values.shape[1]).mean(axis=1)


def diagonal_matrices(diagonals: Floats) -> Floats:
    """(n, m, m), from (n, m)."""
    return diagonals[:, :, None] * np.eye(diagonals.shape[1])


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
    rule = rule or _sigma_points(width)
    offsets = spread_points(rule.points, covariances)  # (n, s, d)
    points = (means[:, None] + offsets).reshape(-1, width)
    values = np.ascontiguousarray(function(points)).reshape(count, len(rule.points), len(noise))  # (n, s, m)

    relative = wrap(values - values[:, :1], periods)
    shift = rule.mean_weights @ relative  # (n, m), of the mean from the central point's value
    relative -= shift[:, None]
    weighted = relative.transpose(0, 2, 1) * rule.spread_weights  # (n, m, s)
    spreads = weighted @ relative
    return TransformedMoments(
        means=values[:, 0] + shift,
        covariances=(spreads + spreads.transpose(0, 2, 1)) / 2 + noise,
        crosses=weighted @ offsets,
    )


@kernel
def condition(
    means: Matrix,
    covariances: Matrices,
    expected: TransformedMoments,
    points: Matrix,
    periods: Floats,
    sources: Ints,
    detections: Ints,
) -> tuple[Floats, Floats]:
    """The Kalman update of Gaussian sources[k] by points[detections[k]]; a detection of -1 copies it.

    With S = L L' and A = L^-1 cross:  m + A' L^-1 (z - expected),  P - A' A.
    Rows whose source is negative are left for the caller to fill.
    """
    _, size, width = expected.crosses.shape
    new_means = np.empty((len(sources), width))
    new_covariances = np.empty((len(sources), width, width))
    factor = new_factor(size)  # L
    residual = np.empty(size)
    gain = np.empty((size, width))  # A
    for k in upto(len(sources)):
        if sources[k] < 0:
            continue
        i = np.uint64(sources[k])
        z = detections[k]
        for a in upto(width):
            new_means[k, a] = means[i, a]
            for b in upto(width):
                new_covariances[k, a, b] = covariances[i, a, b]
        if z < 0:
            continue
        factorise(expected.covariances, i, factor)
        for c in upto(size):
            residual[c] = wrapped(points[z, c] - expected.means[i, c], periods[c])
        whiten(factor, residual)
        for c in upto(size):
            for a in upto(width):  # row c of A, by forward substitution
                value = expected.crosses[i, c, a]
                for b in upto(c):
                    value -= factor[c, b] * gain[b, a]
                gain[c, a] = value * factor[size, c]
            for a in upto(width):  # that row's part of the update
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
    totals = np.zeros(count)
    centres = np.zeros((count, width))
    spreads = np.zeros((count, width, width))
    offset = np.empty(width)
    for i in upto(len(groups)):
        if groups[i] < 0 or weights[i] == 0:
            continue
        group = np.uint64(groups[i])
        total = totals[group] + weights[i]
        share = weights[i] / total
        rest = totals[group] / total  # 1 - share, without cancellation
        totals[group] = total
        for a in upto(width):
            offset[a] = means[i, a] - centres[group, a]
            # Rounding must not move a value on which all members agree exactly, such as a discrete one.
            if offset[a] != 0 or covariances[i, a, a] != 0:
                centres[group, a] = rest * centres[group, a] + share * means[i, a]
            for b in upto(a + ONE):
                own = covariances[i, a, b] + rest * offset[a] * offset[b]
                spreads[group, a, b] = spreads[group, b, a] = rest * spreads[group, a, b] + share * own
    return Mixture(totals, centres, spreads)
