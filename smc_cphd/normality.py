"""How far some particles are from a Gaussian, by their skewness and kurtosis.

The distance is that of a Gram-Charlier series. In whitened coordinates z, with third moments
T_abc = E[z_a z_b z_c] and excess kurtosis K = E[|z|^2 z z'] - (d + 2) I, it is

    D = |T|^2 / 6 + |K|^2 / (4 (d + 4)).

Sampling m particles adds about t / m to D, where t counts the distinct entries of T and K.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Matrix
from cphd.numerics.kernel import subroutine, summing, upto
from cphd.numerics.triangular import factorise, new_factor
from smc_cphd.vectorised import sum_of

_SAMPLE = 512  # particles from which the moments are taken


@subroutine
def distance_from_gaussian(
    weights: Floats, states: Matrix, first: int, last: int, effective_count: float
) -> tuple[float, float]:
    """For a range of particles: D, less what sampling adds to it; and t."""
    sample, factor = _whitened_sample(weights, states, first, last)
    width, size = sample.shape
    rank = 0
    squared_lengths = np.zeros(size)
    for a in range(width):
        rank += factor[a, a] > 0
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
            gaussian = rank + 2.0 if a == b and factor[a, a] > 0 else 0.0
            kurtosis += symmetric_copies * (_mean_product(product, squared_lengths) - gaussian) ** 2
            for c in range(width):
                skewness += symmetric_copies * _mean_product(product, sample[c]) ** 2

    distance = skewness / 6 + kurtosis / (4 * (rank + 4))
    terms = rank * (rank + 1) * (rank + 2) / 6 + rank * (rank + 1) / 2
    return distance - terms / min(size, effective_count), terms


@subroutine
def _whitened_sample(weights: Floats, states: Matrix, first: int, last: int) -> tuple[Matrix, Matrix]:
    """An evenly spaced sample by weight, as z = L^-1 (x - mean) of shape (d, m); and the factor L."""
    width = len(states)
    size = min(_SAMPLE, last - first)
    sample = np.empty((width, size))
    step = sum_of(weights, first, last) / size
    particle = first
    cumulative = weights[first]
    for k in range(size):
        while cumulative < (k + 0.5) * step and particle + 1 < last:
            particle += 1
            cumulative += weights[particle]
        for a in range(width):
            sample[a, k] = states[a, particle] - states[a, first]  # exactly 0 in a constant column

    covariance = np.empty((1, width, width))
    for a in range(width):
        mean = sum_of(sample[a], 0, size) / size
        for k in upto(size):
            sample[a, k] -= mean
        for b in range(a + 1):
            covariance[0, a, b] = _mean_product(sample[a], sample[b])
            covariance[0, b, a] = covariance[0, a, b]
    factor = new_factor(width)
    factorise(covariance, 0, factor)
    for a in range(width):
        for b in range(a):
            for k in upto(size):
                sample[a, k] -= factor[a, b] * sample[b, k]
        for k in upto(size):
            sample[a, k] *= factor[width, a]  # 1 / L_aa, or 0 in a direction with no variance
    return sample, factor


@summing
def _mean_product(left: Floats, right: Floats) -> float:
    total = 0.0
    for k in upto(len(left)):
        total += left[k] * right[k]
    return total / len(left)
