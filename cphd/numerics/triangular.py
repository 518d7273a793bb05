"""Cholesky factors of many small matrices, singular ones included."""

import math

import numpy as np

from cphd.numerics.arrays import Floats, Index
from cphd.numerics.kernel import ONE, inlined, kernel, portable, span, upto

_RANK_TOLERANCE = 1e-13


@portable
def new_factor(size: int) -> Floats:
    """Room for L, and in one more row for the reciprocals of its diagonal: division is slow."""
    return np.zeros((size + 1, size))


@inlined
def factorise(matrices: Floats, index: Index, factor: Floats) -> float:
    """Write L, with L L' = matrices[index], into a `new_factor`, and return det L.

    A direction with no variance of its own gets a zero column.
    """
    size, determinant = factor.shape[1], 1.0
    for j in upto(size):
        pivot = matrices[index, j, j]
        for k in upto(j):
            pivot -= factor[j, k] * factor[j, k]
        regular = pivot > _RANK_TOLERANCE * abs(matrices[index, j, j])
        root = math.sqrt(pivot) if regular else 0.0
        inverse = root * (1 / pivot) if regular else 0.0
        factor[j, j], factor[size, j] = root, inverse
        determinant *= root
        for i in span(j + ONE, size):
            value = matrices[index, i, j]
            for k in upto(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = value * inverse
    return determinant


@inlined
def whiten(factor: Floats, vector: Floats) -> float:
    """Replace `vector` by L^-1 vector, and return its squared length: infinite if outside L's range."""
    size, length = len(vector), 0.0
    for i in upto(size):
        value = vector[i]
        for k in upto(i):
            value -= factor[i, k] * vector[k]
        if factor[size, i] == 0 and abs(value) > 1e-6 * abs(vector[i]) + 1e-9:
            length = np.inf
        vector[i] = value * factor[size, i]
        length += vector[i] * vector[i]
    return length


@kernel
def factors_of(matrices: Floats) -> Floats:
    """Lower-triangular L (n, d, d) with L L' = matrices."""
    factors, factor = np.zeros(matrices.shape), new_factor(matrices.shape[1])
    for index in upto(len(matrices)):
        factorise(matrices, index, factor)
        for a in upto(matrices.shape[1]):
            for b in upto(a + ONE):
                factors[index, a, b] = factor[a, b]
    return factors


@kernel
def log_normal_density(residuals: Floats, covariances: Floats) -> Floats:
    """log N(residuals[i]; 0, covariances[i]), with one covariance for all if only one is given."""
    count, size = residuals.shape
    factor, vector, result = new_factor(size), np.empty(size), np.empty(count)
    log_norm = 0.0
    for i in range(count):
        if i < len(covariances):
            log_norm = -math.log(factorise(covariances, i, factor)) - size / 2 * math.log(2 * math.pi)
        for k in range(size):
            vector[k] = residuals[i, k]
        result[i] = log_norm - whiten(factor, vector) / 2 if log_norm < np.inf else -np.inf
    return result
