"""Which track gave which detection, when each gives at most one: by loopy belief propagation.

Williams and Lau, "Approximate evaluation of marginal association probabilities with belief propagation" (2014).
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import members_of
from cphd.numerics.gating import NEWBORN, Pairs
from cphd.numerics.kernel import kernel

UNSEEN = -1  # the owner of targets that have never been detected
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
def by_owner(pairs: Pairs, owners: Ints, tracks: int) -> tuple[Claims, Pairs]:
    """The same pairs, with a claim in the place of each detection. `owners` are the sources'."""
    starts, sources, shares, log_explained = pairs
    claim_of, latest, count = np.empty(len(sources), np.int64), np.full(tracks + 1, -1), 0
    claimants, detections = np.empty(len(sources), np.int64), np.empty(len(sources), np.int64)
    for z in range(len(log_explained)):
        for k in range(starts[z], starts[z + 1]):
            owner = UNSEEN if sources[k] == NEWBORN else owners[sources[k]]
            if shares[k] > 0 and (latest[owner] < 0 or detections[latest[owner]] != z):
                latest[owner], claimants[count], detections[count] = count, owner, z
                count += 1
            claim_of[k] = latest[owner] if shares[k] > 0 else -1
    firsts, members = members_of(claim_of, count)
    own_sources, own_shares, log_masses = sources[members], shares[members], np.empty(count)
    for claim in range(count):
        own = own_shares[firsts[claim] : firsts[claim + 1]]
        total = own.sum()
        log_masses[claim] = log_explained[detections[claim]] + np.log(total)
        own /= total
    return Claims(claimants[:count], detections[:count]), Pairs(firsts, own_sources, own_shares, log_masses)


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
