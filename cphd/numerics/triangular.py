"""Cholesky factors of many small matrices, singular ones included."""

import math

import numpy as np

from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import inlined, kernel

_RANK_TOLERANCE = 1e-13


@inlined
def factorise(matrices: Floats, index: int, factor: Floats) -> float:
    """Write the lower triangle of L, with L L' = matrices[index], into `factor`, and return det L.

    A direction with no variance of its own gets a zero column.
    """
    size, determinant = len(factor), 1.0
    for j in range(size):
        pivot = matrices[index, j, j]
        for k in range(j):
            pivot -= factor[j, k] * factor[j, k]
        root = math.sqrt(pivot) if pivot > _RANK_TOLERANCE * abs(matrices[index, j, j]) else 0.0
        factor[j, j] = root
        determinant *= root
        inverse = 1 / root if root > 0 else 0.0
        for i in range(j + 1, size):
            value = matrices[index, i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = value * inverse
    return determinant


@inlined
def whiten(factor: Floats, vector: Floats) -> float:
    """Replace `vector` by L^-1 vector, and return its squared length: infinite if outside L's range."""
    length = 0.0
    for i in range(len(vector)):
        value, scale = vector[i], abs(vector[i])
        for k in range(i):
            value -= factor[i, k] * vector[k]
        if factor[i, i] > 0:
            vector[i] = value / factor[i, i]
            length += vector[i] * vector[i]
        else:
            vector[i] = 0.0
            if abs(value) > 1e-6 * scale + 1e-9:
                length = np.inf
    return length


@kernel
def factors_of(matrices: Floats) -> Floats:
    """Lower-triangular L (n, d, d) with L L' = matrices."""
    factors = np.zeros(matrices.shape)
    for index in range(len(matrices)):
        factorise(matrices, index, factors[index])
    return factors


@kernel
def log_normal_density(residuals: Floats, covariances: Floats) -> Floats:
    """log N(residuals[i]; 0, covariances[i]), with one covariance for all if only one is given."""
    count, size = residuals.shape
    factor, vector, result = np.zeros((size, size)), np.empty(size), np.empty(count)
    log_norm = 0.0
    for i in range(count):
        if i < len(covariances):
            log_norm = -math.log(factorise(covariances, i, factor)) - size / 2 * math.log(2 * math.pi)
        for k in range(size):
            vector[k] = residuals[i, k]
        result[i] = log_norm - whiten(factor, vector) / 2 if log_norm < np.inf else -np.inf
    return result
