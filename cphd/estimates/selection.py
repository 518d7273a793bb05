"""Selecting the hypotheses to report: the heaviest, as many as the estimated number of targets.

A hypothesis whose mass rounds to two or more may give that many estimates. Its further estimates are marked
down, so they are taken only when the count leaves no likely hypothesis unreported.
"""

from typing import NamedTuple

import numpy as np

from cphd.estimates.hypotheses import HypothesisFlows
from cphd.estimates.reweighting import SURPLUS_FRACTION
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.association import NO_TRACK
from cphd.numerics.boxes import ascending
from cphd.numerics.kernel import inlined, kernel, subroutine


class HypothesisSelection(NamedTuple):
    """Which hypotheses are reported. Both are (hypotheses,)."""

    counts: Ints  # the number of estimates that each gives
    reported_as: Ints  # itself or, if it gives none, a reported hypothesis of the same target, if any


@kernel
def select_hypotheses(
    scores: Floats, target_numbers: Floats, flows: HypothesisFlows, earlier_count: int, count: int
) -> HypothesisSelection:
    """Share the estimates among the hypotheses.

    Parameters
    ----------
    scores
        For each hypothesis, the weight by which it is ranked. One with no weight is never reported.
    target_numbers
        For each hypothesis, the expected number of targets in it.
    flows
        The flows of weight into the hypotheses.
    earlier_count
        The number of hypotheses at the last scan.
    count
        The most estimates to give.

    Returns
    -------
    HypothesisSelection
        How many estimates each hypothesis gives, and which one speaks for each that gives none.
    """
    counts = _estimate_counts(scores, target_numbers, count)
    return HypothesisSelection(counts, _reported_as(counts, flows, earlier_count))


@inlined
def _most_estimates(target_number: float) -> int:
    return max(1, int(target_number + 0.5))


@subroutine
def _estimate_counts(scores: Floats, target_numbers: Floats, count: int) -> Ints:
    """List every estimate that a hypothesis could give, and take the best `count` of these candidates."""
    capacity = 0
    for target_number in target_numbers:
        capacity += _most_estimates(target_number)
    hypotheses = np.empty(capacity, np.int64)
    sort_keys = np.empty(capacity)
    candidates = 0
    for hypothesis, score in enumerate(scores):
        if not score > 0:
            continue
        for given in range(_most_estimates(target_numbers[hypothesis])):
            targets_left = target_numbers[hypothesis] - given
            merit = score if given == 0 else SURPLUS_FRACTION * targets_left
            hypotheses[candidates] = hypothesis
            sort_keys[candidates] = -merit
            candidates += 1

    best_first = ascending(sort_keys[:candidates])
    counts = np.zeros(len(scores), np.int64)
    for rank in range(min(count, candidates)):
        counts[hypotheses[best_first[rank]]] += 1
    return counts


@subroutine
def _reported_as(counts: Ints, flows: HypothesisFlows, earlier_count: int) -> Ints:
    """Refer each unreported hypothesis to the reported one that best continues the same earlier target."""
    main_inflows = np.full(len(counts), -1)  # the heaviest flow into each hypothesis
    main_outflows = np.full(earlier_count, -1)  # the heaviest from each earlier target into a reported one
    for flow, hypothesis in enumerate(flows.destinations):
        if hypothesis < 0:
            continue
        if _is_heavier(flows.weights, flow, main_inflows[hypothesis]):
            main_inflows[hypothesis] = flow
        owner = flows.owners[flow]
        if (
            counts[hypothesis] > 0
            and owner != NO_TRACK
            and _is_heavier(flows.weights, flow, main_outflows[owner])
        ):
            main_outflows[owner] = flow

    reported_as = np.arange(len(counts))
    for hypothesis, inflow in enumerate(main_inflows):
        if counts[hypothesis] > 0 or inflow < 0:
            continue
        owner = flows.owners[inflow]
        if owner != NO_TRACK and main_outflows[owner] >= 0:
            reported_as[hypothesis] = flows.destinations[main_outflows[owner]]
    return reported_as


@inlined
def _is_heavier(weights: Floats, flow: int, rival: int) -> bool:
    """Whether a flow outweighs its rival, which is -1 if there is none."""
    return rival < 0 or weights[flow] > weights[rival]
