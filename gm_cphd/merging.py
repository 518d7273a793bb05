"""Which components merge, and which are dropped by the cap."""

import math

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import ascending, points_in_boxes
from cphd.numerics.kernel import kernel
from cphd.numerics.triangular import factorise, whiten


@kernel
def merge_groups(
    weights: Floats, means: Floats, covariances: Floats, threshold: float, most: int
) -> tuple[Ints, int]:
    """Each component's group, or -1 if the cap drops it, and the number of groups.

    The heaviest free component j takes every free i with (m_i - m_j)' P^-1 (m_i - m_j) <= threshold, for P
    both P_j and P_i. By P_j alone, a vague birth would swallow every newly detected target inside it.
    """
    count, width = means.shape
    keys, radii = np.empty(count), np.empty((count, min(width, 2)))
    for i in range(count):
        keys[i] = -weights[i]
        for a in range(min(width, 2)):
            radii[i, a] = math.sqrt(threshold * abs(covariances[i, a, a])) if threshold > 0 else -1.0
    starts, near = points_in_boxes(means, radii, means, np.zeros(width))

    groups, totals, found = np.empty(count, np.int64), np.empty(count), 0
    for i in range(count):
        groups[i] = -1
    factor, own, offset = np.zeros((width, width)), np.zeros((width, width)), np.empty(width)
    for leader in ascending(keys):
        if groups[leader] >= 0:
            continue
        groups[leader], totals[found], factorised = found, -weights[leader], False
        for k in range(starts[leader], starts[leader + 1]):
            i = near[k]
            if groups[i] >= 0:
                continue
            if not factorised:
                factorise(covariances, leader, factor)
                factorised = True
            for a in range(width):
                offset[a] = means[i, a] - means[leader, a]
            if not whiten(factor, offset) <= threshold:
                continue
            factorise(covariances, i, own)
            for a in range(width):
                offset[a] = means[i, a] - means[leader, a]
            if whiten(own, offset) <= threshold:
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
