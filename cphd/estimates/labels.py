"""Estimates with lasting ids: bookkeeping that reads the posterior and never changes it.

The estimates are the MAP number of heaviest hypotheses. Ids follow the heaviest flows of weight into them.
An estimate that no id reaches gets a new one, and as its parent the id from which most of its weight came.
"""

from typing import NamedTuple

import numpy as np

from cphd.estimates.hypotheses import gather, renamed
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import ascending
from cphd.numerics.kernel import inlined, kernel
from cphd.recursion.protocol import Outcome

_DOUBLING = 0.03  # scales the rank of a hypothesis's further estimates: see `_seats`
_LEAST_FLOW = 0.1  # of an estimate's weight: a thinner flow carries no id into it


class Labels(NamedTuple):
    """The labels of hypothesis h are the rows from h along the links in the last column."""

    table: Ints  # (hypotheses + extra labels, 3): id (0 for none yet), parent (0 for none), next row or -1
    hypotheses: Ints  # (parts,), the hypothesis of each part of the intensity
    next_id: int


class Estimates(NamedTuple):
    ids: Ints  # (n,), ascending
    parents: Ints  # (n,)
    states: Floats  # (n, d)
    weights: Floats  # (n,)


def unlabelled(parts: int) -> Labels:
    return Labels(np.tile(np.array([0, 0, -1], np.int64), (parts, 1)), np.arange(parts), 1)


@kernel
def _seats(weights: Floats, count: int) -> tuple[Ints, int]:
    """How many estimates each hypothesis gives, and their total.

    Close targets can share a hypothesis, so it may give one for each unit of its weight. More often such
    weight is an artefact, for the CPHD lets one target take a false detection beside its own, and spreads
    a miss over all targets. So further estimates rank only above faint hypotheses.
    """
    most = 0
    for h in range(len(weights)):
        most += max(1, int(weights[h] + 0.5))
    owners, priorities, offered = np.empty(most, np.int64), np.empty(most), 0
    for h in range(len(weights)):
        for copy in range(max(1, int(weights[h] + 0.5)) if weights[h] > 0 else 0):
            owners[offered], priorities[offered] = h, (copy - weights[h]) * (_DOUBLING if copy else 1.0)
            offered += 1
    seats, order = np.zeros(len(weights), np.int64), ascending(priorities[:offered])
    for k in range(min(count, offered)):
        seats[owners[order[k]]] += 1
    return seats, min(count, offered)


@inlined
def _claim(claimed: Ints, label: int) -> bool:
    """Enter an id in a hash set, and tell whether it was new."""
    slot = label % len(claimed)
    while claimed[slot] != 0 and claimed[slot] != label:
        slot = (slot + 1) % len(claimed)
    fresh = claimed[slot] == 0
    claimed[slot] = label
    return fresh


@kernel
def label(labels: Labels, outcome: Outcome, count: int, spawns: bool) -> tuple[Labels, Estimates]:
    """The labels of the new hypotheses, and `count` estimates, or as many as there are hypotheses for."""
    (old, old_hypotheses, next_id), (earlier_parts, spawned, _, parts, flows) = labels, outcome.branches
    ancestors = renamed(earlier_parts, old_hypotheses)
    homes, weights, means = gather(len(old), outcome, ancestors)
    hypotheses = renamed(parts, homes)
    seats, total = _seats(weights, count)

    # Every hypothesis first inherits along its heaviest branch.
    table, heaviest = np.zeros((len(weights) + total, 3), np.int64), np.zeros(len(weights))
    claims, keys, claim_count = np.empty(len(flows), np.int64), np.empty(len(flows)), 0
    for row in range(len(table)):
        table[row, 2] = -1
    for k in range(len(flows)):
        h, ancestor = hypotheses[k], ancestors[k]
        if h < 0:
            continue
        if flows[k] > heaviest[h]:
            heaviest[h] = flows[k]
            label, parent = (old[ancestor, 0], old[ancestor, 1]) if ancestor >= 0 else (0, 0)
            table[h, 0], table[h, 1] = (0, label if label else parent) if spawned[k] else (label, parent)
        if seats[h] and ancestor >= 0 and not spawned[k] and flows[k] * seats[h] >= _LEAST_FLOW * weights[h]:
            claims[claim_count], keys[claim_count] = k, -flows[k]
            claim_count += 1

    # Then each id takes one seat, heaviest flow first, and the seats that remain get new ids.
    seated, filled = np.empty((total, 3), np.int64), 0  # id, parent, hypothesis
    taken, claimed = np.zeros(len(weights), np.int64), np.zeros(4 * total + 1, np.int64)
    for rank in ascending(keys[:claim_count]):
        h, row, flow = hypotheses[claims[rank]], ancestors[claims[rank]], flows[claims[rank]]
        while row >= 0 and taken[h] < seats[h]:
            if old[row, 0] and _claim(claimed, old[row, 0]):
                seated[filled, 0], seated[filled, 1], seated[filled, 2] = old[row, 0], old[row, 1], h
                filled += 1
                taken[h] += 1
                flow -= 1
                if flow < 0.5:
                    break
            row = old[row, 2]
    for h in range(len(weights)):
        for _ in range(seats[h] - taken[h]):
            parent = (table[h, 0] if table[h, 0] else table[h, 1]) if spawns else 0
            seated[filled, 0], seated[filled, 1], seated[filled, 2] = next_id, parent, h
            filled += 1
            next_id += 1

    by_id = np.empty(total)
    for k in range(total):
        by_id[k] = seated[k, 0]
    ids, parents = np.empty(total, np.int64), np.empty(total, np.int64)
    states, shares = np.empty((total, means.shape[1])), np.empty(total)
    rows, last_rows = len(weights), np.zeros(len(weights), np.int64)  # the row last written, plus one
    for k, seat in enumerate(ascending(by_id)):
        ids[k], parents[k], h = seated[seat, 0], seated[seat, 1], seated[seat, 2]
        shares[k] = weights[h] / seats[h]
        for a in range(means.shape[1]):
            states[k, a] = means[h, a]
        row = h
        if last_rows[h]:
            row = table[last_rows[h] - 1, 2] = rows
            rows += 1
        table[row, 0], table[row, 1], last_rows[h] = ids[k], parents[k], row + 1
    return Labels(table[:rows], homes, next_id), Estimates(ids, parents, states, shares)
