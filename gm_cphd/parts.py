"""Putting the pieces of split components together again, for state extraction alone.

Estimates and ids follow parts of the intensity, and the heaviest flows of weight between them. A target that
is held in many pieces has only light parts and thin flows, so it would lose its id. Pieces are therefore
clustered by repeated merging, and each cluster is reported as one part. The intensity keeps its pieces.

A part has the index of its first component, its leader, and the other components' parts are empty. So the
labels of a stored filter fit its components, whether or not it was splitting them.
"""

import numpy as np

from cphd.numerics.arrays import Ints
from cphd.numerics.gaussians import Mixture, collapse
from cphd.recursion.protocol import Branches, Outcome
from gm_cphd.merging import merge_groups

_SAME_PART = 4.0  # a squared Mahalanobis distance


def part_leaders(mixture: Mixture) -> Ints:
    """For each component, the leader of its part. It depends on the mixture alone, so need not be stored."""
    cluster_of = np.arange(len(mixture.weights))
    clusters = mixture
    while len(clusters.weights) > 1:
        count = len(clusters.weights)
        none_slight = np.zeros(count, bool)
        groups, group_count = merge_groups(
            clusters.weights,
            clusters.means,
            clusters.covariances,
            none_slight,
            np.full(count, _SAME_PART),
            count,
        )
        if group_count == count:
            break
        clusters = collapse(groups, group_count, clusters.weights, clusters.means, clusters.covariances)
        cluster_of = groups[cluster_of]
    _, leaders = np.unique(cluster_of, return_index=True)
    return leaders[cluster_of]


def in_whole_parts(outcome: Outcome) -> Outcome:
    """The same outcome, with each cluster of components as one part."""
    mixture = outcome.parts
    leaders = part_leaders(mixture)
    parts = collapse(leaders, len(leaders), mixture.weights, mixture.means, mixture.covariances)
    destinations = np.append(leaders, -1)[outcome.branches.parts]  # a dropped branch keeps its -1
    return outcome._replace(parts=parts, branches=_summed(outcome.branches._replace(parts=destinations)))


def _summed(branches: Branches) -> Branches:
    """One branch for all that differ only in weight, still detection by detection."""
    keys = np.stack([branches.parts, branches.spawned, branches.ancestors, branches.detections])
    order = np.lexsort(keys)
    is_first = np.ones(len(order), bool)
    is_first[1:] = np.diff(keys[:, order]).any(axis=0)
    firsts = order[is_first]
    return Branches(
        ancestors=branches.ancestors[firsts],
        spawned=branches.spawned[firsts],
        detections=branches.detections[firsts],
        parts=branches.parts[firsts],
        weights=np.add.reduceat(branches.weights[order], np.flatnonzero(is_first)),
    )
