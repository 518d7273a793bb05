"""Data association by loopy belief propagation (Williams and Lau, 2014).

Each track gives at most one detection, and each detection comes from at most one track. Exact marginal
association probabilities would need a sum over all joint assignments. Belief propagation approximates them by
passing messages along the gated pairs, at a cost for each round that is linear in their number. It is exact
where the pairs form no loop.

`link_marginals` solves that problem for one scan. `choice_marginals` extends it to owners that may take two
detections at once, as a dividing cell does.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import members_of
from cphd.numerics.kernel import inlined, kernel, subroutine

NO_TRACK = -1  # the owner of new targets, which may give any number of detections
_MOST_ROUNDS = 100  # the messages converge geometrically, and slowly only between near ties
_SETTLED = 1e-4  # the change of a probability, or the relative one of a message
_CANCELLED = 1e-9  # of a sum: a smaller remainder is added up afresh, not left by subtraction
_MOST_SWEEPS = 25  # of a whole film, in which a few near ties never settle
_NO_EDGE = -1  # of a choice with no second detection; arrays that it indexes have a spare last entry


class LinkHypotheses(NamedTuple):
    """Association hypotheses: each pair of an owner and a detection that the owner could have given."""

    owners: Ints  # (links,), a track, or NO_TRACK
    detections: Ints  # (links,)


class LinkMarginals(NamedTuple):
    """Marginal association probabilities."""

    probabilities: Floats  # (links,), the probability that each is true
    evidence: Floats  # (tracks,), the normaliser by which each track's masses are divided


@kernel
def distinct_links(owners: Ints, detections: Ints, tracks: int) -> tuple[LinkHypotheses, Ints]:
    """Find the distinct pairs in a list of owners and detections.

    Parameters
    ----------
    owners
        For each entry, a track or `NO_TRACK`.
    detections
        For each entry, a detection, or -1 for a miss. The entries of one detection must be adjacent.
    tracks
        The number of tracks.

    Returns
    -------
    links : LinkHypotheses
        The distinct pairs.
    link_of_entry : Ints
        For each entry, the index of its pair, or -1 for a miss.
    """
    link_of_entry = np.full(len(owners), -1)
    link_owners = np.empty(len(owners), np.int64)
    link_detections = np.empty(len(owners), np.int64)
    latest_link = np.full(tracks + 1, -1)  # of each track, and last of NO_TRACK
    count = 0
    for entry, detection in enumerate(detections):
        if detection < 0:
            continue
        owner = owners[entry]
        if latest_link[owner] < 0 or link_detections[latest_link[owner]] != detection:
            link_owners[count] = owner
            link_detections[count] = detection
            latest_link[owner] = count
            count += 1
        link_of_entry[entry] = latest_link[owner]
    return LinkHypotheses(link_owners[:count], link_detections[:count]), link_of_entry


@kernel
def link_marginals(links: LinkHypotheses, odds: Floats, silent: Floats, count: int) -> LinkMarginals:
    """Find the marginal probability of each pair of a track and a detection.

    These messages are passed until they settle::

        track i to detection j:  m_ij = odds_ij / (silent_i + sum over other j of odds_ij n_ji)
        detection j to track i:  n_ji = 1 / (1 + the odds of a new target + sum over other i of m_ij)

    Parameters
    ----------
    links
        The pairs.
    odds
        For each pair, its mass over the clutter's intensity at its detection.
    silent
        For each track, the weight of its giving no detection.
    count
        The number of detections.

    Returns
    -------
    LinkMarginals
        The probabilities odds_ij n_ji / evidence_i, and evidence_i = silent_i + sum over j of odds_ij n_ji.
    """
    to_detection = odds.copy()  # m; for a new target it stays at the odds
    to_track = np.ones(len(odds))  # n
    for _ in range(_MOST_ROUNDS):
        # Each sum over the others is the whole sum less one term. The floors guard against cancellation.
        evidence = _track_evidence(links, odds, silent, to_track)
        detection_sums = np.ones(count)
        for link, track in enumerate(links.owners):
            if track != NO_TRACK:
                others = max(evidence[track] - odds[link] * to_track[link], silent[track])
                to_detection[link] = odds[link] / others
            detection_sums[links.detections[link]] += to_detection[link]
        change = 0.0
        for link, detection in enumerate(links.detections):
            message = 1 / max(detection_sums[detection] - to_detection[link], 1.0)
            change = max(change, abs(message / to_track[link] - 1))
            to_track[link] = message
        if change < _SETTLED:
            break

    evidence = _track_evidence(links, odds, silent, to_track)
    probabilities = np.empty(len(odds))
    for link, track in enumerate(links.owners):
        weight = odds[link] * to_track[link]
        normaliser = 1 + weight if track == NO_TRACK else evidence[track]
        probabilities[link] = weight / normaliser
    return LinkMarginals(probabilities, evidence)


@subroutine
def _track_evidence(links: LinkHypotheses, odds: Floats, silent: Floats, to_track: Floats) -> Floats:
    """For each track i, silent_i + sum over j of odds_ij n_ji."""
    evidence = silent.copy()
    for link, track in enumerate(links.owners):
        if track != NO_TRACK:
            evidence[track] += odds[link] * to_track[link]
    return evidence


class Choices(NamedTuple):
    """What each owner could do instead of nothing: take one detection, or two. In order of owner."""

    owners: Ints  # (choices,)
    firsts: Ints  # (choices,), a detection
    seconds: Ints  # (choices,), another detection, or -1
    odds: Floats  # (choices,), against the owner and those detections all going without


class _FactorGraph(NamedTuple):
    """One edge joins an owner to each detection that is in any of its choices."""

    choice_starts: Ints  # (owners + 1,), where each owner's choices start
    edge_starts: Ints  # (owners + 1,), where each owner's edges start
    detections: Ints  # (edges,)
    first_edges: Ints  # (choices,), the edge to each one's first detection
    second_edges: Ints  # (choices,), and to its second, or _NO_EDGE


class _OwnerBeliefs(NamedTuple):
    """What the owners believe, given the messages from the detections."""

    choice_weights: Floats  # (choices,), the odds times the messages from the choice's detections
    totals: Floats  # (owners,), 1 for doing nothing, plus the weights of the owner's choices
    edge_weights: Floats  # (edges + 1,), the total weight of the choices that use each edge
    edge_probabilities: Floats  # (edges,), that the owner takes the detection


@kernel
def choice_marginals(choices: Choices, count: int) -> tuple[Floats, float]:
    """Find the marginal probability of each choice, when no two choices may share an owner or a detection.

    A choice's weight is its odds times the messages n from its detections. These messages are passed::

        owner i to detection j:  m_ij = (weight of i's choices with j) / n_ji / (1 + weight of those without)
        detection j to owner i:  n_ji = 1 / (1 + sum over other i of m_ij)

    Parameters
    ----------
    choices
        The choices, in order of owner.
    count
        A number above the index of every owner and every detection.

    Returns
    -------
    probabilities : Floats
        For each choice, the probability that it is made.
    log_sum : float
        The Bethe approximation to the log of the sum, over all compatible sets, of the product of their odds.
    """
    graph = _factor_graph(choices, count)
    edge_count = len(graph.detections)
    to_detection = np.zeros(edge_count)  # m
    to_owner = np.ones(edge_count + 1)  # n, and a factor of 1 for _NO_EDGE
    beliefs = _OwnerBeliefs(
        choices.odds.copy(), np.ones(count), np.zeros(edge_count + 1), np.zeros(edge_count)
    )
    # 1 + sum over i of m_ij is held as its largest m and the rest, so that leaving one out cannot cancel.
    largest = np.zeros(count)
    rest = np.ones(count)
    for sweep in range(_MOST_SWEEPS):
        change = _send_to_detections(graph, choices.odds, to_owner, beliefs, to_detection)
        largest[:] = 0.0
        rest[:] = 1.0
        for edge, detection in enumerate(graph.detections):
            rest[detection] += min(largest[detection], to_detection[edge])
            largest[detection] = max(largest[detection], to_detection[edge])
        if change < _SETTLED or sweep + 1 == _MOST_SWEEPS:
            break
        for edge, detection in enumerate(graph.detections):
            to_owner[edge] = 1 / (rest[detection] + (largest[detection] - to_detection[edge]))

    owner_terms = np.log(beliefs.totals).sum()
    detection_terms = np.log(largest + rest).sum()
    edge_terms = np.log1p(to_detection * to_owner[:edge_count]).sum()
    probabilities = beliefs.choice_weights / beliefs.totals[choices.owners]
    return probabilities, owner_terms + detection_terms - edge_terms


@subroutine
def _factor_graph(choices: Choices, count: int) -> _FactorGraph:
    choice_starts, _ = members_of(choices.owners, count)
    edge_starts = np.zeros(count + 1, np.int64)
    detections = np.empty(2 * len(choices.odds), np.int64)
    first_edges = np.full(len(choices.odds), _NO_EDGE)
    second_edges = np.full(len(choices.odds), _NO_EDGE)
    latest_edge = np.full(count, _NO_EDGE)  # of each detection
    edge_count = 0
    for owner in range(count):
        for choice in range(choice_starts[owner], choice_starts[owner + 1]):
            first = choices.firsts[choice]
            second = choices.seconds[choice]
            for detection in (first, second):
                if detection >= 0 and latest_edge[detection] < edge_starts[owner]:  # not yet this owner's
                    detections[edge_count] = detection
                    latest_edge[detection] = edge_count
                    edge_count += 1
            first_edges[choice] = latest_edge[first]
            if second >= 0:
                second_edges[choice] = latest_edge[second]
        edge_starts[owner + 1] = edge_count
    return _FactorGraph(choice_starts, edge_starts, detections[:edge_count], first_edges, second_edges)


@subroutine
def _send_to_detections(
    graph: _FactorGraph, odds: Floats, to_owner: Floats, beliefs: _OwnerBeliefs, to_detection: Floats
) -> float:
    """Update `beliefs` and `to_detection` in place, and return the largest change of a probability."""
    change = 0.0
    beliefs.edge_weights[:] = 0.0
    for owner in range(len(beliefs.totals)):
        total = 1.0
        for choice in range(graph.choice_starts[owner], graph.choice_starts[owner + 1]):
            first_edge = graph.first_edges[choice]
            second_edge = graph.second_edges[choice]
            weight = odds[choice] * to_owner[first_edge] * to_owner[second_edge]
            beliefs.choice_weights[choice] = weight
            beliefs.edge_weights[first_edge] += weight
            beliefs.edge_weights[second_edge] += weight
            total += weight
        beliefs.totals[owner] = total

        for edge in range(graph.edge_starts[owner], graph.edge_starts[owner + 1]):
            with_edge = beliefs.edge_weights[edge]
            without_edge = total - with_edge
            if without_edge < _CANCELLED * total:
                without_edge = _weight_without(graph, beliefs.choice_weights, owner, edge)
            to_detection[edge] = with_edge / (to_owner[edge] * without_edge)
            probability = with_edge / total
            change = max(change, abs(probability - beliefs.edge_probabilities[edge]))
            beliefs.edge_probabilities[edge] = probability
    return change


@inlined
def _weight_without(graph: _FactorGraph, choice_weights: Floats, owner: int, edge: int) -> float:
    """1 for doing nothing, plus the weights of the owner's choices that do not use this edge."""
    weight = 1.0
    for choice in range(graph.choice_starts[owner], graph.choice_starts[owner + 1]):
        if graph.first_edges[choice] != edge and graph.second_edges[choice] != edge:
            weight += choice_weights[choice]
    return weight
