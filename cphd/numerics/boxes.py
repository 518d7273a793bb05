"""The spatial index: which points lie in which boxes."""

import numpy as np

from cphd.numerics.angles import wrapped
from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.kernel import ONE, inlined, kernel, upto

_FEW_POINTS = 256  # up to here, testing every point is faster than sorting them
_BIT_MODULUS = np.uint64(67)  # the least modulo which the 64 powers of two all differ
_BIT_OF = np.zeros(_BIT_MODULUS, np.int64)
_BIT_OF[[2**bit % int(_BIT_MODULUS) for bit in range(64)]] = range(64)


@kernel
def ascending(keys: Floats) -> Ints:
    """A stable argsort. One small compiled copy serves every kernel; numba's own is slow to compile."""
    count = len(keys)
    order, spare = np.empty(count, np.int64), np.empty(count, np.int64)
    width = 16
    for i in range(count):  # insertion sort within short runs, then merge the runs
        j = i
        while j % width and keys[order[j - 1]] > keys[i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i
    while width < count:
        for start in range(0, count, 2 * width):
            middle, end = min(start + width, count), min(start + 2 * width, count)
            left, right = start, middle
            for k in range(start, end):
                if right == end or (left < middle and keys[order[left]] <= keys[order[right]]):
                    spare[k] = order[left]
                    left += 1
                else:
                    spare[k] = order[right]
                    right += 1
        order, spare = spare, order
        width *= 2
    return order


@inlined
def _first_at_least(values: Floats, low: int, high: int, bound: float) -> int:
    while low < high:
        middle = (low + high) // 2
        if values[middle] < bound:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _spans(centre: float, radius: float, period: float) -> tuple[tuple[float, float], ...]:
    """An interval as two, of which the second is empty unless the interval passes through the wrap."""
    if period > 0 and 2 * radius >= period:
        return (-np.inf, np.inf), (1.0, 0.0)
    low, high = wrapped(centre, period) - radius, wrapped(centre, period) + radius
    if period > 0 and low < -period / 2:
        return (low, high), (low + period, np.inf)
    if period > 0 and high >= period / 2:
        return (low, high), (-np.inf, high - period)
    return (low, high), (1.0, 0.0)


@kernel
def _grown(values: Ints, size: int) -> Ints:
    larger = np.empty(2 * size, np.int64)
    for i in range(len(values)):
        larger[i] = values[i]
    return larger


@kernel
def points_in_boxes(centres: Matrix, radii: Matrix, points: Matrix, periods: Floats) -> tuple[Ints, Ints]:
    """For each box b, members[starts[b] : starts[b + 1]] are the points within its radii of its centre.

    Only the first two columns are compared, and a negative radius makes a box empty. Points are cut by rank
    into strips of the first column, each sorted by the second: outliers and clumps cannot unbalance that.
    """
    count, second = len(points), min(1, points.shape[1] - 1)
    xs, ys, index = np.empty(count), np.empty(count), np.empty(count, np.int64)
    for i in range(count):
        xs[i], ys[i], index[i] = (
            wrapped(points[i, 0], periods[0]),
            wrapped(points[i, second], periods[second]),
            i,
        )
    few = count <= _FEW_POINTS
    height = max(1, count if few else int(4 * np.sqrt(count)))
    strips = (count + height - 1) // height
    tops = np.empty(strips)  # the largest first coordinate in each strip
    if not few:
        by_x, keys = ascending(xs), np.empty(count)
        for i in range(count):
            keys[i] = ys[by_x[i]]
        for strip in range(strips):
            first, last = strip * height, min(count, (strip + 1) * height)
            tops[strip] = wrapped(points[by_x[last - 1], 0], periods[0])
            for k, rank in enumerate(ascending(keys[first:last])):
                index[first + k], ys[first + k] = by_x[first + rank], keys[first + rank]
                xs[first + k] = wrapped(points[index[first + k], 0], periods[0])

    starts, members = (
        np.zeros(len(centres) + 1, np.int64),
        np.empty(4 * len(centres) + 2 * count + 1, np.int64),
    )
    box, found = 0, 0
    while box < len(centres):
        members = members if found + count < len(members) else _grown(members, found + count + 1)
        while box < len(centres) and found + count < len(members):
            for left, right in _spans(centres[box, 0], radii[box, 0], periods[0]):
                for low, high in _spans(centres[box, second], radii[box, second], periods[second]):
                    if not (left <= right and low <= high):
                        continue
                    if few:
                        for first in range(0, count, 64):  # one bit for each point, so the tests vectorise
                            inside = np.uint64(0)
                            for bit in upto(min(64, count - first)):
                                x, y = xs[np.uint64(first) + bit], ys[np.uint64(first) + bit]
                                inside |= (
                                    np.uint64((x >= left) & (x <= right) & (y >= low) & (y <= high)) << bit
                                )
                            while inside:
                                rest = inside & (inside - ONE)  # without its lowest bit
                                members[found] = first + _BIT_OF[(inside ^ rest) % _BIT_MODULUS]
                                found, inside = found + 1, rest
                        continue
                    for strip in range(_first_at_least(tops, 0, strips, left), strips):
                        last = min(count, (strip + 1) * height)
                        i = _first_at_least(ys, strip * height, last, low)
                        while i < last and ys[i] <= high:
                            members[found] = index[i]
                            found += (xs[i] >= left) & (xs[i] <= right)
                            i += 1
                        if tops[strip] > right:
                            break
            box += 1
            starts[box] = found
    return starts, members[:found]


@kernel
def members_of(groups: Ints, count: int) -> tuple[Ints, Ints]:
    """members[starts[g] : starts[g + 1]] are the indices of group g, in order. Group -1 is left out."""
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
