"""Gaussian mixture reduction: greedy merging by Mahalanobis distance, and a cap on the number of components.

This follows Vo and Ma (2006), but tests the distance under both components' covariances. By the heavier one's
alone, a vague birth would swallow every newly detected target inside it. A spatial index finds the
candidates. This module only chooses the groups, which `posterior` then collapses.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Index, Ints, Matrices, Matrix
from cphd.numerics.boxes import ascending, points_in_boxes
from cphd.numerics.kernel import inlined, kernel, span, subroutine, upto
from cphd.numerics.triangular import factorise, new_factor, whiten

_NO_GROUP = -1


@kernel
def merge_groups(
    weights: Floats, means: Matrix, covariances: Matrices, slight: Bools, thresholds: Floats, most: int
) -> tuple[Ints, int]:
    """Choose which components merge, and which are dropped by the cap.

    The heaviest free component j leads a new group. It takes every free i with
    (m_i - m_j)' P^-1 (m_i - m_j) within j's threshold for P = P_j and, unless i is slight, within i's for
    P = P_i.

    Parameters
    ----------
    weights, means, covariances
        The components: (n,), (n, d) and (n, d, d).
    slight
        For each component, whether it is too light to need the test by its own covariance.
    thresholds
        For each component, the largest squared Mahalanobis distance at which it merges; 0 for never.
    most
        The most groups to keep. The lightest are dropped.

    Returns
    -------
    groups : Ints
        Each component's group, or -1 if the cap drops it.
    count : int
        The number of groups.
    """
    count, width = means.shape
    radii = _bounding_radii(covariances, thresholds)
    starts, neighbours = points_in_boxes(means, radii, means, np.zeros(width))

    groups = np.full(count, _NO_GROUP)
    group_weights = np.empty(count)
    group_count = 0
    leader_factor = new_factor(width)
    other_factor = new_factor(width)
    offset = np.empty(width)
    for leader in _heaviest_first(weights):
        if groups[leader] != _NO_GROUP:
            continue
        groups[leader] = group_count
        group_weights[group_count] = weights[leader]
        factorised = False  # most leaders have no free neighbour, and never need their factor
        for k in span(starts[leader], starts[leader + 1]):
            other = np.uint64(neighbours[k])
            if groups[other] != _NO_GROUP or not _in_box(means, radii, np.uint64(leader), other, offset):
                continue
            if not factorised:
                factorise(covariances, leader, leader_factor)
                factorised = True
            if not whiten(leader_factor, offset) <= thresholds[leader]:
                continue
            if not slight[other]:
                if not _in_box(means, radii, other, np.uint64(leader), offset):
                    continue
                factorise(covariances, other, other_factor)
                if not whiten(other_factor, offset) <= thresholds[other]:
                    continue
            groups[other] = group_count
            group_weights[group_count] += weights[other]
        group_count += 1

    if group_count > most:
        _keep_heaviest(groups, group_weights[:group_count], most)
    return groups, min(group_count, most)


@subroutine
def _bounding_radii(covariances: Matrices, thresholds: Floats) -> Matrix:
    """The half-widths (n, d) of the box around each component's ellipsoid; negative if nothing may merge."""
    count, width, _ = covariances.shape
    radii = np.empty((count, width))
    for i in upto(count):
        for a in upto(width):
            radii[i, a] = np.sqrt(thresholds[i] * abs(covariances[i, a, a])) if thresholds[i] > 0 else -1.0
    return radii


@subroutine
def _heaviest_first(weights: Floats) -> Ints:
    sort_keys = np.empty(len(weights))
    for i in upto(len(weights)):
        sort_keys[i] = -weights[i]
    return ascending(sort_keys)


@inlined
def _in_box(means: Floats, radii: Floats, centre: Index, other: Index, offset: Floats) -> bool:
    """Write the difference of two means, and tell whether it is within the first one's radii."""
    inside = True
    for a in upto(len(offset)):
        offset[a] = means[other, a] - means[centre, a]
        inside &= abs(offset[a]) <= radii[centre, a]
    return inside


@subroutine
def _keep_heaviest(groups: Ints, group_weights: Floats, most: int) -> None:
    """Renumber the groups by weight, in place, and drop all but the first `most`."""
    new_numbers = np.empty(len(group_weights), np.int64)
    for rank, group in enumerate(_heaviest_first(group_weights)):
        new_numbers[group] = rank if rank < most else _NO_GROUP
    for i in range(len(groups)):
        groups[i] = new_numbers[groups[i]]
