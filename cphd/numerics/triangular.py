"""Cholesky factors of many small matrices, singular ones included."""

import math

import numpy as np

from cphd.numerics.arrays import Floats, Index, Matrices, Matrix
from cphd.numerics.kernel import ONE, inlined, kernel, span, upto

_RANK_TOLERANCE = 1e-13  # of a variance: a smaller pivot is rounding error
_RANGE_TOLERANCE, _RANGE_FLOOR = 1e-6, 1e-9  # the rounding error allowed in a direction with no variance


@inlined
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
        root = np.sqrt(pivot) if regular else 0.0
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
        if factor[size, i] == 0 and abs(value) > _RANGE_TOLERANCE * abs(vector[i]) + _RANGE_FLOOR:
            length = np.inf
        vector[i] = value * factor[size, i]
        length += vector[i] * vector[i]
    return length


@kernel
def factors_of(matrices: Matrices) -> Floats:
    """Lower-triangular L (n, d, d) with L L' = matrices."""
    factors, factor = np.zeros(matrices.shape), new_factor(matrices.shape[1])
    for index in upto(len(matrices)):
        factorise(matrices, index, factor)
        for a in upto(matrices.shape[1]):
            for b in upto(a + ONE):
                factors[index, a, b] = factor[a, b]
    return factors


@kernel
def log_normal_density(residuals: Matrix, covariances: Matrices) -> Floats:
    """log N(residuals[i]; 0, covariances[i]), with one covariance for all if only one is given."""
    count, size = residuals.shape
    factor, vector, result = new_factor(size), np.empty(size), np.empty(count)
    log_norm = 0.0
    for i in range(count):
        if i < len(covariances):
            log_norm = -np.log(factorise(covariances, i, factor)) - size / 2 * np.log(2 * math.pi)
        for k in range(size):
            vector[k] = residuals[i, k]
        result[i] = log_norm - whiten(factor, vector) / 2 if log_norm < np.inf else -np.inf
    return result
