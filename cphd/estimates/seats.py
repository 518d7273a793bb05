"""Which hypotheses are reported, and how many estimates each gives.

The CPHD lets one target take a false detection beside its own, and spreads a miss over all targets. So the
weight by which one target would become two is mostly an artefact, and ranks only above faint hypotheses.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import ascending, members_of
from cphd.numerics.kernel import kernel
from cphd.recursion.protocol import Branches

LEAST_FLOW = 0.1  # of a hypothesis's weight: a thinner flow does not make it that target's continuation
_DOUBLING = 0.03  # scales the rank of such weight to below that of a target that was missed once


class Seats(NamedTuple):
    counts: Ints  # (hypotheses,), of estimates
    stands_for: Ints  # (hypotheses,): itself or, if unreported, the heavier account of the same target


@kernel
def allot(weights: Floats, flows: Branches, vacancies: Ints, count: int) -> Seats:
    """Up to `count` seats. `flows` lead here from earlier hypotheses, which held `vacancies` targets."""
    starts, members = members_of(flows.parts, len(weights))
    heirs, rivals = np.full(len(vacancies), -1), np.arange(len(weights))
    ranks, most = weights.copy(), 0
    for h in ascending(-weights):
        most += max(1, int(weights[h] + 0.5))
        free, taken, spent = -1, -1, 0.0  # the heaviest flows from targets with and without a vacancy
        for k in members[starts[h] : starts[h + 1]]:
            ancestor, flow = flows.ancestors[k], flows.weights[k]
            if ancestor < 0 or flows.spawned[k]:
                continue
            if vacancies[ancestor] and flow >= LEAST_FLOW * weights[h]:
                free = k if free < 0 or flow > flows.weights[free] else free
            elif not vacancies[ancestor] and heirs[ancestor] >= 0:
                taken, spent = k if taken < 0 or flow > flows.weights[taken] else taken, spent + flow
        if free >= 0:
            vacancies[flows.ancestors[free]] -= 1
            heirs[flows.ancestors[free]] = h
        elif taken >= 0:
            ranks[h] -= (1 - _DOUBLING) * min(spent, weights[h])
            rivals[h] = heirs[flows.ancestors[taken]] if 2 * spent > weights[h] else h

    owners, keys, offered = np.empty(most, np.int64), np.empty(most), 0
    for h in range(len(weights)):
        for copy in range(max(1, int(weights[h] + 0.5)) if weights[h] > 0 else 0):
            owners[offered], keys[offered] = h, _DOUBLING * (copy - weights[h]) if copy else -ranks[h]
            offered += 1
    counts = np.zeros(len(weights), np.int64)
    for k in ascending(keys[:offered])[:count]:
        counts[owners[k]] += 1
        rivals[owners[k]] = owners[k]
    return Seats(counts, rivals)
