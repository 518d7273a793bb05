"""One step of backward simulation: where paths that are now here were a scan earlier.

The usual weights need the density of a transition, which process noise of low rank or a sampler does not
have. So the earlier particles become kernels, leaf by leaf, as in the filter's regularisation. That is exact
for a linear Gaussian model at any bandwidth, and for any model as the bandwidth shrinks.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import kernel, span, upto
from cphd.numerics.records import take_rows
from cphd.numerics.triangular import factorise, factors_of, new_factor, whiten
from cphd.recursion.protocol import Generator
from smc_cphd.linearity import is_linear_across
from smc_cphd.partition import CloudMotion, partition
from smc_cphd.regularisation import shrink

_FURTHEST = 12.5  # a log chance so far below the greatest is under 1e-5 of it
# Each kernel is widened by this part of the sample's variance. Singular kernels then have densities that can
# be compared, and a path picks a kernel with its own values in the discrete columns.
_RIDGE = 1e-10
# The covariance of `window_about` is the paths' times the first of these, plus the draws' times the second.
_WINDOW = 2.0
_LEAST_WINDOW = 0.01


class Predecessors(NamedTuple):
    """A weighted sample of the earlier particles, from which paths choose."""

    weights: Floats  # (n,)
    earlier: Floats  # (n, d)
    propagated: Floats  # (n, d), where each goes before any Gaussian noise


def step_back(
    sample: Predecessors, noise: Floats, is_discrete: Bools, later: Floats, rng: Generator
) -> tuple[Ints, Floats]:
    """For each `later` state (m, d): a row of the sample, and an earlier state drawn from that row's kernel.

    The propagated states got Gaussian `noise` (d, d) to become later ones.
    """
    weights = sample.weights.copy()
    centres = sample.propagated.T.copy()  # (d, n)
    one_cloud = np.array([0, len(weights)])
    motion = CloudMotion(
        renewals=np.zeros((1, len(centres))),  # the noise may be singular, so it never makes kernels needless
        is_linear=is_linear_across(sample.earlier.T.copy(), centres, one_cloud),
    )
    leaves = partition(weights, centres, one_cloud, motion, is_discrete, 1.0)
    kernels = shrink(weights, centres, leaves)
    sample = take_rows(sample, leaves.order)

    ridge = np.diag(_RIDGE * np.var(sample.propagated - sample.propagated[0], axis=0))
    uniforms = rng.random(len(later))
    rows = _picked(weights, centres, leaves.bounds, kernels + noise + ridge, later, uniforms)

    states = sample.earlier[rows]
    leaf_of_path = np.searchsorted(leaves.bounds, rows, side="right") - 1
    for leaf in np.unique(leaf_of_path):
        paths = np.flatnonzero(leaf_of_path == leaf)
        own_rows = rows[paths]
        before_noise = _drawn_given(later[paths], centres.T[own_rows], kernels[leaf], noise, rng)
        members = take_rows(sample, slice(leaves.bounds[leaf], leaves.bounds[leaf + 1]))
        displacements = _carried_back(before_noise - sample.propagated[own_rows], members)
        states[paths] += np.where(is_discrete, 0.0, displacements)
    return leaves.order[rows], states


@kernel
def _picked(
    weights: Floats, centres: Matrix, bounds: Ints, covariances: Matrices, points: Matrix, uniforms: Floats
) -> Ints:
    """For each point (m, d), one of the centres (d, n), by its weight times N(point; centre, covariance).

    The centres between two `bounds` share a covariance.
    """
    width, count = centres.shape
    log_scales = np.log(weights)
    whitened = np.empty((width, count))
    factors = np.zeros((len(covariances), width + 1, width))
    vector = np.empty(width)
    for leaf, factor in enumerate(factors):
        factorise(covariances, leaf, factor)
        log_volume = 0.0
        for a in range(width):
            if factor[a, a] > 0:
                log_volume += np.log(factor[a, a])
        for i in range(bounds[leaf], bounds[leaf + 1]):
            log_scales[i] -= log_volume
            for a in range(width):
                vector[a] = centres[a, i] - centres[a, 0]
            whiten(factor, vector)
            for a in range(width):
                whitened[a, i] = vector[a]

    chosen = np.empty(len(points), np.int64)
    log_chances = np.empty(count)
    cumulative = np.empty(count)
    for k in range(len(points)):
        for i in upto(count):
            log_chances[i] = log_scales[i]
        for leaf, factor in enumerate(factors):
            for a in range(width):
                vector[a] = points[k, a] - centres[a, 0]
            whiten(factor, vector)
            for a in upto(width):
                coordinate = vector[a]
                for i in span(bounds[leaf], bounds[leaf + 1]):
                    log_chances[i] -= (coordinate - whitened[a, i]) ** 2 / 2
        greatest = log_chances.max()
        total = 0.0
        for i in upto(count):
            if greatest - log_chances[i] < _FURTHEST:
                total += np.exp(log_chances[i] - greatest)
            cumulative[i] = total
        chosen[k] = np.searchsorted(cumulative, total * (1 - uniforms[k]))
    return chosen


def _drawn_given(later: Floats, centres: Floats, covariance: Floats, noise: Floats, rng: Generator) -> Floats:
    """States y (m, d) from kernels N(c, K), given that noise N(0, Q) made them the `later` ones.

    With u ~ N(0, K) and v ~ N(0, Q), y = c + u + K (K + Q)^-1 (later - c - u - v).
    """
    factors = factors_of(np.array([covariance, noise]))
    u, v = rng.standard_normal((2, *later.shape)) @ factors.transpose(0, 2, 1)
    total = covariance + noise
    residuals = later - centres - u - v
    return centres + u + _whitened(total, residuals) @ _whitened(total, covariance).T


def _carried_back(displacements: Floats, leaf: Predecessors) -> Floats:
    """Displacements (m, d) of propagated states, as those of the earlier ones, by a linear regression."""
    shares = leaf.weights[:, None] / leaf.weights.sum()
    propagated = _centred(leaf.propagated, shares)
    earlier = _centred(leaf.earlier, shares)
    spread = propagated.T @ (shares * propagated)
    slopes = _whitened(spread, propagated).T @ (shares * earlier)  # where the spread is the identity
    return _whitened(spread, displacements) @ slopes


def _centred(states: Floats, shares: Floats) -> Floats:
    """States (n, d) less their mean by `shares` (n, 1). A constant column becomes exactly 0."""
    offsets = states - states[0]
    return offsets - shares.T @ offsets


@kernel
def _whitened(covariance: Matrix, rows: Matrix) -> Floats:
    """L^-1 of each row (n, d), with L L' = covariance. Directions with no variance give 0."""
    width = len(covariance)
    factor = new_factor(width)
    factorise(covariance.reshape((1, width, width)), 0, factor)
    result = rows.copy()
    for row in result:
        whiten(factor, row)
    return result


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
    distances = (_whitened(spread, drawn - mean) ** 2).sum(axis=1)
    chances = np.exp((distances.min() - distances) / 2)
    return chances / chances.sum()
