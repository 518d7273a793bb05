"""Orthogonal range search in the plane, by a sort-tile spatial index: which points lie in which boxes.

Points are cut by rank into strips of the first column, and each strip is sorted by the second. A query is a
binary search in each strip that it crosses. Unlike a grid's cells, the strips cannot be unbalanced by
outliers or clumps. The merge sort and the counting sort that other kernels share are here too.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.angles import wrapped
from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.kernel import ONE, inlined, kernel, upto

_FEW_POINTS = 256  # up to here, testing every point is faster than sorting them
_SHORT_RUN = 16  # keys, which are sorted by insertion
_EMPTY_INTERVAL = (1.0, 0.0)

# _BIT_OF[2**b % _BIT_MODULUS] is b.
_BIT_MODULUS = np.uint64(67)  # the least modulo which the 64 powers of two all differ
_BIT_OF = np.zeros(_BIT_MODULUS, np.int64)
_BIT_OF[[2**bit % int(_BIT_MODULUS) for bit in range(64)]] = range(64)


class _StripIndex(NamedTuple):
    """Points in strips of equal size from left to right, and within each strip from bottom to top."""

    xs: Floats  # (n,)
    ys: Floats  # (n,)
    rows: Ints  # (n,), where each point stands in the caller's array
    strip_size: int
    right_edges: Floats  # (strips,), the largest x in each


class _Rectangle(NamedTuple):
    left: float
    right: float
    bottom: float
    top: float


@kernel
def ascending(keys: Floats) -> Ints:
    """Sort by a stable merge sort. One small compiled copy serves every kernel; numba's is slow to compile.

    Parameters
    ----------
    keys
        The values to sort by.

    Returns
    -------
    Ints
        The indices of the keys from the least to the greatest, as from `np.argsort`.
    """
    count = len(keys)
    order = np.empty(count, np.int64)
    spare = np.empty(count, np.int64)
    width = _SHORT_RUN
    for i in range(count):  # insertion sort within short runs, then merge the runs
        j = i
        while j % width and keys[order[j - 1]] > keys[i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i
    while width < count:
        for start in range(0, count, 2 * width):
            middle = min(start + width, count)
            end = min(start + 2 * width, count)
            left = start
            right = middle
            for k in range(start, end):
                if right == end or (left < middle and keys[order[left]] <= keys[order[right]]):
                    spare[k] = order[left]
                    left += 1
                else:
                    spare[k] = order[right]
                    right += 1
        merged = spare
        spare = order
        order = merged
        width *= 2
    return order


@inlined
def _first_at_least(values: Floats, low: int, high: int, bound: float) -> int:
    """Binary search: the first index from `low` whose value reaches the bound, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] < bound:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _intervals(centre: float, radius: float, period: float) -> tuple[tuple[float, float], ...]:
    """An interval as two, of which the second is empty unless the interval passes through the wrap."""
    if period > 0 and 2 * radius >= period:
        return (-np.inf, np.inf), _EMPTY_INTERVAL
    low = wrapped(centre, period) - radius
    high = wrapped(centre, period) + radius
    if period > 0 and low < -period / 2:
        return (low, high), (low + period, np.inf)
    if period > 0 and high >= period / 2:
        return (low, high), (-np.inf, high - period)
    return (low, high), _EMPTY_INTERVAL


@kernel
def _grown(values: Ints, size: int) -> Ints:
    """A copy with room for twice `size` entries."""
    larger = np.empty(2 * size, np.int64)
    for i in range(len(values)):
        larger[i] = values[i]
    return larger


@kernel
def points_in_boxes(centres: Matrix, radii: Matrix, points: Matrix, periods: Floats) -> tuple[Ints, Ints]:
    """Find the points that lie in each box. Only the first two columns are compared.

    Parameters
    ----------
    centres, radii
        The boxes' centres and half-widths, (boxes, m). A negative radius makes a box empty.
    points
        The points, (n, m).
    periods
        For each column, its period if it is an angle, or else 0.

    Returns
    -------
    starts, members : Ints
        Box b holds the points members[starts[b] : starts[b + 1]].
    """
    count = len(points)
    second = min(1, points.shape[1] - 1)  # with one column, it serves as both x and y
    index = _strip_index(points, periods, second)
    starts = np.zeros(len(centres) + 1, np.int64)
    members = np.empty(4 * len(centres) + 2 * count + 1, np.int64)
    box = 0
    found = 0
    while box < len(centres):
        # A box may hold every point. Growing the array inside the loop over boxes would slow that loop.
        if found + count >= len(members):
            members = _grown(members, found + count + 1)
        while box < len(centres) and found + count < len(members):
            for left, right in _intervals(centres[box, 0], radii[box, 0], periods[0]):
                for bottom, top in _intervals(centres[box, second], radii[box, second], periods[second]):
                    if not (left <= right and bottom <= top):
                        continue
                    rectangle = _Rectangle(left, right, bottom, top)
                    if count <= _FEW_POINTS:
                        found = _test_every_point(index.xs, index.ys, rectangle, members, found)
                    else:
                        found = _search_strips(index, rectangle, members, found)
            box += 1
            starts[box] = found
    return starts, members[:found]


