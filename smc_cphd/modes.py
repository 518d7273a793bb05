"""Cutting groups of particles at the valleys of their density, so that each has one mode.

Regularisation and estimates both describe a group by its mean and covariance, which would blur several
places into one.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.kernel import kernel, upto
from cphd.numerics.triangular import factorise, new_factor
from smc_cphd.records import Draw
from smc_cphd.rows import co_moment, weighted_mean

_BINS, _REACH = 24, 3.6  # the histogram spans so many standard deviations each way
_DEPTH = 0.5  # a valley lies below this part of the lower peak beside it ...
_SIGNIFICANCE = 3.0  # ... by so many standard errors
_FEWEST = 20  # particles: fewer cannot show such a valley


@kernel
def _valley(values: Floats, weights: Floats, scale: float) -> tuple[float, float]:
    """The clearest valley among standardised values: its significance, or 0, and where it lies.

    weights * scale counts effective particles.
    """
    counts, right = np.zeros(_BINS + 1), np.zeros(_BINS + 1)
    for i in upto(len(values)):
        at = min(max((values[i] + _REACH) * (_BINS / (2 * _REACH)), 0.0), _BINS - 1.0)
        counts[np.uint64(at)] += weights[i] * scale
    for k in range(_BINS - 1):  # neighbours are pooled, against noise
        counts[k] += counts[k + 1]
    for k in range(_BINS - 2, -1, -1):
        right[k] = max(counts[k], right[k + 1])
    best, where, left = _SIGNIFICANCE, np.nan, 0.0
    for k in range(_BINS - 1):
        left = max(left, counts[k])
        peak = min(left, right[k])
        significance = (peak - counts[k]) / np.sqrt(peak + counts[k] + 1e-9)
        if counts[k] < _DEPTH * peak and significance > best:
            best, where = significance, (k + 1) * (2 * _REACH / _BINS) - _REACH
    return (0.0 if np.isnan(where) else best), where


@kernel
def _cut(places: Matrix, weights: Floats, order: Ints, first: int, last: int) -> int:
    """Bring one side of the clearest valley to the front of this range; return where it ends, or `first`."""
    size, count = len(places), last - first
    mean, covariance, factor = np.empty(size), np.empty((1, size, size)), new_factor(size)
    total, effective = weighted_mean(weights, places, first, last, mean)
    if effective < _FEWEST:
        return first
    for a in range(size):
        for b in range(a + 1):
            covariance[0, a, b] = co_moment(weights, places, first, last, mean, a, b) / total
    factorise(covariance, 0, factor)
    whitened, values, sides = np.empty((size, count)), np.empty(count), np.empty(count, np.bool_)
    for a in range(size):
        for i in upto(count):
            whitened[a, i] = (places[a, np.uint64(first) + i] - mean[a]) * factor[size, a]
        for b in range(a):
            for i in upto(count):
                whitened[a, i] -= factor[a, b] * factor[size, a] * whitened[b, i]

    clearest = 0.0
    for a in range(size):  # each axis, and both diagonals of each pair
        for b in range(size):
            own, other = (1.0, 0.0) if a == b else (0.5**0.5, 0.5**0.5 if a < b else -(0.5**0.5))
            for i in upto(count):
                values[i] = own * whitened[a, i] + other * whitened[b, i]
            significance, where = _valley(values, weights[first:last], effective / total)
            if significance > clearest:
                clearest = significance
                for i in upto(count):
                    sides[i] = values[i] < where
    if not clearest:
        return first

    moves, front, middle = np.empty(count, np.int64), 0, sides.sum()
    for i in range(count):  # stable, so that particles of one cloud stay together
        moves[front if sides[i] else middle + i - front] = first + i
        front += sides[i]
    earlier = order[first:last].copy()
    for i in range(count):
        order[first + i], values[i] = earlier[moves[i] - first], weights[moves[i]]
    for i in range(count):
        weights[first + i] = values[i]
    for a in range(size):
        for i in range(count):
            values[i] = places[a, moves[i]]
        for i in range(count):
            places[a, first + i] = values[i]
    return first + middle


@kernel
def cut_at_valleys(places: Matrix, weights: Floats, groups: Ints) -> tuple[Ints, Ints]:
    """An order of the particles within their groups, and where each mode starts in it.

    places (columns, n) and weights (n,) are overwritten.
    """
    order, starts, found = np.arange(len(weights)), np.zeros(len(weights) + 1, np.int64), 0
    ends, depth = np.empty(len(weights) + 1, np.int64), 0  # of the ranges that are still to look at
    for group in range(len(groups) - 1):
        ends[0], depth = groups[group + 1], 1
        while depth:
            first, last = starts[found], ends[depth - 1]
            middle = _cut(places, weights, order, first, last) if last - first >= _FEWEST else first
            if first < middle < last:
                ends[depth], depth = middle, depth + 1
            else:
                found, depth = found + 1, depth - 1
                starts[found] = last
    return order, starts[: found + 1]


def by_mode(draw: Draw, states: Floats, columns: Ints) -> tuple[Draw, Floats]:
    """The same particles, with each group cut into its modes along these state columns.

    Light modes show in where the particles are, and those of a user's likelihood only in their weights.
    """
    for weighted in (False, True):
        weights = draw.weights.copy() if weighted else np.ones(len(draw.weights))
        order, starts = cut_at_valleys(states[columns], weights, draw.groups)
        if len(starts) > len(draw.groups):
            reordered = Draw._make([*draw[:3], *(row[order] for row in draw[3:])])
            draw, states = subdivided(reordered, starts), states.take(order, axis=1)
    return draw, states


def subdivided(draw: Draw, starts: Ints) -> Draw:
    """The same particles in groups that begin at `starts`, among which are those of the present groups."""
    group = np.searchsorted(draw.groups, starts[:-1], side="right") - 1
    shares = np.add.reduceat(draw.weights, starts[:-1])
    weights = draw.weights / np.repeat(np.where(shares > 0, shares, 1.0), np.diff(starts))
    with np.errstate(divide="ignore"):
        log_masses = draw.log_masses[group] + np.log(shares)
    return draw._replace(
        groups=starts, detections=draw.detections[group], log_masses=log_masses, weights=weights
    )
