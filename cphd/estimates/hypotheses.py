"""Clustering the parts of an intensity into single-target hypotheses, by descent and not by distance.

Parts that mostly came from one detection are one hypothesis. An earlier hypothesis's missed parts join its
best detection if that outweighs them; otherwise together they are a hypothesis of their own. Without this,
the missed weight that the CPHD leaves beside each detected target would rival targets that were missed.

In this module the ancestors of branches are the last scan's hypotheses.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.boxes import ascending
from cphd.numerics.kernel import kernel, subroutine
from cphd.recursion.protocol import Branches

_NONE = -1


class TargetHypotheses(NamedTuple):
    """The parts of an intensity, in groups that each stand for one possible target."""

    of_part: Ints  # (parts,), the hypothesis of each
    scores: Floats  # (hypotheses,), the total score of each one's parts
    informative: Bools  # (parts,), false for a missed part that joined a detection, which knows better


class HypothesisFlows(NamedTuple):
    """How weight flowed from the last scan's hypotheses to this scan's. All are (branches,)."""

    ancestors: Ints  # the earlier hypothesis, or -1 for a birth
    destinations: Ints  # the new hypothesis, or -1 if the weight was pruned
    spawned: Bools
    owners: Ints  # the ancestor if the flow continues a single target, or else NO_TRACK
    weights: Floats


class _PartOrigins(NamedTuple):
    """Where the heaviest branch into each part came from. Both are (parts,)."""

    ancestors: Ints  # -1 for a birth
    detections: Ints  # -1 for a miss


@kernel
def group_into_hypotheses(scores: Floats, branches: Branches, earlier_count: int) -> TargetHypotheses:
    """Group the parts that stand for the same possible target.

    Parameters
    ----------
    scores
        For each part, the total weight of the branches into it.
    branches
        The flows of weight from the last scan's hypotheses into the parts.
    earlier_count
        The number of those earlier hypotheses.

    Returns
    -------
    TargetHypotheses
        Those of detections come first, then those of missed targets and of undetected births.
    """
    origins = _main_origins(branches, len(scores))
    of_part, detected_count = _group_by_detection(origins.detections)
    home_of_misses = _detections_that_absorb_misses(scores, origins, of_part, branches, earlier_count)

    count = detected_count
    informative = np.ones(len(scores), np.bool_)
    for part, ancestor in enumerate(origins.ancestors):
        if of_part[part] != _NONE:
            continue
        if ancestor >= 0 and home_of_misses[ancestor] != _NONE:
            of_part[part] = home_of_misses[ancestor]
            informative[part] = of_part[part] >= detected_count
        else:
            of_part[part] = count
            if ancestor >= 0:
                home_of_misses[ancestor] = count
            count += 1

    totals = np.zeros(count)
    for part, hypothesis in enumerate(of_part):
        totals[hypothesis] += scores[part]
    return TargetHypotheses(of_part, totals, informative)


@subroutine
def _main_origins(branches: Branches, part_count: int) -> _PartOrigins:
    """The ancestor and the detection of the heaviest branch into each part."""
    origins = _PartOrigins(np.full(part_count, _NONE), np.full(part_count, _NONE))
    heaviest = np.zeros(part_count)
    for branch, part in enumerate(branches.parts):
        if part >= 0 and branches.weights[branch] >= heaviest[part]:
            heaviest[part] = branches.weights[branch]
            origins.ancestors[part] = branches.ancestors[branch]
            origins.detections[part] = branches.detections[branch]
    return origins


@subroutine
def _group_by_detection(detections: Ints) -> tuple[Ints, int]:
    """One hypothesis for each detection: that of each part, or -1 if it was missed, and their number."""
    detection_count = 0
    for detection in detections:
        detection_count = max(detection_count, detection + 1)
    of_detection = np.full(detection_count, _NONE)
    of_part = np.full(len(detections), _NONE)
    count = 0
    for part, detection in enumerate(detections):
        if detection < 0:
            continue
        if of_detection[detection] == _NONE:
            of_detection[detection] = count
            count += 1
        of_part[part] = of_detection[detection]
    return of_part, count


@subroutine
def _detections_that_absorb_misses(
    scores: Floats, origins: _PartOrigins, of_part: Ints, branches: Branches, earlier_count: int
) -> Ints:
    """For each earlier hypothesis, that of its best detection, or -1 unless that outweighs its misses."""
    to_beat = np.zeros(earlier_count)  # at first the missed weight, and then the best detection's
    for part, ancestor in enumerate(origins.ancestors):
        if ancestor >= 0 and origins.detections[part] < 0:
            to_beat[ancestor] += scores[part]

    # Branches come detection by detection, so one running sum for each ancestor adds up each pair's weight.
    best = np.full(earlier_count, _NONE)
    current = np.full(earlier_count, _NONE)
    running_sum = np.zeros(earlier_count)
    for branch, ancestor in enumerate(branches.ancestors):
        part = branches.parts[branch]
        detected_survivor = (
            ancestor >= 0 and branches.detections[branch] >= 0 and not branches.spawned[branch]
        )
        if not detected_survivor or part < 0 or of_part[part] == _NONE:
            continue
        if current[ancestor] != of_part[part]:
            current[ancestor] = of_part[part]
            running_sum[ancestor] = 0.0
        running_sum[ancestor] += branches.weights[branch]
        if running_sum[ancestor] > to_beat[ancestor]:
            to_beat[ancestor] = running_sum[ancestor]
            best[ancestor] = current[ancestor]
    return best


@subroutine
def summed_flows(flows: HypothesisFlows, count: int) -> HypothesisFlows:
    """Add up the flows that differ only in weight.

    A target that is split into many parts has many thin flows, none of which alone would carry its id.

    Parameters
    ----------
    flows
        The flows of weight into this scan's hypotheses.
    count
        The number of those hypotheses.

    Returns
    -------
    HypothesisFlows
        At most one flow of survivors and one of daughters from each earlier hypothesis to each new one.
    """
    size = len(flows.weights)
    keys = np.empty(size)
    for flow in range(size):
        source = 2 * (flows.ancestors[flow] + 1) + flows.spawned[flow]
        keys[flow] = source * (count + 1) + flows.destinations[flow] + 1

    ancestors = np.empty(size, np.int64)
    destinations = np.empty(size, np.int64)
    spawned = np.empty(size, np.bool_)
    owners = np.empty(size, np.int64)
    weights = np.zeros(size)
    found = 0
    latest_key = -1.0
    for flow in ascending(keys):
        if keys[flow] != latest_key:
            latest_key = keys[flow]
            ancestors[found] = flows.ancestors[flow]
            destinations[found] = flows.destinations[flow]
            spawned[found] = flows.spawned[flow]
            owners[found] = flows.owners[flow]
            found += 1
        weights[found - 1] += flows.weights[flow]
    return HypothesisFlows(
        ancestors[:found], destinations[:found], spawned[:found], owners[:found], weights[:found]
    )
