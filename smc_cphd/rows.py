"""Vectorised sums over a range of particles."""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.kernel import inlined, kernel, span, summing, upto

_NO_OFFSET = np.empty(0)


@inlined
def run_end(labels: Ints, first: int, limit: int) -> int:
    """The end of the run of equal labels that starts at `first`."""
    last, label = first + 1, labels[first]
    while last < limit and labels[np.uint64(last)] == label:
        last += 1
    return last


@inlined
def add_row(out: Floats, row: int, values: Floats, other: int, first: int, last: int, scale: float) -> None:
    """out[row, first:last] += scale * values[other, first:last]."""
    if scale != 0:
        for i in span(first, last):
            out[row, i] += scale * values[other, i]


@summing
def sum_of(values: Floats, first: int, last: int) -> float:
    total = 0.0
    for i in span(first, last):
        total += values[i]
    return total


@summing
def weighted_mean(
    weights: Floats, states: Floats, first: int, last: int, mean: Floats
) -> tuple[float, float]:
    """Write the mean (d,), and return the total weight and the effective number of particles."""
    total, squares = sum_of(weights, first, last), 0.0
    scale = 1 / total if total > 1e-300 else 0.0
    for i in span(first, last):
        squares += (scale * weights[i]) ** 2
    for a in range(len(mean)):
        value = 0.0
        for i in span(first, last):
            value += weights[i] * states[a, i]
        mean[a] = scale * value
    return (total, 1 / squares) if scale else (0.0, 0.0)


@summing
def co_moment(weights: Floats, states: Floats, first: int, last: int, mean: Floats, a: int, b: int) -> float:
    """The weighted sum of products of columns a and b about their means."""
    value, mean_a, mean_b = 0.0, mean[a], mean[b]
    for i in span(first, last):
        value += weights[i] * (states[a, i] - mean_a) * (states[b, i] - mean_b)
    return value


@kernel
def apply_matrix(matrix: Matrix, offset: Floats, states: Matrix, images: Matrix) -> None:
    """images = matrix @ states + offset, if any. BLAS is slow for so small and sparse a matrix."""
    for a in range(len(matrix)):
        shift = offset[a] if len(offset) else 0.0
        for i in upto(states.shape[1]):
            images[a, i] = shift
        for b in range(matrix.shape[1]):
            add_row(images, a, states, b, 0, states.shape[1], matrix[a, b])


def times(matrix: Floats, columns: Floats) -> Floats:
    product = np.empty((len(matrix), columns.shape[1]))
    apply_matrix(matrix, _NO_OFFSET, columns, product)
    return product
