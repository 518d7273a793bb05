"""Data association over many scans: the most probable partition of the nodes into tracks and clutter.

Each node has one way in, a start or a link, and one way out, an end or a link. Against every node being a
track of its own, a link gains its odds less an end's and a start's. Clutter, written as a link from a node to
itself, only loses those two. The best set of links is then a bipartite matching.

A division uses one way out and two ways in, which a matching cannot express. So divisions are chosen first,
by their marginal probabilities from loopy belief propagation.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.association import Choices, choice_marginals
from cphd.numerics.matching import best_matching

CLUTTER = -1  # in place of a node's track
NO_NODE = -1
_LIKELY = 0.3  # the probability from which a division is accepted: a miss splits it among three scans
_HOPELESS = 13.0  # as a logarithm of odds; much less drops real divisions, whose rivals exclude each other
_LONGEST_ODDS = 150.0  # as a logarithm; their products must not overflow


class AssociationHypotheses(NamedTuple):
    """All that may follow each node, with log odds against clutter.

    The hypotheses are the links, then the divisions, and then each node as clutter.
    """

    owners: Ints  # (hypotheses,), the node that each leads from
    firsts: Ints  # (hypotheses,), the node that it leads to
    seconds: Ints  # (hypotheses,), a division's other daughter, or NO_NODE
    log_odds: Floats  # (hypotheses,)
    log_starts: Floats  # (nodes,), of a track that starts at each node
    log_ends: Floats  # (nodes,), of one that ends there

    @property
    def is_division(self) -> Bools:
        return self.seconds != NO_NODE

    @property
    def is_clutter(self) -> Bools:
        return self.owners == self.firsts

    @property
    def is_link(self) -> Bools:
        return ~(self.is_division | self.is_clutter)

    @property
    def gains(self) -> Floats:
        """(hypotheses,): the log odds of each, less those of the end and the starts that it replaces."""
        second_starts = np.append(self.log_starts, 0)[self.seconds]  # the last entry serves NO_NODE
        return self.log_odds - self.log_ends[self.owners] - self.log_starts[self.firsts] - second_starts


class Marginals(NamedTuple):
    """Marginal probabilities over all compatible sets of hypotheses."""

    hypotheses: Floats  # (hypotheses,)
    starts: Floats  # (nodes,), that a track starts there, other than by a division
    ends: Floats  # (nodes,), that one ends there, likewise
    log_evidence: float  # the total odds of those sets against all nodes being clutter


def marginal_probabilities(hypotheses: AssociationHypotheses) -> Marginals:
    """By loopy belief propagation."""
    node_count = len(hypotheses.log_starts)
    gains = hypotheses.gains
    kept = _not_hopeless(hypotheses, gains)
    kept = kept[np.argsort(hypotheses.owners[kept], kind="stable")]
    odds = np.exp(np.minimum(gains[kept], _LONGEST_ODDS))
    choices = Choices(hypotheses.owners[kept], hypotheses.firsts[kept], hypotheses.seconds[kept], odds)
    probabilities = np.zeros(len(gains))
    probabilities[kept], log_sum = choice_marginals(choices, node_count)

    is_division = hypotheses.is_division
    as_first = np.bincount(hypotheses.firsts, probabilities, node_count)
    as_second = np.bincount(hypotheses.seconds[is_division], probabilities[is_division], node_count)
    left = np.bincount(hypotheses.owners, probabilities, node_count)
    return Marginals(
        hypotheses=probabilities,
        starts=np.maximum(1 - (as_first + as_second), 0),
        ends=np.maximum(1 - left, 0),
        log_evidence=log_sum + (hypotheses.log_starts + hypotheses.log_ends).sum(),
    )


def _not_hopeless(hypotheses: AssociationHypotheses, gains: Floats) -> Ints:
    """A hypothesis is hopeless if far better ones are open both to its owner and to its detection."""
    single_gains = np.where(hypotheses.is_division, 0, gains)
    best_out = np.zeros(len(hypotheses.log_starts))
    best_in = np.zeros(len(hypotheses.log_starts))
    np.maximum.at(best_out, hypotheses.owners, single_gains)
    np.maximum.at(best_in, hypotheses.firsts, single_gains)
    rivals = np.minimum(best_out[hypotheses.owners], best_in[hypotheses.firsts])
    return np.flatnonzero(gains > rivals - _HOPELESS)


def likely_divisions(hypotheses: AssociationHypotheses) -> Ints:
    """Division hypotheses that share no mother and no daughter, taken greedily from the most probable."""
    if not hypotheses.is_division.any():
        return np.empty(0, np.int64)
    probabilities = marginal_probabilities(hypotheses).hypotheses
    likely = np.flatnonzero(hypotheses.is_division & (probabilities > _LIKELY))
    accepted = []
    mothers: set[int] = set()
    daughters: set[int] = set()
    for index in likely[np.argsort(-probabilities[likely], kind="stable")].tolist():
        mother = hypotheses.owners[index]
        pair = (hypotheses.firsts[index], hypotheses.seconds[index])
        if mother not in mothers and daughters.isdisjoint(pair):
            mothers.add(mother)
            daughters.update(pair)
            accepted.append(index)
    return np.array(accepted, np.int64)


def best_successors(hypotheses: AssociationHypotheses, divisions: Ints) -> Ints:
    """Each node's next node, given these divisions: NO_NODE at a track's end, itself for clutter."""
    node_count = len(hypotheses.log_starts)
    is_mother = np.zeros(node_count, bool)
    is_mother[hypotheses.owners[divisions]] = True
    is_daughter = np.zeros(node_count, bool)
    is_daughter[hypotheses.firsts[divisions]] = True
    is_daughter[hypotheses.seconds[divisions]] = True

    gains = hypotheses.gains
    is_free = ~is_mother[hypotheses.owners] & ~is_daughter[hypotheses.firsts]
    useful = ~hypotheses.is_division & is_free & (gains > 0)
    return best_matching(hypotheses.owners[useful], hypotheses.firsts[useful], gains[useful], node_count)


def tracks_of(successors: Ints) -> Ints:
    """Each node's track, or CLUTTER. Tracks are numbered from 0 in order of their first nodes."""
    track_of = [CLUTTER] * len(successors)
    count = 0
    for node, successor in enumerate(successors.tolist()):  # links lead forwards, so starts come first
        if successor == node:
            continue
        if track_of[node] == CLUTTER:
            track_of[node] = count
            count += 1
        if successor != NO_NODE:
            track_of[successor] = track_of[node]
    return np.array(track_of, dtype=np.int64)
