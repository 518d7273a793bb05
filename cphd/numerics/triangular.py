"""Cholesky factors of many small matrices, singular ones included."""

import math

import numpy as np

from cphd.numerics.arrays import Floats, Index, Matrices, Matrix
from cphd.numerics.kernel import ONE, inlined, kernel, span, upto

_RANK_TOLERANCE = 1e-13  # of a variance: a smaller pivot is rounding error
# The rounding error allowed in a direction with no variance: a part of the value, plus a constant.
_RANGE_TOLERANCE = 1e-6
_RANGE_FLOOR = 1e-9


@inlined
def new_factor(size: int) -> Floats:
    """Room for L, and in one more row for the reciprocals of its diagonal: division is slow."""
    return np.zeros((size + 1, size))


@inlined
def factorise(matrices: Floats, index: Index, factor: Floats) -> float:
    """Write L, with L L' = matrices[index], into a `new_factor`, and return det L.

    A direction with no variance of its own gets a zero column.
    """
    size = factor.shape[1]
    determinant = 1.0
    for j in upto(size):
        pivot = matrices[index, j, j]
        for k in upto(j):
            pivot -= factor[j, k] * factor[j, k]
        regular = pivot > _RANK_TOLERANCE * abs(matrices[index, j, j])
        root = np.sqrt(pivot) if regular else 0.0
        inverse = root * (1 / pivot) if regular else 0.0
        factor[j, j] = root
        factor[size, j] = inverse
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
    size = len(vector)
    length = 0.0
    for i in upto(size):
        value = vector[i]
        for k in upto(i):
            value -= factor[i, k] * vector[k]
        has_no_variance = factor[size, i] == 0
        if has_no_variance and abs(value) > _RANGE_TOLERANCE * abs(vector[i]) + _RANGE_FLOOR:
            length = np.inf
        vector[i] = value * factor[size, i]
        length += vector[i] * vector[i]
    return length


@kernel
def factors_of(matrices: Matrices) -> Floats:
    """Lower-triangular L (n, d, d) with L L' = matrices."""
    factors = np.zeros(matrices.shape)
    factor = new_factor(matrices.shape[1])
    for index in upto(len(matrices)):
        factorise(matrices, index, factor)
        for a in upto(matrices.shape[1]):
            for b in upto(a + ONE):
                factors[index, a, b] = factor[a, b]
    return factors


@kernel
def inverse_factors_of(matrices: Matrices) -> Floats:
    """L^-1 (n, d, d), which whitens. A direction with no variance of its own gets a zero row."""
    size = matrices.shape[1]
    inverses = np.empty(matrices.shape)
    factor = new_factor(size)
    column = np.empty(size)
    for index in upto(len(matrices)):
        factorise(matrices, index, factor)
        for b in upto(size):
            for a in upto(size):
                column[a] = a == b
            whiten(factor, column)
            for a in upto(size):
                inverses[index, a, b] = column[a]
    return inverses


@kernel
def log_normal_density(residuals: Matrix, covariances: Matrices) -> Floats:
    """log N(residuals[i]; 0, covariances[i]), with one covariance for all if only one is given."""
    count, size = residuals.shape
    factor = new_factor(size)
    vector = np.empty(size)
    result = np.empty(count)
    log_norm = 0.0
    for i in range(count):
        if i < len(covariances):  # a shared covariance is factorised only once
            determinant = factorise(covariances, i, factor)
            log_norm = -np.log(determinant) - size / 2 * np.log(2 * math.pi)
        for k in range(size):
            vector[k] = residuals[i, k]
        if log_norm < np.inf:
            result[i] = log_norm - whiten(factor, vector) / 2
        else:  # a singular covariance has no density
            result[i] = -np.inf
    return result
