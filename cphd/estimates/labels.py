"""Estimates with lasting ids: bookkeeping that reads the posterior and never changes it.

There are as many estimates as the most probable count. Ids follow the heaviest flows of weight into
them. An estimate that no id reaches gets a new one, and as its parent the id that gave most of its weight.
"""

from typing import NamedTuple

import numpy as np

from cphd.estimates.hypotheses import Hypotheses, gather, renamed
from cphd.estimates.places import locate
from cphd.estimates.seats import allot, exclusive
from cphd.numerics.arrays import Floats, IntMatrix, Ints
from cphd.numerics.association import UNSEEN
from cphd.numerics.boxes import ascending
from cphd.numerics.gaussians import Mixture
from cphd.numerics.kernel import inlined, kernel
from cphd.recursion.protocol import Branches, Outcome

_LEAST_FLOW = 0.1  # of an estimate's weight: a thinner flow carries no id into it


class Labels(NamedTuple):
    """The labels of hypothesis h are the rows from h along the links in the last column."""

    table: IntMatrix  # (hypotheses + extra labels, 3): id (0 for none yet), parent (or 0), next row or -1
    hypotheses: Ints  # (parts,), the hypothesis of each part of the intensity
    next_id: int
    masses: Floats  # (hypotheses,), of the intensity


class Estimates(NamedTuple):
    ids: Ints  # (n,), ascending
    parents: Ints  # (n,)
    states: Floats  # (n, d)
    weights: Floats  # (n,)
    covariances: Floats  # (n, d, d)


class Rule(NamedTuple):
    position: Ints  # the state columns that make a place
    spawns: bool
    heaviest: bool  # the paper's rule: the heaviest parts as they are


def unlabelled(masses: Floats) -> Labels:
    parts = len(masses)
    return Labels(np.tile(np.array([0, 0, -1], np.int64), (parts, 1)), np.arange(parts), 1, masses)


@kernel
def _totals(groups: Ints, values: Floats, count: int) -> Floats:
    totals = np.zeros(count + 1)  # the last is for group -1
    for k, group in enumerate(groups):
        totals[group] += values[k]
    return totals[:count]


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
def label(labels: Labels, outcome: Outcome, count: int, rule: Rule) -> tuple[Labels, Estimates]:
    """The labels of the new hypotheses, and `count` estimates, or as many as there are hypotheses for."""
    (old, old_hypotheses, next_id, earlier), (earlier_parts, spawned, detections, parts, flows) = (
        labels,
        outcome.branches,
    )
    ancestors = renamed(earlier_parts, old_hypotheses)
    part_weights, means, covariances = outcome.parts
    if rule.heaviest:
        credited, owners = part_weights / (1 + part_weights), np.full(len(flows), UNSEEN)  # one seat each
        gathered = Hypotheses(np.arange(len(credited)), credited, np.ones(len(credited), np.bool_))
    else:
        descent = Branches(ancestors, spawned, detections, parts, flows)
        flows, owners = exclusive(descent, outcome.detection_posteriors.weights, earlier)
        credited = _totals(parts, flows, len(part_weights))
        gathered = gather(len(old), credited, Branches(ancestors, spawned, detections, parts, flows))
    weights, hypotheses = gathered.weights, renamed(parts, gathered.homes)
    masses = _totals(gathered.homes, part_weights, len(weights))
    allotted = allot(
        weights, weights if rule.heaviest else masses, hypotheses, flows, owners, len(old), count
    )
    (found, places), seats = (
        locate(Mixture(credited, means, covariances), gathered, allotted, rule.position),
        allotted.counts,
    )
    total = len(found.weights)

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
            parent = (table[h, 0] if table[h, 0] else table[h, 1]) if rule.spawns else 0
            seated[filled, 0], seated[filled, 1], seated[filled, 2] = next_id, parent, h
            filled += 1
            next_id += 1

    by_id = np.empty(total)
    for k in range(total):
        by_id[k] = seated[k, 0]
    ids, parents = np.empty(total, np.int64), np.empty(total, np.int64)
    shares, states, errors = np.empty(total), np.empty(found.means.shape), np.empty(found.covariances.shape)
    rows, last_rows = len(weights), np.zeros(len(weights), np.int64)  # the row last written, plus one
    for k, seat in enumerate(ascending(by_id)):
        ids[k], parents[k], h = seated[seat, 0], seated[seat, 1], seated[seat, 2]
        place, shares[k] = places[h], masses[h] / seats[h]  # the oldest id takes the heaviest place
        places[h] += 1
        for a in range(means.shape[1]):
            states[k, a] = found.means[place, a]
            for b in range(means.shape[1]):
                errors[k, a, b] = found.covariances[place, a, b]
        row = h
        if last_rows[h]:
            row = table[last_rows[h] - 1, 2] = rows
            rows += 1
        table[row, 0], table[row, 1], last_rows[h] = ids[k], parents[k], row + 1
    estimates = Estimates(ids, parents, states, shares, errors)
    return Labels(table[:rows], gathered.homes, next_id, masses), estimates
