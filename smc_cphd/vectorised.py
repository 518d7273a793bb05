"""Weighted moments and matrix products over a range of particles, in loops that the compiler vectorises.

States are stored as (d, n), so each loop runs along one row, from particle `first` up to but not `last`.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints, Matrix
from cphd.numerics.kernel import inlined, kernel, span, subroutine, summing, upto
from cphd.numerics.triangular import factorise, new_factor

_NO_OFFSET = np.empty(0)


@inlined
def run_end(labels: Ints, first: int, limit: int) -> int:
    """The end, at most `limit`, of the run of equal labels that starts at `first`."""
    label = labels[first]
    last = first + 1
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
    """values[first:last].sum()."""
    total = 0.0
    for i in span(first, last):
        total += values[i]
    return total


@summing
def effective_count_of(weights: Floats, first: int, last: int) -> float:
    """(sum of w)^2 / (sum of w^2), or 0 if there is no weight."""
    total = sum_of(weights, first, last)
    if total < 1e-300:
        return 0.0
    scale = 1 / total
    squares = 0.0
    for i in span(first, last):
        squares += (scale * weights[i]) ** 2
    return 1 / squares


@subroutine
def extremes(values: Floats, first: int, last: int) -> tuple[float, float]:
    """The least and the most of values[first:last]."""
    least = values[first]
    most = values[first]
    for i in span(first, last):
        least = min(least, values[i])
        most = max(most, values[i])
    return least, most


@summing
def weighted_mean(weights: Floats, states: Floats, first: int, last: int, mean: Floats) -> float:
    """Write the weighted mean of a range of states (d, n) into `mean`, and return the range's weight.

    If it has no weight, both are 0.
    """
    total = sum_of(weights, first, last)
    scale = 1 / total if total > 1e-300 else 0.0
    for a in range(len(mean)):
        value = 0.0
        for i in span(first, last):
            value += weights[i] * states[a, i]
        mean[a] = scale * value
    return total if scale else 0.0


@summing
def co_moment(weights: Floats, states: Floats, first: int, last: int, mean: Floats, a: int, b: int) -> float:
    """The sum over the range of weights[i] (states[a, i] - mean[a]) (states[b, i] - mean[b])."""
    mean_a = mean[a]
    mean_b = mean[b]
    value = 0.0
    for i in span(first, last):
        value += weights[i] * (states[a, i] - mean_a) * (states[b, i] - mean_b)
    return value


@kernel
def whitened_range(weights: Floats, states: Matrix, first: int, last: int) -> tuple[Matrix, Bools]:
    """L^-1 (x - mean) for the particles of a range, (d, last - first), with L L' their covariance.

    The second result (d,) is whether each column has any variance of its own. The others become 0.
    """
    width = len(states)
    count = last - first
    own_weights = weights[first:last]
    whitened = np.empty((width, count))
    for a in range(width):
        origin = states[a, first]  # so that rounding gives a constant column no variance
        for i in upto(count):
            whitened[a, i] = states[a, np.uint64(first) + i] - origin
    mean = np.empty(width)
    total = weighted_mean(own_weights, whitened, 0, count, mean)
    covariance = np.empty((1, width, width))
    for a in range(width):
        for b in range(a + 1):
            covariance[0, a, b] = co_moment(own_weights, whitened, 0, count, mean, a, b) / total
    factor = new_factor(width)
    factorise(covariance, 0, factor)

    varies = np.empty(width, np.bool_)
    for a in range(width):  # forward substitution
        inverse_diagonal = factor[width, a]
        varies[a] = inverse_diagonal > 0
        centre = mean[a]
        for i in upto(count):
            whitened[a, i] = (whitened[a, i] - centre) * inverse_diagonal
        for b in range(a):
            add_row(whitened, a, whitened, b, 0, count, -factor[a, b] * inverse_diagonal)
    return whitened, varies


@kernel
def apply_matrix(matrix: Matrix, offset: Floats, states: Matrix, images: Matrix) -> None:
    """Write images = matrix @ states + offset. BLAS is slow for so small and sparse a matrix.

    Parameters
    ----------
    matrix
        The matrix, (m, d).
    offset
        What is added to each image, (m,), or an empty array for nothing.
    states
        The states, (d, n).
    images
        The array (m, n) to fill.
    """
    for a in range(len(matrix)):
        shift = offset[a] if len(offset) else 0.0
        for i in upto(states.shape[1]):
            images[a, i] = shift
        for b in range(matrix.shape[1]):
            add_row(images, a, states, b, 0, states.shape[1], matrix[a, b])


def matrix_product(matrix: Floats, columns: Floats) -> Floats:
    """matrix (m, d) @ columns (d, n), by `apply_matrix`."""
    product = np.empty((len(matrix), columns.shape[1]))
    apply_matrix(matrix, _NO_OFFSET, columns, product)
    return product


@subroutine
def move_to_front(states: Matrix, weights: Floats, order: Ints, first: int, to_front: Bools) -> int:
    """Move the marked particles to the front of the range from `first`, and return where they end.

    Each side keeps its order, so that the particles of one cloud stay together.
    """
    front_count = to_front.sum()
    destinations = np.empty(len(to_front), np.int64)
    front = 0
    back = front_count
    for i in range(len(to_front)):
        if to_front[i]:
            destinations[i] = front
            front += 1
        else:
            destinations[i] = back
            back += 1
    _move(order, first, destinations)
    rearrange(states, weights, first, destinations)
    return first + front_count


@subroutine
def rearrange(states: Matrix, weights: Floats, first: int, destinations: Ints) -> None:
    """Move particle first + i to first + destinations[i]."""
    _move(weights, first, destinations)
    for a in range(len(states)):
        _move(states[a], first, destinations)


@subroutine
def _move(values: Floats | Ints, first: int, destinations: Ints) -> None:
    former = values[first : first + len(destinations)].copy()
    for i, destination in enumerate(destinations):
        values[np.uint64(first + destination)] = former[i]
