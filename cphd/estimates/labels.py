"""Label propagation: lasting ids and parents for the estimates of a filter that has no labels.

Ids are assigned greedily along the heaviest flows of weight from the last scan's hypotheses. An estimate that
no id reaches gets a new one, and as its parent the id that gave most of its weight. A hypothesis that is not
reported keeps the label that it inherits, so a target that is left out for a while can get its id back.
"""

from typing import NamedTuple

import numpy as np

from cphd.estimates.hypotheses import HypothesisFlows, TargetHypotheses
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import ascending
from cphd.numerics.kernel import inlined, kernel, subroutine

_NO_ID = 0  # ids count from 1
_NO_ROW = -1
_LEAST_FLOW = 0.1  # of an estimate's weight: a thinner flow carries no id into it


class Labels(NamedTuple):
    """What label propagation carries from one scan to the next.

    A label is an id and its parent's id. Row h holds the first label of hypothesis h. A hypothesis that gave
    several estimates has further labels, in rows after all the first ones, which `next_rows` links together.
    """

    ids: Ints  # (rows,), 0 for none yet
    parents: Ints  # (rows,), 0 for none
    next_rows: Ints  # (rows,), that of the same hypothesis's next label, or -1
    hypotheses: Ints  # (parts,), the hypothesis of each part of the intensity
    next_id: int  # the lowest that has never been given
    masses: Floats  # (hypotheses,), of the intensity


class EstimateLabels(NamedTuple):
    """The label of each estimate, and the hypothesis that gives it. All are (estimates,)."""

    ids: Ints
    parents: Ints
    hypotheses: Ints


class _InheritedLabels(NamedTuple):
    """The label that comes with the heaviest flow into each hypothesis. Both are (hypotheses,)."""

    ids: Ints
    parents: Ints


def unlabelled(masses: Floats) -> Labels:
    """Make the labels before the first scan, when each part is a hypothesis and none has an id.

    Parameters
    ----------
    masses
        For each part of the initial intensity, the number of targets that it may stand for.

    Returns
    -------
    Labels
        The labels to pass in at the first scan.
    """
    count = len(masses)
    return Labels(
        ids=np.full(count, _NO_ID, np.int64),
        parents=np.full(count, _NO_ID, np.int64),
        next_rows=np.full(count, _NO_ROW, np.int64),
        hypotheses=np.arange(count),
        next_id=1,
        masses=masses,
    )


@kernel
def propagate_labels(
    earlier: Labels,
    flows: HypothesisFlows,
    hypotheses: TargetHypotheses,
    masses: Floats,
    counts: Ints,
    spawns: bool,
) -> tuple[Labels, EstimateLabels]:
    """Label this scan's hypotheses and estimates.

    Parameters
    ----------
    earlier
        The labels after the last scan.
    flows
        The flows of weight from the last scan's hypotheses to this scan's.
    hypotheses
        This scan's hypotheses.
    masses
        The intensity's mass in each hypothesis, which is kept for the next scan.
    counts
        The number of estimates that each hypothesis gives.
    spawns
        Whether the model has spawning. Without it, no new id has a parent.

    Returns
    -------
    labels : Labels
        The labels to pass in at the next scan.
    assigned : EstimateLabels
        The estimates' labels, in order of id.
    """
    total = 0
    for count in counts:
        total += count
    assigned = EstimateLabels(np.empty(total, np.int64), np.empty(total, np.int64), np.empty(total, np.int64))
    vacancies = counts.copy()  # for each hypothesis, its estimates that still lack an id

    inherited = _inherit(earlier, flows, len(counts))
    carriers = _flows_that_carry_ids(flows, hypotheses.scores, counts)
    carried_count = _carry_ids(assigned, vacancies, earlier, flows, carriers)
    next_id = _give_new_ids(assigned, carried_count, vacancies, inherited, earlier.next_id, spawns)
    assigned = _in_order_of_id(assigned)
    return _labels_to_keep(inherited, assigned, hypotheses.of_part, next_id, masses), assigned


@inlined
def _nearest_id(own_id: int, parent: int) -> int:
    """The id that a daughter names as her parent: her mother's, or failing that her mother's parent's."""
    return own_id if own_id != _NO_ID else parent


@subroutine
def _inherit(earlier: Labels, flows: HypothesisFlows, count: int) -> _InheritedLabels:
    """Give each of `count` hypotheses the label of its heaviest flow. Several may inherit the same id."""
    inherited = _InheritedLabels(np.full(count, _NO_ID), np.full(count, _NO_ID))
    heaviest = np.zeros(count)
    for flow, hypothesis in enumerate(flows.destinations):
        if hypothesis < 0 or not flows.weights[flow] > heaviest[hypothesis]:
            continue
        heaviest[hypothesis] = flows.weights[flow]
        ancestor = flows.ancestors[flow]
        if ancestor < 0:  # a birth
            inherited.ids[hypothesis] = _NO_ID
            inherited.parents[hypothesis] = _NO_ID
        elif flows.spawned[flow]:
            inherited.ids[hypothesis] = _NO_ID
            inherited.parents[hypothesis] = _nearest_id(earlier.ids[ancestor], earlier.parents[ancestor])
        else:
            inherited.ids[hypothesis] = earlier.ids[ancestor]
            inherited.parents[hypothesis] = earlier.parents[ancestor]
    return inherited


