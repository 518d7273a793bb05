"""The likelihood of each way in which a track can go on from a node: to a later node, or to none."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import concatenate_rows, log_sums
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.gating import CandidateLinks, GapModel, follow_through_misses, gate_scan, no_links
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.later_scans import LaterScans

LEAST_LINK = 1e-5  # the least probability of surviving unseen for which a gap is bridged
UNMODELLED = 1e-9  # the odds of a start or an end that the model rules out: one slip must not cost a track


class LinkScores(NamedTuple):
    """For a target at each node."""

    links: CandidateLinks  # where it may next be detected
    log_ends: Floats  # (nodes,), the probability that it is never detected again, nor seen to divide
    coasts: Ints  # (nodes,), the scans for which its track then goes on unseen


def score_links(
    graph: DetectionGraph,
    behaviours: Sequence[tuple[GapModel, Beliefs]],
    seen_dividing: Floats,
    later_scans: LaterScans | None,
) -> LinkScores:
    """Follow the target at each node to its next detection.

    Each behaviour has a belief for every node, and their weights sum to the target's existence.
    `seen_dividing` (nodes,) is the probability that a division comes before any next detection.
    """
    nobody = graph.filter_beliefs.rows(slice(0))
    links = [no_links()]
    owners = [nobody.owners]  # of all the chances of a next detection
    chances = [nobody.weights]
    outlasting = np.zeros(graph.node_count)  # the probability of being alive but unseen at the last scan
    for gap_model, beliefs in behaviours:
        missed = nobody
        for prediction in follow_through_misses(gap_model, partial(_leaving, gap_model, beliefs), LEAST_LINK):
            widening = gap_model.gate_widening(prediction.detected)
            gated = gate_scan(graph, prediction, LEAST_LINK, gap_model.degrees_of_freedom, widening)
            if gated is not None:
                if later_scans:
                    gated.links.log_masses[:] += later_scans.log_odds(graph, prediction, gated)
                links.append(gated.links)
            owners.append(prediction.detected.owners)
            chances.append(prediction.detected.weights)
            if prediction.dropped is not None:
                owners.append(prediction.dropped.owners)
                chances.append(prediction.dropped.weights)
            missed = prediction.missed
        outlasting += np.bincount(missed.owners, missed.weights, graph.node_count)

    seen_again = np.bincount(np.concatenate(owners), np.concatenate(chances), graph.node_count)
    never_seen = np.maximum(1 - seen_again - seen_dividing, UNMODELLED)
    # A target that is never seen again has died, unless it more likely lasts to the end.
    scans_left = graph.scan_count - 1 - graph.nodes.scans
    coasts = np.where(outlasting > never_seen / 2, scans_left, 0)
    candidates = concatenate_rows(links)
    if graph.compiled.modes.width:
        candidates = _summed(candidates, graph.node_count)
    return LinkScores(candidates, np.log(never_seen), coasts)


def _summed(links: CandidateLinks, node_count: int) -> CandidateLinks:
    """One link for each pair of nodes, with the mass of all its modes."""
    pairs, _, log_masses = log_sums(links.owners * node_count + links.nodes, links.log_masses)
    return CandidateLinks(pairs // node_count, pairs % node_count, log_masses)


def _leaving(gap_model: GapModel, beliefs: Beliefs, scan: int) -> list[Beliefs]:
    """The beliefs of the nodes of the scan before, predicted to this one."""
    if scan == 0:
        return []
    return [gap_model.predict(scan, beliefs.rows(gap_model.graph.nodes_by_scan[scan - 1]))]
