"""Reweighting the posterior's branches by marginal association probabilities, for state extraction.

The CPHD update lets one target take a false detection beside its own, or another target's, and it spreads a
miss over all targets. So before estimates are chosen, each hypothesis of the last scan is treated as a track
that gives at most one detection, and its branches are weighed again by loopy belief propagation.

In this module the ancestors of branches are the last scan's hypotheses.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.association import NO_TRACK, distinct_links, link_marginals
from cphd.numerics.kernel import kernel, subroutine
from cphd.recursion.protocol import Branches

# A second account of one target keeps this fraction of its weight, so that it ranks above faint hypotheses.
SURPLUS_FRACTION = 0.03
_LEAST_ABSENCE = 0.02  # the probability that a target is not there at all
_LEAST_CLUTTER = 1e-6  # the probability that a detection is false, so that its odds are finite
_SEVERAL_TARGETS = 1.5  # the mass from which a hypothesis stands for more than one target


@kernel
def owners_of(branches: Branches, earlier_masses: Floats) -> Ints:
    """Find the single target, if any, that each branch continues.

    Parameters
    ----------
    branches
        The flows of weight from the last scan's hypotheses.
    earlier_masses
        The intensity's mass in each of those hypotheses.

    Returns
    -------
    Ints
        For each branch, its ancestor; or `NO_TRACK` for a birth, a daughter, or an ancestor that stood for
        several targets. Those may give any number of detections.
    """
    owners = np.full(len(branches.weights), NO_TRACK)
    for branch, ancestor in enumerate(branches.ancestors):
        survivor = ancestor >= 0 and not branches.spawned[branch]
        if survivor and earlier_masses[ancestor] < _SEVERAL_TARGETS:
            owners[branch] = ancestor
    return owners


@kernel
def reweighted(branches: Branches, owners: Ints, origins: Floats, earlier_masses: Floats) -> Branches:
    """Weigh the branches again, given that each owner gives at most one detection.

    Parameters
    ----------
    branches
        The flows of weight from the last scan's hypotheses.
    owners
        For each branch, the result of `owners_of`.
    origins
        For each detection, the probability that a target gave it.
    earlier_masses
        The intensity's mass in each of the last scan's hypotheses.

    Returns
    -------
    Branches
        The same branches with new weights.
    """
    undetected = _weights_of_no_detection(branches, owners, earlier_masses)
    pairs, pair_of_branch = distinct_links(owners, branches.detections, len(undetected))

    # For each pair of an owner and a detection: odds = its posterior weight / P(the detection is clutter).
    pair_weights = np.zeros(len(pairs.owners))
    for branch, pair in enumerate(pair_of_branch):
        if pair >= 0:
            pair_weights[pair] += branches.weights[branch]
    odds = np.empty(len(pair_weights))
    for pair, detection in enumerate(pairs.detections):
        odds[pair] = pair_weights[pair] / max(1 - origins[detection], _LEAST_CLUTTER)
    marginals = link_marginals(pairs, odds, undetected, len(origins))

    weights = branches.weights.copy()
    for branch, pair in enumerate(pair_of_branch):
        missed = pair < 0
        if missed and owners[branch] != NO_TRACK:
            weights[branch] /= marginals.evidence[owners[branch]]
        elif not missed and pair_weights[pair] > 0:
            weights[branch] *= max(marginals.probabilities[pair] / pair_weights[pair], SURPLUS_FRACTION)
    return Branches(branches.ancestors, branches.spawned, branches.detections, branches.parts, weights)


@subroutine
def _weights_of_no_detection(branches: Branches, owners: Ints, earlier_masses: Floats) -> Floats:
    """For each earlier hypothesis: the probability that it was no target, plus the weight of its misses."""
    weights = np.maximum(1 - earlier_masses, _LEAST_ABSENCE)
    for branch, owner in enumerate(owners):
        if owner != NO_TRACK and branches.detections[branch] < 0:
            weights[owner] += branches.weights[branch]
    return weights