@subroutine
def _flows_that_carry_ids(flows: HypothesisFlows, scores: Floats, counts: Ints) -> Ints:
    """The survivors' flows into reported hypotheses that are not too thin, heaviest first."""
    carriers = np.empty(len(flows.weights), np.int64)
    sort_keys = np.empty(len(flows.weights))
    found = 0
    for flow, hypothesis in enumerate(flows.destinations):
        reported = hypothesis >= 0 and counts[hypothesis] > 0
        if not reported or flows.ancestors[flow] < 0 or flows.spawned[flow]:
            continue
        if flows.weights[flow] * counts[hypothesis] >= _LEAST_FLOW * scores[hypothesis]:
            carriers[found] = flow
            sort_keys[found] = -flows.weights[flow]
            found += 1
    return _take(carriers, ascending(sort_keys[:found]))


@subroutine
def _carry_ids(
    assigned: EstimateLabels, vacancies: Ints, earlier: Labels, flows: HypothesisFlows, carriers: Ints
) -> int:
    """Give each earlier id to at most one estimate, and return the number of rows of `assigned` so filled.

    A flow carries one of its ancestor's ids, and one more for each further target that its weight rounds to.
    `vacancies` is counted down.
    """
    used_ids = np.full(4 * len(assigned.ids) + 1, _NO_ID)  # a hash set that is at most a quarter full
    filled = 0
    for flow in carriers:
        hypothesis = flows.destinations[flow]
        weight_left = flows.weights[flow]
        row = flows.ancestors[flow]
        while row != _NO_ROW and vacancies[hypothesis] > 0:
            if earlier.ids[row] != _NO_ID and _add_if_new(used_ids, earlier.ids[row]):
                assigned.ids[filled] = earlier.ids[row]
                assigned.parents[filled] = earlier.parents[row]
                assigned.hypotheses[filled] = hypothesis
                filled += 1
                vacancies[hypothesis] -= 1
                weight_left -= 1
                if weight_left < 0.5:
                    break
            row = earlier.next_rows[row]
    return filled


@inlined
def _add_if_new(hash_set: Ints, value: int) -> bool:
    """Add an id to a hash set, and tell whether it was new. numba's own sets are slow to compile."""
    slot = value % len(hash_set)
    while hash_set[slot] != _NO_ID and hash_set[slot] != value:
        slot = (slot + 1) % len(hash_set)
    is_new = hash_set[slot] == _NO_ID
    hash_set[slot] = value
    return is_new


@subroutine
def _give_new_ids(
    assigned: EstimateLabels,
    filled: int,
    vacancies: Ints,
    inherited: _InheritedLabels,
    next_id: int,
    spawns: bool,
) -> int:
    """Fill the rows of `assigned` from `filled` on with new ids, and return the next id after them."""
    for hypothesis, vacant in enumerate(vacancies):
        parent = _nearest_id(inherited.ids[hypothesis], inherited.parents[hypothesis]) if spawns else _NO_ID
        for _ in range(vacant):
            assigned.ids[filled] = next_id
            assigned.parents[filled] = parent
            assigned.hypotheses[filled] = hypothesis
            filled += 1
            next_id += 1
    return next_id


@subroutine
def _in_order_of_id(assigned: EstimateLabels) -> EstimateLabels:
    sort_keys = np.empty(len(assigned.ids))
    for estimate, own_id in enumerate(assigned.ids):
        sort_keys[estimate] = own_id
    order = ascending(sort_keys)
    return EstimateLabels(
        _take(assigned.ids, order), _take(assigned.parents, order), _take(assigned.hypotheses, order)
    )


@subroutine
def _take(values: Ints, indices: Ints) -> Ints:
    """values[indices], which numba is slow to compile."""
    taken = np.empty(len(indices), np.int64)
    for k, index in enumerate(indices):
        taken[k] = values[index]
    return taken


@subroutine
def _labels_to_keep(
    inherited: _InheritedLabels, assigned: EstimateLabels, hypotheses: Ints, next_id: int, masses: Floats
) -> Labels:
    """A reported hypothesis keeps the labels of its estimates, and any other the label that it inherited."""
    count = len(inherited.ids)
    capacity = count + len(assigned.ids)
    ids = np.empty(capacity, np.int64)
    parents = np.empty(capacity, np.int64)
    next_rows = np.full(capacity, _NO_ROW)
    for hypothesis in range(count):
        ids[hypothesis] = inherited.ids[hypothesis]
        parents[hypothesis] = inherited.parents[hypothesis]

    rows = count
    latest_rows = np.full(count, _NO_ROW)
    for estimate, hypothesis in enumerate(assigned.hypotheses):
        if latest_rows[hypothesis] == _NO_ROW:
            row = hypothesis
        else:
            row = rows
            rows += 1
            next_rows[latest_rows[hypothesis]] = row
        ids[row] = assigned.ids[estimate]
        parents[row] = assigned.parents[estimate]
        latest_rows[hypothesis] = row
    return Labels(ids[:rows], parents[:rows], next_rows[:rows], hypotheses, next_id, masses)