@inlined
def _strip_index(points: Matrix, periods: Floats, second: int) -> _StripIndex:
    """Index the points by their first column and column `second`. A few points are left in their order."""
    count = len(points)
    xs = np.empty(count)
    ys = np.empty(count)
    rows = np.empty(count, np.int64)
    for i in range(count):
        xs[i] = wrapped(points[i, 0], periods[0])
        ys[i] = wrapped(points[i, second], periods[second])
        rows[i] = i
    if count <= _FEW_POINTS:
        return _StripIndex(xs, ys, rows, count, np.empty(0))

    strip_size = int(4 * np.sqrt(count))
    right_edges = np.empty((count + strip_size - 1) // strip_size)
    by_x = ascending(xs)
    ys_by_x = np.empty(count)
    for i in range(count):
        ys_by_x[i] = ys[by_x[i]]
    sorted_xs = np.empty(count)
    sorted_ys = np.empty(count)
    for strip in range(len(right_edges)):
        first = strip * strip_size
        last = min(count, first + strip_size)
        right_edges[strip] = xs[by_x[last - 1]]
        for rank, offset in enumerate(ascending(ys_by_x[first:last])):
            row = by_x[first + offset]
            rows[first + rank] = row
            sorted_xs[first + rank] = xs[row]
            sorted_ys[first + rank] = ys[row]
    return _StripIndex(sorted_xs, sorted_ys, rows, strip_size, right_edges)


@inlined
def _test_every_point(xs: Floats, ys: Floats, rectangle: _Rectangle, members: Ints, found: int) -> int:
    """Write the points in the rectangle into members[found:], and return where they end."""
    count = len(xs)
    for first in range(0, count, 64):
        inside = np.uint64(0)  # one bit for each of 64 points, so that the tests vectorise
        for bit in upto(min(64, count - first)):
            x = xs[np.uint64(first) + bit]
            y = ys[np.uint64(first) + bit]
            within_x = (x >= rectangle.left) & (x <= rectangle.right)
            within_y = (y >= rectangle.bottom) & (y <= rectangle.top)
            inside |= np.uint64(within_x & within_y) << bit
        while inside:
            higher_bits = inside & (inside - ONE)
            lowest_bit = inside ^ higher_bits
            members[found] = first + _BIT_OF[lowest_bit % _BIT_MODULUS]
            found += 1
            inside = higher_bits
    return found


@inlined
def _search_strips(index: _StripIndex, rectangle: _Rectangle, members: Ints, found: int) -> int:
    """Write the points in the rectangle into members[found:], and return where they end."""
    strips = len(index.right_edges)
    for strip in range(_first_at_least(index.right_edges, 0, strips, rectangle.left), strips):
        first = strip * index.strip_size
        last = min(len(index.xs), first + index.strip_size)
        i = _first_at_least(index.ys, first, last, rectangle.bottom)
        while i < last and index.ys[i] <= rectangle.top:
            # Always written, and kept only if inside: a branch here would often be mispredicted.
            members[found] = index.rows[i]
            found += (index.xs[i] >= rectangle.left) & (index.xs[i] <= rectangle.right)
            i += 1
        if index.right_edges[strip] > rectangle.right:
            break
    return found


@kernel
def members_of(groups: Ints, count: int) -> tuple[Ints, Ints]:
    """List the members of each group, by a counting sort.

    Parameters
    ----------
    groups
        The group of each item, or -1 to leave it out.
    count
        The number of groups.

    Returns
    -------
    starts, members : Ints
        Group g has the items members[starts[g] : starts[g + 1]], in their order.
    """
    # Sizes are counted two places on. Their running sum then puts the start of group g at g + 1, where it
    # serves as the group's cursor and ends as the start of group g + 1.
    starts = np.zeros(count + 2, np.int64)
    for group in groups:
        starts[group + 2] += group >= 0
    for group in range(count):
        starts[group + 2] += starts[group + 1]
    members = np.empty(starts[-1], np.int64)
    for index, group in enumerate(groups):
        if group >= 0:
            members[starts[group + 1]] = index
            starts[group + 1] += 1
    return starts[:-1], members
