"""Which components merge, and which are dropped by the cap."""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Index, Ints, Matrices, Matrix
from cphd.numerics.boxes import ascending, points_in_boxes
from cphd.numerics.kernel import inlined, kernel, span, upto
from cphd.numerics.triangular import factorise, new_factor, whiten


@inlined
def _in_box(means: Floats, radii: Floats, centre: Index, other: Index, offset: Floats) -> bool:
    """Write the difference of two means, and tell whether it is within the first one's radii."""
    inside = True
    for a in upto(len(offset)):
        offset[a] = means[other, a] - means[centre, a]
        inside &= abs(offset[a]) <= radii[centre, a]
    return inside


@kernel
def merge_groups(
    weights: Floats, means: Matrix, covariances: Matrices, slight: Bools, threshold: float, most: int
) -> tuple[Ints, int]:
    """Each component's group, or -1 if the cap drops it, and the number of groups.

    The heaviest free component j takes every free i with (m_i - m_j)' P^-1 (m_i - m_j) <= threshold, for P
    both P_j and, unless i is slight, P_i. By P_j alone, a vague birth would swallow every newly detected
    target inside it.
    """
    count, width = means.shape
    keys, radii = np.empty(count), np.empty((count, width))
    i: Index
    for i in upto(count):
        keys[i] = -weights[i]
        for a in upto(width):
            radii[i, a] = np.sqrt(threshold * abs(covariances[i, a, a])) if threshold > 0 else -1.0
    starts, near = points_in_boxes(means, radii, means, np.zeros(width))

    groups, totals, found = np.empty(count, np.int64), np.empty(count), 0
    for i in upto(count):
        groups[i] = -1
    factor, own, offset = new_factor(width), new_factor(width), np.empty(width)
    for leader in ascending(keys):
        if groups[leader] >= 0:
            continue
        groups[leader], totals[found], factorised = found, -weights[leader], False
        for k in span(starts[leader], starts[leader + 1]):
            i = np.uint64(near[k])
            if groups[i] >= 0 or not _in_box(means, radii, np.uint64(leader), i, offset):
                continue
            if not factorised:
                factorise(covariances, leader, factor)
                factorised = True
            if not whiten(factor, offset) <= threshold:
                continue
            if not slight[i]:
                factorise(covariances, i, own)
                if not (
                    _in_box(means, radii, i, np.uint64(leader), offset) and whiten(own, offset) <= threshold
                ):
                    continue
            groups[i] = found
            totals[found] -= weights[i]
        found += 1
    if found <= most:
        return groups, found
    ranks = np.empty(found, np.int64)
    for rank, group in enumerate(ascending(totals[:found])):
        ranks[group] = rank if rank < most else -1
    for i in range(count):
        groups[i] = ranks[groups[i]]
    return groups, most
