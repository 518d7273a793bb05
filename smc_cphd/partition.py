"""Recursive partitioning of particles into leaves, each of which one Gaussian kernel can smooth.

A kernel that has the shape of a whole cloud smears particles off any curve on which they lie. So a cloud is
halved, and halved again, as in a k-d tree. That stops where a leaf gets enough process noise to need no
kernel, or is so nearly Gaussian that a kernel adds less error than sampling already has.

It is the motion that draws particles out along curves. Where that is linear, the lumps of a small cloud are
mostly those of resampling, which small leaves would keep. So it takes stronger evidence to halve such a
cloud. Its halves get no such allowance: to make each Gaussian at every scan would wear away the tails.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints, Matrix
from cphd.numerics.kernel import inlined, kernel, subroutine, upto
from smc_cphd.normality import distance_from_gaussian, shape_terms
from smc_cphd.vectorised import effective_count_of, extremes, move_to_front, sum_of

_GLANCE = 32  # particles from which a leaf's spread is judged
_FEWEST_TO_HALVE = 12  # particles for each column
_FEWEST_TO_TEST = 4  # for each column: fewer particles cannot show that they are not Gaussian
_LUMPINESS = 10.0  # how many times further from a Gaussian resampled particles are than independent ones
_ROOT_N_BANDWIDTH = 1 / 3  # about Silverman's h^2 for the square root of some thousands of particles
_FAR_FROM_GAUSSIAN = 0.05  # a distance past which the moments above the fourth matter too


class CloudMotion(NamedTuple):
    """What its transition does to each cloud."""

    renewals: Matrix  # (clouds, d), the variance by which process noise parts copies of one particle
    is_linear: Bools  # (clouds,), whether it is linear across the cloud


class Leaves(NamedTuple):
    """Ranges of particles, which lie within their clouds and in the clouds' order."""

    order: Ints  # (n,), the former place of each particle
    bounds: Ints  # (leaves + 1,), where each starts
    clouds: Ints  # (leaves,)
    squared_bandwidths: Floats  # (leaves,), h^2; 0 where no kernel is needed


@kernel
def partition(
    weights: Floats, states: Matrix, clouds: Ints, motion: CloudMotion, is_discrete: Bools, strength: float
) -> Leaves:
    """Cut each cloud into leaves, and choose their bandwidths.

    Parameters
    ----------
    weights, states
        The particles: (n,) and (d, n). They are reordered in place.
    clouds
        Where each cloud starts, (clouds + 1,).
    motion
        How much noise each cloud gets, and whether it was bent.
    is_discrete
        The columns (d,) whose values must never be mixed. A leaf with a kernel has one value in each.
    strength
        A factor on the bandwidths.

    Returns
    -------
    Leaves
        The leaves of the reordered particles.
    """
    most_leaves = len(weights) + len(clouds)
    order = np.arange(len(weights))
    bounds = np.empty(most_leaves + 1, np.int64)
    bounds[0] = 0
    cloud_of_leaf = np.empty(most_leaves, np.int64)
    squared_bandwidths = np.empty(most_leaves)
    pending_ends = np.empty(most_leaves, np.int64)  # a stack: the ends of the ranges still to be judged
    variances = np.empty(len(states))
    cloud_variances = np.empty(len(states))
    leaf = 0
    for cloud, is_linear in enumerate(motion.is_linear):
        renewal = motion.renewals[cloud]
        first = clouds[cloud]
        pending_ends[0] = clouds[cloud + 1]
        pending = 1
        lumpiness = _LUMPINESS if is_linear else 0.0
        while pending:
            last = pending_ends[pending - 1]
            _write_rough_variances(states, first, last, variances)
            h2 = _needed_bandwidth(weights, first, last, variances, renewal, is_discrete, is_linear)
            column = -1
            if h2 > 0:
                _write_rough_variances(states, clouds[cloud], clouds[cloud + 1], cloud_variances)
                widest = _widest(variances, cloud_variances)
                h2, column = _judge(weights, states, first, last, h2, widest, is_discrete, lumpiness)
            if column >= 0:
                to_front = _lower_half(states[column], first, last)
                pending_ends[pending] = move_to_front(states, weights, order, first, to_front)
                pending += 1
                if not is_discrete[column]:
                    lumpiness = 0.0
                continue
            # Neighbours that both need no kernel may as well be one leaf.
            if h2 == 0 and first > clouds[cloud] and squared_bandwidths[leaf - 1] == 0:
                leaf -= 1
            bounds[leaf + 1] = last
            cloud_of_leaf[leaf] = cloud
            squared_bandwidths[leaf] = min(1.0, strength**2 * h2)
            leaf += 1
            first = last
            pending -= 1
    return Leaves(order, bounds[: leaf + 1], cloud_of_leaf[:leaf], squared_bandwidths[:leaf])


