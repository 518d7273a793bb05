"""State extraction: from the posterior intensity of one scan to estimates with lasting ids.

The CPHD filter has no labels, so this is bookkeeping that reads the posterior and never changes it. One
method serves every representation, since it sees only parts (Gaussian components, or groups of particles)
and the branches by which weight flowed into them from the parts of the last scan. The steps are:

1. `reweighting`: weigh the branches again, knowing that a target gives at most one detection.
2. `hypotheses`: group the parts that stand for the same possible target.
3. `selection`: report the heaviest hypotheses, as many as the most probable number of targets.
4. `peaks`: put each estimate at the heaviest peak of its hypothesis.
5. `labels`: carry ids along the heaviest flows of weight, and give new targets new ids.

The paper's rule, `estimates = "heaviest"`, leaves out the first two steps: each part is a hypothesis.
"""

from typing import NamedTuple

import numpy as np

from cphd.estimates.hypotheses import HypothesisFlows, TargetHypotheses, group_into_hypotheses, summed_flows
from cphd.estimates.labels import EstimateLabels, Labels, propagate_labels
from cphd.estimates.peaks import PeakEstimates, estimates_at_peaks
from cphd.estimates.reweighting import owners_of, reweighted
from cphd.estimates.selection import select_hypotheses
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.association import NO_TRACK
from cphd.numerics.gaussians import Mixture
from cphd.numerics.kernel import kernel, subroutine
from cphd.recursion.protocol import Branches, Outcome


class Estimates(NamedTuple):
    """The targets that are reported after one scan."""

    ids: Ints  # (n,), ascending
    parents: Ints  # (n,), the id that spawned each, or 0
    states: Floats  # (n, d)
    weights: Floats  # (n,), the intensity's mass behind each
    covariances: Floats  # (n, d, d), of the states' errors


class ExtractionRule(NamedTuple):
    """What state extraction needs to know of the model."""

    position: Ints  # the state columns in which peaks are told apart
    spawns: bool  # whether a new id may have a parent
    heaviest: bool  # the paper's rule: report the heaviest parts as they are
    in_pieces: bool  # whether one target may be split into many parts


@kernel
def extract_estimates(
    labels: Labels, outcome: Outcome, count: int, rule: ExtractionRule
) -> tuple[Labels, Estimates]:
    """Extract and label the estimates of one scan.

    Parameters
    ----------
    labels
        The labels after the last scan.
    outcome
        The parts of this scan's posterior, and the branches that led to them.
    count
        The number of estimates wanted. There are fewer if the hypotheses run out.
    rule
        The model's settings.

    Returns
    -------
    labels : Labels
        The labels to pass in at the next scan.
    estimates : Estimates
        The estimates, in order of id.
    """
    parts = outcome.parts
    part_count = len(parts.weights)
    earlier_count = len(labels.masses)
    branches = _from_earlier_hypotheses(outcome.branches, labels)

    # A part's score ranks it for extraction, and takes the place of its weight in the intensity.
    if rule.heaviest:
        owners = np.full(len(branches.weights), NO_TRACK)
        scores = parts.weights / (1 + parts.weights)  # in the same order, but below 1: one estimate each
        hypotheses = TargetHypotheses(np.arange(part_count), scores, np.ones(part_count, np.bool_))
        masses = _sum_by_group(hypotheses.of_part, parts.weights, part_count)
        target_numbers = scores
    else:
        owners = owners_of(branches, labels.masses)
        branches = reweighted(branches, owners, outcome.detection_posteriors.weights, labels.masses)
        scores = _sum_by_group(branches.parts, branches.weights, part_count)
        hypotheses = group_into_hypotheses(scores, branches, earlier_count)
        masses = _sum_by_group(hypotheses.of_part, parts.weights, len(hypotheses.scores))
        target_numbers = masses

    flows = HypothesisFlows(
        ancestors=branches.ancestors,
        destinations=_look_up(hypotheses.of_part, branches.parts),
        spawned=branches.spawned,
        owners=owners,
        weights=branches.weights,
    )
    if rule.in_pieces:
        flows = summed_flows(flows, len(hypotheses.scores))
    selection = select_hypotheses(hypotheses.scores, target_numbers, flows, earlier_count, count)
    scored_parts = Mixture(scores, parts.means, parts.covariances)
    located = estimates_at_peaks(scored_parts, hypotheses, selection, rule.position, rule.in_pieces)
    new_labels, assigned = propagate_labels(labels, flows, hypotheses, masses, selection.counts, rule.spawns)
    return new_labels, _labelled_estimates(assigned, located, masses, selection.counts)


@subroutine
def _from_earlier_hypotheses(branches: Branches, labels: Labels) -> Branches:
    """The same branches, whose ancestors are now the last scan's hypotheses and not its parts."""
    return Branches(
        ancestors=_look_up(labels.hypotheses, branches.ancestors),
        spawned=branches.spawned,
        detections=branches.detections,
        parts=branches.parts,
        weights=branches.weights,
    )


@subroutine
def _labelled_estimates(
    assigned: EstimateLabels, located: PeakEstimates, masses: Floats, counts: Ints
) -> Estimates:
    """Pair ids with states. Within a hypothesis, the oldest id takes the heaviest peak."""
    total, width = located.states.shape
    states = np.empty((total, width))
    weights = np.empty(total)
    covariances = np.empty((total, width, width))
    next_rows = located.starts.copy()
    for estimate, hypothesis in enumerate(assigned.hypotheses):
        row = next_rows[hypothesis]
        next_rows[hypothesis] += 1
        weights[estimate] = masses[hypothesis] / counts[hypothesis]
        for a in range(width):
            states[estimate, a] = located.states[row, a]
            for b in range(width):
                covariances[estimate, a, b] = located.covariances[row, a, b]
    return Estimates(assigned.ids, assigned.parents, states, weights, covariances)


@subroutine
def _look_up(table: Ints, indices: Ints) -> Ints:
    """table[indices], where an index of -1 gives -1."""
    result = np.empty(len(indices), np.int64)
    for k, index in enumerate(indices):
        result[k] = table[index] if index >= 0 else -1
    return result


@subroutine
def _sum_by_group(groups: Ints, values: Floats, count: int) -> Floats:
    """The total (count,) of the values in each group. Group -1 is left out."""
    totals = np.zeros(count)
    for k, group in enumerate(groups):
        if group >= 0:
            totals[group] += values[k]
    return totals
