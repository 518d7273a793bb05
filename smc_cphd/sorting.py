"""Sorting particles along their principal axis before they are resampled, after Gerber and Chopin (2015).

Systematic resampling then takes evenly spaced states, and the opposite noises that neighbours get cancel to
first order. Neither changes what is estimated, but both lower its variance.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.kernel import kernel, subroutine, upto
from smc_cphd.vectorised import extremes, rearrange

_FEWEST = 16  # particles that are worth sorting
_SAMPLE = 64  # particles from which the axis is found
_POWER_ITERATIONS = 4  # a rough axis serves


@kernel
def sort_clouds(weights: Floats, states: Matrix, clouds: Ints) -> None:
    """Reorder the weights (n,) and states (d, n) of each cloud, in place. `clouds` is where each starts."""
    for cloud in range(len(clouds) - 1):
        first = clouds[cloud]
        last = clouds[cloud + 1]
        if last - first < _FEWEST:
            continue
        axis = _principal_axis(states, first, last)
        projections = np.zeros(last - first)
        for a, slope in enumerate(axis):
            for i in upto(last - first):
                projections[i] += slope * states[a, np.uint64(first) + i]
        rearrange(states, weights, first, _ranks(projections))


@subroutine
def _principal_axis(states: Matrix, first: int, last: int) -> Floats:
    """The projection (d,) on the leading eigenvector of the correlation matrix, which has no units."""
    width = len(states)
    size = min(_SAMPLE, last - first)
    scores = np.empty((width, size))  # each row has mean 0 and length 1, or is all 0
    scales = np.zeros(width)
    for a in range(width):
        mean = 0.0
        for k in range(size):
            scores[a, k] = states[a, first + k * (last - first) // size] - states[a, first]
            mean += scores[a, k] / size
        squares = 0.0
        for k in range(size):
            scores[a, k] -= mean
            squares += scores[a, k] ** 2
        if squares > 0:
            scales[a] = squares**-0.5
        for k in range(size):
            scores[a, k] *= scales[a]

    axis = np.empty(width)
    for a in range(width):
        axis[a] = 0.5**a  # unequal, since two columns with opposite scores would cancel
    for _ in range(_POWER_ITERATIONS):  # axis <- scores scores' axis
        previous = axis.copy()
        axis[:] = 0.0
        for k in range(size):
            projection = 0.0
            for a in range(width):
                projection += previous[a] * scores[a, k]
            for a in range(width):
                axis[a] += projection * scores[a, k]
    for a in range(width):
        axis[a] *= scales[a]
    return axis


@subroutine
def _ranks(values: Floats) -> Ints:
    """Each value's place after a counting sort, with as many equal bins as there are values."""
    count = len(values)
    least, most = extremes(values, 0, count)
    bins_per_unit = (count - 1) / (most - least)
    ranks = np.zeros(count, np.int64)  # at first, each value's bin
    if 0 < bins_per_unit < np.inf:
        for i in upto(count):
            ranks[i] = int((values[i] - least) * bins_per_unit)
    next_places = np.zeros(count + 1, np.int64)
    for i in upto(count):
        next_places[np.uint64(ranks[i] + 1)] += 1
    for i in range(count):
        next_places[i + 1] += next_places[i]
    for i in upto(count):
        own_bin = np.uint64(ranks[i])
        ranks[i] = next_places[own_bin]
        next_places[own_bin] += 1
    return ranks
