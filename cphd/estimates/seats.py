"""Which hypotheses are reported, and how many estimates each gives.

The CPHD lets one target take a false detection beside its own, or another target's, and spreads a miss over
all targets. So the flows are first weighed again, knowing that a target gives one detection at most.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.association import UNSEEN, claims_of, weigh_claims
from cphd.numerics.boxes import ascending
from cphd.numerics.kernel import kernel
from cphd.recursion.protocol import Branches

_DOUBLING = 0.03  # of its weight: what a surplus account of a target keeps, so it ranks above faint ones
_ABSENT = 0.02  # the least chance that a target is not there at all
_SEVERAL = 1.5  # the mass from which a hypothesis is more than one target
_LEAST_CLUTTER = 1e-6  # the chance that a detection is false, so that its odds are finite


class Seats(NamedTuple):
    counts: Ints  # (hypotheses,), of estimates
    stands_for: Ints  # (hypotheses,): itself or, if unreported, the heavier account of the same target


@kernel
def exclusive(flows: Branches, origins: Floats, masses: Floats) -> tuple[Floats, Ints]:
    """Each flow's credit, and its owner: the earlier hypothesis, unless that stood for several targets.

    origins[z] is the probability that detection z is a target's; masses[h], the intensity that h held.
    """
    owners, silent = np.full(len(flows.weights), UNSEEN), np.maximum(1 - masses, _ABSENT)
    for k, ancestor in enumerate(flows.ancestors):
        if ancestor >= 0 and masses[ancestor] < _SEVERAL and not flows.spawned[k]:
            owners[k] = ancestor
            silent[ancestor] += flows.weights[k] * (flows.detections[k] < 0)
    claims, numbers = claims_of(owners, flows.detections, len(silent))
    odds, claimed = np.zeros(len(claims.owners)), np.zeros(len(claims.owners))
    for k, claim in enumerate(numbers):
        if claim >= 0:
            claimed[claim] += flows.weights[k]
            odds[claim] = claimed[claim] / max(1 - origins[flows.detections[k]], _LEAST_CLUTTER)
    verdict, credits = weigh_claims(claims, odds, silent, len(origins)), flows.weights.copy()
    for k, claim in enumerate(numbers):
        if claim >= 0 and claimed[claim] > 0:
            credits[k] *= max(verdict.claims[claim] / claimed[claim], _DOUBLING)
        elif claim < 0 and owners[k] != UNSEEN:
            credits[k] /= verdict.evidence[owners[k]]
    return credits, owners


@kernel
def allot(
    weights: Floats, masses: Floats, homes: Ints, credits: Floats, owners: Ints, earlier: int, count: int
) -> Seats:
    """Up to `count` seats for hypotheses of this credit and mass. The next three are the flows'."""
    most = 0
    for mass in masses:
        most += max(1, int(mass + 0.5))
    holders, keys, offered = np.empty(most, np.int64), np.empty(most), 0
    for h, weight in enumerate(weights):
        for copy in range(max(1, int(masses[h] + 0.5)) if weight > 0 else 0):
            holders[offered], keys[offered] = h, _DOUBLING * (copy - masses[h]) if copy else -weight
            offered += 1
    counts, order = np.zeros(len(weights), np.int64), ascending(keys[:offered])
    for k in range(min(count, offered)):
        counts[holders[order[k]]] += 1

    heirs, main = (
        np.full(earlier, -1),
        np.full(len(weights), -1),
    )  # heaviest flows: out of each, and into each
    for k, h in enumerate(homes):
        if h >= 0 and (main[h] < 0 or credits[k] > credits[main[h]]):
            main[h] = k
        if h >= 0 and counts[h] and owners[k] != UNSEEN:
            heir = heirs[owners[k]]
            heirs[owners[k]] = k if heir < 0 or credits[k] > credits[heir] else heir
    stands_for = np.arange(len(weights))
    for h, k in enumerate(main):
        if k >= 0 and not counts[h] and owners[k] != UNSEEN and heirs[owners[k]] >= 0:
            stands_for[h] = homes[heirs[owners[k]]]
    return Seats(counts, stands_for)
