"""How far some particles are from a Gaussian, by their skewness and kurtosis.

The distance is that of a Gram-Charlier series. In whitened coordinates z, with third moments
T_abc = E[z_a z_b z_c] and excess kurtosis K = E[|z|^2 z z'] - (d + 2) I, it is

    D = |T|^2 / 6 + |K|^2 / (4 (d + 4)).

For a sample of m from a Gaussian, m D is about chi-square. Its t degrees of freedom are the distinct entries
of T and K.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Matrix
from cphd.numerics.kernel import inlined, subroutine, summing, upto
from smc_cphd.resampling import SYSTEMATIC, resample
from smc_cphd.vectorised import whitened_range

_SAMPLE = 512  # particles from which the moments are taken


@inlined
def shape_terms(width: int) -> int:
    """t, for this many columns."""
    return width * (width + 1) * (width + 2) // 6 + width * (width + 1) // 2


@subroutine
def distance_from_gaussian(
    weights: Floats, states: Matrix, first: int, last: int, effective_count: float
) -> tuple[float, float]:
    """For a range of particles: D, less its mean and two standard deviations under a Gaussian; and t."""
    sample = _evenly_sampled(weights, states, first, last)
    width, size = sample.shape
    sample, varies = whitened_range(np.ones(size), sample, 0, size)
    rank = varies.sum()
    squared_lengths = np.zeros(size)
    for a in range(width):
        for k in upto(size):
            squared_lengths[k] += sample[a, k] ** 2

    skewness = 0.0  # |T|^2
    kurtosis = 0.0  # |K|^2
    product = np.empty(size)
    for a in range(width):
        for b in range(a + 1):
            for k in upto(size):
                product[k] = sample[a, k] * sample[b, k]
            symmetric_copies = 1 if a == b else 2
            gaussian = rank + 2.0 if a == b and varies[a] else 0.0
            kurtosis += symmetric_copies * (_mean_product(product, squared_lengths) - gaussian) ** 2
            for c in range(width):
                skewness += symmetric_copies * _mean_product(product, sample[c]) ** 2

    distance = skewness / 6 + kurtosis / (4 * (rank + 4))
    terms = shape_terms(rank)
    by_chance = (terms + 2 * np.sqrt(2 * terms)) / min(size, effective_count)
    return distance - by_chance, terms


@subroutine
def _evenly_sampled(weights: Floats, states: Matrix, first: int, last: int) -> Matrix:
    """A systematic sample (d, m) of a range, whose members weigh the same."""
    chosen = np.empty(min(_SAMPLE, last - first), np.int64)
    resample(weights[first:last], SYSTEMATIC, np.full(1, 0.5), chosen)
    sample = np.empty((len(states), len(chosen)))
    for a in range(len(states)):
        for k, particle in enumerate(chosen):
            sample[a, k] = states[a, first + particle]
    return sample


@summing
def _mean_product(left: Floats, right: Floats) -> float:
    total = 0.0
    for k in upto(len(left)):
        total += left[k] * right[k]
    return total / len(left)
