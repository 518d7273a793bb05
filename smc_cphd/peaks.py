"""Divisive clustering of particles: cutting each group at the valleys of its density, until it has one peak.

Estimates describe a group by its mean and covariance, which would blur several peaks into one. So a group is
whitened and projected on a few directions. If the histogram of a projection has a significant valley, the
group is cut there, and each side is examined in turn.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.kernel import inlined, kernel, upto
from smc_cphd.records import Draw
from smc_cphd.vectorised import effective_count_of, move_to_front, sum_of, whitened_range

_BINS = 24
_HALF_RANGE = 3.6  # the histogram spans so many standard deviations each way
_DEPTH = 0.5  # a valley lies below this part of the lower peak beside it ...
_SIGNIFICANCE = 3.0  # ... by so many standard errors
_FEWEST = 20  # particles: fewer cannot show such a valley
_DIAGONAL = 0.5**0.5  # each coordinate of a unit vector half-way between two axes


def split_into_peaks(draw: Draw, states: Floats, columns: Ints) -> tuple[Draw, Floats]:
    """Cut each group of particles into groups with one peak each.

    Light peaks show in where the particles are, and those of a user's likelihood only in their weights. So
    the particles are examined first without their weights, and then with them.

    Parameters
    ----------
    draw
        The particles' groups, weights and sources.
    states
        Their states, (d, n).
    columns
        The state columns in which peaks are told apart.

    Returns
    -------
    draw : Draw
        The same particles in a new order, and in finer groups.
    states : Floats
        Their states in that order.
    """
    for weighted in (False, True):
        weights = draw.weights.copy() if weighted else np.ones(len(draw.weights))
        order, starts = cut_at_valleys(states[columns], weights, draw.groups)
        if len(starts) > len(draw.groups):
            reordered = draw._replace(
                weights=draw.weights[order],
                sources=draw.sources[order],
                clouds=draw.clouds[order],
                shares=draw.shares[order],
            )
            draw = subdivided(reordered, starts)
            states = states.take(order, axis=1)
    return draw, states


def subdivided(draw: Draw, starts: Ints) -> Draw:
    """Share each group's mass among the finer groups into which it is cut.

    Parameters
    ----------
    draw
        The particles in their present groups.
    starts
        Where each new group starts, and last where they end. The present groups' starts are among these.

    Returns
    -------
    Draw
        The same particles, with weights that sum to 1 in each new group.
    """
    old_groups = np.searchsorted(draw.groups, starts[:-1], side="right") - 1
    shares = np.add.reduceat(draw.weights, starts[:-1])  # of its old group's mass, for each new group
    divisors = np.where(shares > 0, shares, 1.0)
    weights = draw.weights / np.repeat(divisors, np.diff(starts))
    with np.errstate(divide="ignore"):
        log_masses = draw.log_masses[old_groups] + np.log(shares)
    return draw._replace(
        groups=starts, detections=draw.detections[old_groups], log_masses=log_masses, weights=weights
    )


@kernel
def cut_at_valleys(positions: Matrix, weights: Floats, groups: Ints) -> tuple[Ints, Ints]:
    """Order the particles of each group by peak.

    Parameters
    ----------
    positions
        The particles' coordinates, (columns, n). They are reordered in place.
    weights
        Their weights, which are also reordered in place.
    groups
        Group g has the particles from groups[g] to groups[g + 1].

    Returns
    -------
    order : Ints
        The particles' former indices, in their new order. Each stays within its group.
    starts : Ints
        Where each peak starts in that order, and last where they end.
    """
    order = np.arange(len(weights))
    starts = np.zeros(len(weights) + 1, np.int64)
    peak_count = 0
    pending_ends = np.empty(len(weights) + 1, np.int64)  # a stack: the ends of ranges still to be examined
    for group in range(len(groups) - 1):
        pending_ends[0] = groups[group + 1]
        pending = 1
        while pending:
            first = starts[peak_count]
            last = pending_ends[pending - 1]
            middle = _cut(positions, weights, order, first, last) if last - first >= _FEWEST else first
            if first < middle < last:
                pending_ends[pending] = middle
                pending += 1
            else:
                pending -= 1
                peak_count += 1
                starts[peak_count] = last
    return order, starts[: peak_count + 1]


@kernel
def _cut(positions: Matrix, weights: Floats, order: Ints, first: int, last: int) -> int:
    """Bring one side of the clearest valley to the front of this range; return where it ends, or `first`."""
    size = len(positions)
    count = last - first
    total = sum_of(weights, first, last)
    effective_count = effective_count_of(weights, first, last)
    if effective_count < _FEWEST:
        return first
    whitened, _ = whitened_range(weights, positions, first, last)

    projection = np.empty(count)
    below_valley = np.empty(count, np.bool_)
    clearest = 0.0
    for a in range(size):
        for b in range(size):
            along_a, along_b = _direction(a, b)
            for i in upto(count):
                projection[i] = along_a * whitened[a, i] + along_b * whitened[b, i]
            significance, valley = _clearest_valley(projection, weights[first:last], effective_count / total)
            if significance > clearest:
                clearest = significance
                for i in upto(count):
                    below_valley[i] = projection[i] < valley
    if clearest == 0:
        return first
    return move_to_front(positions, weights, order, first, below_valley)


@inlined
def _direction(a: int, b: int) -> tuple[float, float]:
    """A unit vector's coordinates on axes a and b. The pairs cover all axes and their diagonals."""
    if a == b:
        return 1.0, 0.0
    if a < b:
        return _DIAGONAL, _DIAGONAL
    return _DIAGONAL, -_DIAGONAL


@kernel
def _clearest_valley(values: Floats, weights: Floats, scale: float) -> tuple[float, float]:
    """The significance of the clearest valley among standardised values, or 0, and where it lies.

    weights * scale counts effective particles.
    """
    counts = np.zeros(_BINS + 1)
    for i in upto(len(values)):
        in_bins = (values[i] + _HALF_RANGE) * (_BINS / (2 * _HALF_RANGE))
        counts[np.uint64(min(max(in_bins, 0.0), _BINS - 1.0))] += weights[i] * scale
    for k in range(_BINS - 1):  # neighbours are pooled, against noise
        counts[k] += counts[k + 1]
    highest_to_right = np.zeros(_BINS + 1)
    for k in range(_BINS - 2, -1, -1):
        highest_to_right[k] = max(counts[k], highest_to_right[k + 1])

    clearest = 0.0
    valley = np.nan
    highest_to_left = 0.0
    for k in range(_BINS - 1):
        highest_to_left = max(highest_to_left, counts[k])
        lower_peak = min(highest_to_left, highest_to_right[k])
        # The difference of two Poisson counts, over its standard error.
        significance = (lower_peak - counts[k]) / np.sqrt(lower_peak + counts[k] + 1e-9)
        if counts[k] < _DEPTH * lower_peak and significance > max(clearest, _SIGNIFICANCE):
            clearest = significance
            valley = (k + 1) * (2 * _HALF_RANGE / _BINS) - _HALF_RANGE
    return clearest, valley
