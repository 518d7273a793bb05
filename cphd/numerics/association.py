"""Which track gave which detection, when each gives at most one: by loopy belief propagation.

The method is that of Williams and Lau (2014).
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.kernel import kernel

UNSEEN = -1  # the owner of new targets, which may give any number of detections
_MOST_ROUNDS = 100  # the messages converge geometrically, and slowly only between near ties
_SETTLED = 1e-4  # the relative change of a message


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