@inlined
def _needed_bandwidth(
    weights: Floats,
    first: int,
    last: int,
    variances: Floats,
    renewal: Floats,
    is_discrete: Bools,
    is_linear: bool,
) -> float:
    """Silverman's h^2, faded out as the process noise becomes enough to keep the particles diverse.

    The noise is enough if, in every column, it is as wide as the kernel would be. A cloud that is bent
    would be cut into leaves of some sqrt(n) particles, each with about n^(-1/d) of the whole variance.
    """
    least_renewed = np.inf  # as a part of the column's variance
    width = 0
    for column in range(len(variances)):
        if variances[column] > 0 and not is_discrete[column]:
            least_renewed = min(least_renewed, renewal[column] / variances[column])
            width += 1
    if least_renewed >= _ROOT_N_BANDWIDTH:
        return 0.0
    effective_count = effective_count_of(weights, first, last)
    if effective_count == 0:
        return 0.0
    silverman = min(1.0, (4 / (effective_count * (width + 2))) ** (2 / (width + 4)))
    enough = silverman
    if not is_linear:
        enough = min(silverman, _ROOT_N_BANDWIDTH * effective_count ** (-1 / width))
    return silverman * max(0.0, 1 - least_renewed / enough)


@subroutine
def _judge(
    weights: Floats,
    states: Matrix,
    first: int,
    last: int,
    needed: float,
    widest: int,
    is_discrete: Bools,
    lumpiness: float,
) -> tuple[float, int]:
    """For a range that needs a kernel: its h^2, and the column along which to halve it, or else -1."""
    width = len(states)
    for column in range(width):
        if is_discrete[column]:
            least, most = extremes(states[column], first, last)
            if least < most:
                return 0.0, column
    if last - first < max(_FEWEST_TO_TEST * width, lumpiness * shape_terms(width)):
        return needed, -1
    tolerable = _tolerable_bandwidth(weights, states, first, last, lumpiness)
    if needed <= tolerable or last - first < _FEWEST_TO_HALVE * width:
        return min(needed, tolerable), -1
    return tolerable, widest


@subroutine
def _widest(variances: Floats, cloud_variances: Floats) -> int:
    """The column in which a range is widest beside its whole cloud, so that units do not matter."""
    widest = -1
    widest_share = 0.0
    for column, variance in enumerate(variances):
        share = variance / (variance + cloud_variances[column])
        if share > widest_share:
            widest = column
            widest_share = share
    return widest


@subroutine
def _tolerable_bandwidth(weights: Floats, states: Matrix, first: int, last: int, lumpiness: float) -> float:
    """The h^2 at which a kernel's error equals that of sampling, t / n.

    A kernel removes about 1.5 h^2 of the skewness and 2 h^2 of the kurtosis. At a distance D from a Gaussian,
    that is an error of about 3 h^4 D. A thin curve loses far more than these two moments show.
    """
    effective_count = effective_count_of(weights, first, last)
    distance, terms = distance_from_gaussian(weights, states, first, last, effective_count)
    distance -= lumpiness * terms / effective_count
    if distance <= 0:
        return 1.0
    error_per_h4 = 3 * distance * (1 + distance / _FAR_FROM_GAUSSIAN)
    return np.sqrt(terms / effective_count / error_per_h4)


@subroutine
def _lower_half(values: Floats, first: int, last: int) -> Bools:
    """Which of values[first:last] are at most their mean. They must not all be equal."""
    least, most = extremes(values, first, last)
    mean = sum_of(values, first, last) / (last - first)
    threshold = mean if least <= mean < most else least  # rounding may put the mean outside
    is_lower = np.empty(last - first, np.bool_)
    for i in upto(last - first):
        is_lower[i] = values[np.uint64(first) + i] <= threshold
    return is_lower


@inlined
def _write_rough_variances(states: Matrix, first: int, last: int, variances: Floats) -> None:
    """Those (d,) of a few evenly spaced particles. A variance is exactly 0 where they are all equal."""
    stride = 1 + (last - first) // _GLANCE
    start = first + stride // 2  # if they are sorted, the first is extreme
    size = (last - start + stride - 1) // stride
    share = 1 / size
    for column in upto(len(states)):
        total = 0.0
        squares = 0.0
        for k in range(size):
            offset = states[column, np.uint64(start + k * stride)] - states[column, np.uint64(start)]
            total += offset
            squares += offset * offset
        variances[column] = share * squares - (share * total) ** 2
