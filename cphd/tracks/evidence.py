"""The model's odds for each way in which a track can start, go on and end."""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.gaussians import collapse
from cphd.tracks.footage import Beliefs, Footage
from cphd.tracks.reach import Reach, daughters, reach, survivors

NO_PARENT = -1
_LEAST_LINK = 1e-5  # the least chance of surviving unseen for which a gap is bridged
# Real targets jump more often than Gaussian noise allows. Scoring links by a Student's t costs almost nothing
# when the model is right, and saves tracks from breaking when it is not.
_LINK_TAILS = 8.0
_LEAST_START = 1e-5  # the least expected number of unseen newborn that is followed
_UNMODELLED = 1e-9  # the odds of a start or an end that the model rules out: one slip must not cost a track


class Starts(NamedTuple):
    """Per node, were it a target's first detection."""

    log_masses: Floats  # (nodes,)
    means: Floats  # (nodes, d)
    covariances: Floats  # (nodes, d, d)
    parents: Ints  # (nodes,), the owner that most likely spawned it, or NO_PARENT


def links_and_ends(footage: Footage, states: Beliefs) -> tuple[Reach, Floats, Bools]:
    """For a target at each node: where it is next detected, and the log chance that it never is.

    Also whether, if it never is, it more likely lasts to the end of the file than dies.
    """
    certain = states._replace(weights=np.ones(len(states.owners)))

    def leaving(scan: int) -> list[Beliefs]:
        return [survivors(footage, scan, certain.rows(footage.nodes[scan - 1]))] if scan else []

    links, unseen, chances = reach(footage, leaving, _LEAST_LINK, tails=_LINK_TAILS)
    never = np.maximum(1 - np.bincount(*chances, len(states.owners)), _UNMODELLED)
    return links, np.log(never), np.bincount(unseen.owners, unseen.weights, len(never)) > never / 2


def starts(footage: Footage, parents: Beliefs, parent_rows: list[slice], barred: Ints) -> Starts:
    """Births, initial targets and the daughters of `parents`, whose rows at scan k are parent_rows[k].

    No node is spawned by the owner barred[node].
    """

    def parentless(weights: Floats, means: Floats, covariances: Floats) -> Beliefs:
        return Beliefs(np.full(len(weights), NO_PARENT), weights, means, covariances)

    def appearing(scan: int) -> list[Beliefs]:
        born = parentless(*footage.passages[scan].births.gaussian[:3])
        if scan:
            return [born, *daughters(footage, scan, parents.rows(parent_rows[scan - 1]))]
        initial = parentless(*footage.world.initial.gaussian[:3])
        return [born, survivors(footage, 0, initial), *daughters(footage, 0, initial)]

    pairs, _, _ = reach(footage, appearing, _LEAST_START, states=True)
    allowed = (pairs.owners == NO_PARENT) | (pairs.owners != barred[pairs.nodes])
    count, nodes = len(footage.points), footage.sighted.owners
    # Uniform birth, and the start that the model rules out, take the state that the filter gave the node.
    log_background = np.logaddexp(footage.log_newborn, np.log(_UNMODELLED) + footage.log_clutter)
    masses = np.exp(np.concatenate([np.where(allowed, pairs.log_masses, -np.inf), log_background]))
    totals, means, covariances = collapse(
        np.concatenate([pairs.nodes, nodes]),
        count,
        masses,
        np.concatenate([pairs.means, footage.sighted.means]),
        np.concatenate([pairs.covariances, footage.sighted.covariances]),
    )

    spawned = np.flatnonzero(allowed & (pairs.owners != NO_PARENT))
    families, family = np.unique(pairs.owners[spawned] * count + pairs.nodes[spawned], return_inverse=True)
    by_mass = families[np.argsort(np.bincount(family, masses[spawned]), kind="stable")]
    likeliest = np.full(count, NO_PARENT)
    likeliest[by_mass % count] = by_mass // count  # the last assignment, the heaviest, stands
    is_daughter = np.bincount(pairs.nodes[spawned], masses[spawned], count) > totals / 2
    return Starts(np.log(totals), means, covariances, np.where(is_daughter, likeliest, NO_PARENT))
