"""Arithmetic on probability generating functions: products, powers and composition.

Each is held as a window: an offset, and the coefficients of z^offset, z^(offset + 1) and so on. Counts above
`cap` are dropped, and coefficients below `tail` fall off both ends. Every term is non-negative and nothing is
subtracted, so small probabilities keep their relative accuracy.
"""

import math

import numpy as np

from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import inlined, kernel, span, subroutine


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
    half_width = depth / 3 + np.sqrt(depth * depth / 9 + 2 * depth * rate)  # Bernstein's bound
    low = int(max(0.0, rate - half_width))
    high = int(min(float(cap), rate + half_width))
    values = np.zeros(max(0, high - low + 1))
    if high < low:
        return low, values
    mode = min(int(rate), high)
    at_mode = np.exp(mode * np.log(rate) - rate - math.lgamma(mode + 1.0))

    # Upwards: p(n + 1) = p(n) rate / (n + 1)
    value = at_mode
    n = mode
    while n <= high and value >= tail:
        values[n - low] = value
        n += 1
        value *= rate / n
    last = n - low

    # Downwards: p(n - 1) = p(n) n / rate
    value = at_mode
    n = mode
    while n >= low and value >= tail:
        values[n - low] = value
        value *= n / rate
        n -= 1
    first = min(n + 1 - low, last)
    return low + first, values[first:last]


@subroutine
def _power(offset: int, base: Floats, exponent: int, cap: int, tail: float) -> tuple[int, Floats]:
    """A window raised to a whole power, by repeated squaring."""
    result_offset = 0
    result = np.ones(1)
    square_offset = offset
    square = base
    while exponent:
        if exponent & 1:
            result_offset, result = multiply(result_offset + square_offset, result, square, cap, tail)
        exponent >>= 1
        if exponent:
            square_offset, square = multiply(2 * square_offset, square, square, cap, tail)
    return result_offset, result


@kernel
def compose(
    offset: int, outer: Floats, inner_offset: int, inner: Floats, cap: int, tail: float
) -> tuple[int, Floats]:
    """sum_j outer_j inner(z)^j: the total of a random number of independent counts.

    `offset` is that of `outer`, so j starts there.
    """
    start, lowest_power = _power(inner_offset, inner, offset, cap, tail)
    inner_degree = inner_offset + len(inner) - 1
    widest = len(lowest_power) + (len(outer) - 1) * inner_degree
    size = max(0, min(widest, cap - start + 1))
    total = np.zeros(size)

    # The two halves of `powers` take turns to hold inner^j and inner^(j + 1), each placed as in `total`.
    powers = np.zeros(2 * size)
    add_scaled(powers, 0, lowest_power, 0, len(lowest_power), 1.0)
    this_half = 0  # where it starts in `powers`
    first = 0  # inner^j is held from `first` to `last` within its half
    last = len(lowest_power)
    for j in range(len(outer)):
        add_scaled(total, first, powers, this_half + first, last - first, outer[j])

        # Multiply by `inner`, into the other half from `low` to `high`.
        next_half = size - this_half
        low = min(size, first + inner_offset)
        high = min(size, last + inner_degree) if last > first else low
        for n in span(next_half + low, next_half + high):
            powers[n] = 0.0
        for k in range(min(len(inner), high - low)):
            count = min(last - first, high - low - k)
            add_scaled(powers, next_half + low + k, powers, this_half + first, count, inner[k])

        first, last = bounds_above(powers, next_half + low, next_half + high, tail)
        first -= next_half
        last -= next_half
        this_half = next_half
    first, last = bounds_above(total, 0, size, tail)
    return start + first, total[first:last]
