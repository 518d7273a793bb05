"""Which track gave which detection, when each gives at most one: by loopy belief propagation.

The method is that of Williams and Lau (2014).
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import members_of
from cphd.numerics.kernel import kernel

UNSEEN = -1  # the owner of new targets, which may give any number of detections
_MOST_ROUNDS = 100  # the messages converge geometrically, and slowly only between near ties
_SETTLED = 1e-4  # the change of a probability, or the relative one of a message
_CANCELLED = 1e-9  # of a sum: a smaller remainder is added up afresh, not left by subtraction
_MOST_SWEEPS = 25  # of a whole film, in which a few near ties never settle


class Claims(NamedTuple):
    """Each pair of an owner and a detection that some source of that owner could explain."""

    owners: Ints  # (claims,)
    detections: Ints  # (claims,)


class Verdict(NamedTuple):
    claims: Floats  # (claims,), the probability that each is true
    evidence: Floats  # (tracks,), by which each track's masses are divided


@kernel
def claims_of(owners: Ints, detections: Ints, tracks: int) -> tuple[Claims, Ints]:
    """The distinct pairs, and the number of each, or -1 for a miss. Detections come in runs."""
    numbers, latest, count = np.full(len(owners), -1), np.full(tracks + 1, -1), 0
    claimants, claimed = np.empty(len(owners), np.int64), np.empty(len(owners), np.int64)
    for k, z in enumerate(detections):
        if z >= 0:
            if latest[owners[k]] < 0 or claimed[latest[owners[k]]] != z:
                latest[owners[k]], claimants[count], claimed[count] = count, owners[k], z
                count += 1
            numbers[k] = latest[owners[k]]
    return Claims(claimants[:count], claimed[:count]), numbers


@kernel
def weigh_claims(claims: Claims, odds: Floats, silent: Floats, count: int) -> Verdict:
    """`odds` are each claim's mass over the clutter's; `silent`, each track's chance of no detection.

    Track i tells detection j:  m_ij = odds_ij / (silent_i + sum over other j of odds_ij n_ji).
    Detection j tells track i:  n_ji = 1 / (1 + the odds of a new target + sum over other i of m_ij).
    """
    owners, detections = claims
    offers, replies = odds.copy(), np.ones(len(odds))
    for _ in range(_MOST_ROUNDS):
        evidence, demand, change = silent.copy(), np.ones(count), 0.0
        for k, track in enumerate(owners):
            if track != UNSEEN:
                evidence[track] += odds[k] * replies[k]
        for k, track in enumerate(owners):
            if track != UNSEEN:
                offers[k] = odds[k] / max(evidence[track] - odds[k] * replies[k], silent[track])
            demand[detections[k]] += offers[k]
        for k, z in enumerate(detections):
            reply = 1 / max(demand[z] - offers[k], 1.0)
            change, replies[k] = max(change, abs(reply / replies[k] - 1)), reply
        if change < _SETTLED:
            break
    evidence, chances = silent.copy(), odds * replies
    for k, track in enumerate(owners):
        if track != UNSEEN:
            evidence[track] += chances[k]
    for k, track in enumerate(owners):
        chances[k] /= evidence[track] if track != UNSEEN else 1 + chances[k]
    return Verdict(chances, evidence)


class Choices(NamedTuple):
    """What each owner could do instead of nothing: take one detection, or two. In order of owner."""

    owners: Ints  # (choices,)
    firsts: Ints  # (choices,)
    seconds: Ints  # (choices,), or -1
    odds: Floats  # (choices,), against the owner and those detections all going without


@kernel
def weigh_choices(choices: Choices, count: int) -> tuple[Floats, float]:
    """Each choice's probability, and Bethe's estimate of the log of the sum over all compatible sets.

    Owners and detections are both below `count`. Owner i tells detection j the odds of its choices with j
    against those without, each weighed by the replies of its other detections; the replies are as above.
    """
    owners, firsts, seconds, odds = choices
    starts, _ = members_of(owners, count)
    # An edge joins an owner to a detection. The last edge stands for "no second detection".
    slots, edges = np.full((len(odds), 2), -1), np.zeros(count + 1, np.int64)
    targets, latest, found = np.empty(2 * len(odds), np.int64), np.full(count, -1), 0
    for owner in range(count):
        for k in range(starts[owner], starts[owner + 1]):
            for side, z in enumerate((firsts[k], seconds[k])):
                if z >= 0 and latest[z] < edges[owner]:
                    latest[z], targets[found], found = found, z, found + 1
                slots[k, side] = latest[z] if z >= 0 else -1
        edges[owner + 1] = found
    shares, offers, replies, weights = np.zeros(found), np.zeros(found), np.ones(found + 1), odds.copy()
    taken = np.zeros(found + 1)
    top, rest, totals = np.zeros(count), np.ones(count), np.ones(count)  # so that no leave-one-out cancels
    for attempt in range(_MOST_SWEEPS):
        top[:], rest[:], change = 0.0, 1.0, 0.0
        for owner in range(count):
            total = 1.0
            for edge in range(edges[owner], edges[owner + 1]):
                taken[edge] = 0.0
            for k in range(starts[owner], starts[owner + 1]):
                weights[k] = odds[k] * replies[slots[k, 0]] * replies[slots[k, 1]]
                total += weights[k]
                taken[slots[k, 0]] += weights[k]
                taken[slots[k, 1]] += weights[k]
            for edge in range(edges[owner], edges[owner + 1]):
                taking, leaving = taken[edge], total - taken[edge]
                if leaving < _CANCELLED * total:
                    leaving = 1.0
                    for k in range(starts[owner], starts[owner + 1]):
                        leaving += weights[k] * (slots[k, 0] != edge and slots[k, 1] != edge)
                z, offer = targets[edge], taking / (replies[edge] * leaving)
                change, shares[edge] = max(change, abs(taking / total - shares[edge])), taking / total
                offers[edge], totals[owner] = offer, total
                top[z], rest[z] = max(top[z], offer), rest[z] + min(top[z], offer)
        if change < _SETTLED or attempt + 1 == _MOST_SWEEPS:
            break
        for edge in range(found):
            z = targets[edge]
            replies[edge] = 1 / (rest[z] + (top[z] - offers[edge]))
    log_sum = np.log(totals).sum() + np.log(top + rest).sum() - np.log1p(offers * replies[:found]).sum()
    return weights / totals[owners], log_sum
