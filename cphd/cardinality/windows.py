"""Arithmetic on generating functions, each held as the offset and coefficients of a window.

Every term is non-negative and nothing is subtracted, so small probabilities keep their relative accuracy.
"""

import math

import numpy as np

from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import inlined, kernel, span


@inlined
def bounds_above(values: Floats, first: int, last: int, tail: float) -> tuple[int, int]:
    """The part of values[first:last] that remains when entries below `tail` fall off both ends."""
    while last > first and values[last - 1] < tail:
        last -= 1
    while first < last and values[first] < tail:
        first += 1
    return first, last


@inlined
def add_scaled(out: Floats, at: int, values: Floats, first: int, count: int, scale: float) -> None:
    """out[at : at + count] += scale * values[first : first + count]."""
    for k in span(0, max(count, 0)):
        out[np.uint64(at) + k] += scale * values[np.uint64(first) + k]


@kernel
def multiply(offset: int, left: Floats, right: Floats, cap: int, tail: float) -> tuple[int, Floats]:
    """The product of two windows whose offsets sum to `offset`, without counts above `cap`."""
    size = max(0, min(len(left) + len(right) - 1, cap - offset + 1))
    product = np.zeros(size)
    for k in range(min(len(right), size)):
        add_scaled(product, k, left, 0, min(len(left), size - k), right[k])
    first, last = bounds_above(product, 0, size, tail)
    return offset + first, product[first:last]


@kernel
def poisson(rate: float, cap: int, tail: float) -> tuple[int, Floats]:
    """The Poisson distribution, built outwards from its mode so that nothing underflows."""
    if rate == 0:
        return 0, np.ones(1)
    depth = -np.log(tail)
    reach = depth / 3 + np.sqrt(depth * depth / 9 + 2 * depth * rate)  # Bernstein's bound
    low, high = int(max(0.0, rate - reach)), int(min(float(cap), rate + reach))
    values = np.zeros(max(0, high - low + 1))
    if high < low:
        return low, values
    mode = min(int(rate), high)
    peak = np.exp(mode * np.log(rate) - rate - math.lgamma(mode + 1.0))
    value, n = peak, mode
    while n <= high and value >= tail:
        values[n - low] = value
        n += 1
        value *= rate / n
    last = n - low
    value, n = peak, mode
    while n >= low and value >= tail:
        values[n - low] = value
        value *= n / rate
        n -= 1
    first = min(n + 1 - low, last)
    return low + first, values[first:last]


@kernel
def compose(
    offset: int, outer: Floats, inner_offset: int, inner: Floats, cap: int, tail: float
) -> tuple[int, Floats]:
    """sum_j outer_j inner(z)^j: the total of a random number of independent counts."""
    start, row = 0, np.ones(1)  # inner^j; first raised to j = offset by repeated squaring
    square_start, square, exponent = inner_offset, inner, offset
    while exponent:
        if exponent & 1:
            start, row = multiply(start + square_start, row, square, cap, tail)
        exponent >>= 1
        if exponent:
            square_start, square = multiply(2 * square_start, square, square, cap, tail)
    widest = len(row) + (len(outer) - 1) * (inner_offset + len(inner) - 1)
    total = np.zeros(max(0, min(widest, cap - start + 1)))
    rows, size = np.zeros(2 * len(total)), len(total)  # this row and the next, each placed as in `total`
    add_scaled(rows, 0, row, 0, len(row), 1.0)
    first, last, here = 0, len(row), 0
    for j in range(len(outer)):
        add_scaled(total, first, rows, here + first, last - first, outer[j])
        there, low = size - here, min(size, first + inner_offset)
        high = min(size, last + inner_offset + len(inner) - 1) if last > first else low
        for n in span(there + low, there + high):
            rows[n] = 0.0
        for k in range(min(len(inner), high - low)):
            add_scaled(rows, there + low + k, rows, here + first, min(last - first, high - low - k), inner[k])
        first, last = bounds_above(rows, there + low, there + high, tail)
        first, last, here = first - there, last - there, there
    first, last = bounds_above(total, 0, len(total), tail)
    return start + first, total[first:last]
