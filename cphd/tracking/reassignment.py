"""Reassignment: global nearest neighbour association of each scan's detections with the smoothed tracks.

A link is scored from the past alone. While two targets are close, their tracks therefore trade detections,
and each bends towards the other. A smoothed state also knows where its target went afterwards.
"""

import numpy as np

from cphd.numerics.arrays import Ints
from cphd.numerics.matching import best_matching
from cphd.numerics.records import concatenate_rows, spans, take_rows
from cphd.recursion.kalman import mean_detection_probability
from cphd.tracking.association import NO_NODE
from cphd.tracking.gating import CandidateLinks, ScanPrediction, gate_scan, no_links
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.link_scores import LEAST_LINK, UNMODELLED
from cphd.tracking.smoothing import Trajectories
from cphd.tracking.tracks import MISS

_MARGIN = 2.0  # in log odds, by which a change must win: deciding near ties would fit the tracks to the noise
_TO_KEEP = 1e-6  # the least log odds of a row's present detection, which only a rival can take from it


def reassign(graph: DetectionGraph, trajectories: Trajectories) -> Ints:
    """The successors after the best assignment. Every track keeps its first and its last detection."""
    rows = trajectories.rows
    detected = np.flatnonzero(rows.nodes != MISS)
    last_scans = np.zeros(rows.track_count, np.int64)
    np.maximum.at(last_scans, rows.tracks[detected], rows.scans[detected])
    first_scans = graph.nodes.scans[rows.first_nodes]
    is_inner = (first_scans[rows.tracks] < rows.scans) & (rows.scans < last_scans[rows.tracks])
    is_free = np.ones(graph.node_count, bool)
    is_free[rows.nodes[detected]] = is_inner[detected]

    # Links lead from rows to nodes, and their masses become odds against clutter.
    links = _candidates(graph, trajectories, np.flatnonzero(is_inner))
    log_odds = links.log_masses - graph.nodes.log_clutter[links.nodes]
    is_useful = is_free[links.nodes] & (log_odds > _TO_KEEP)
    links = take_rows(links._replace(log_masses=log_odds), is_useful)

    # A target that jumps fits its smoothed state badly, but must not lose its detections for that.
    is_listed = np.zeros(len(rows.nodes), bool)
    is_listed[links.owners[links.nodes == rows.nodes[links.owners]]] = True
    unlisted = detected[is_inner[detected] & ~is_listed[detected]]
    kept = CandidateLinks(unlisted, rows.nodes[unlisted], np.full(len(unlisted), _TO_KEEP))
    links = concatenate_rows([links, kept])
    links.log_masses[links.nodes == rows.nodes[links.owners]] += _MARGIN

    size = max(len(rows.nodes), graph.node_count)
    matched = best_matching(links.owners, links.nodes, links.log_masses, size)[: len(rows.nodes)]
    return _successors(graph, rows.tracks, np.where(is_inner, matched, rows.nodes))


def _candidates(graph: DetectionGraph, trajectories: Trajectories, chosen: Ints) -> CandidateLinks:
    """Links from these rows to the nodes of their scans, with masses p_D g(z) / (1 - p_D)."""
    found = [no_links()]
    states = trajectories.smoothed.rows(chosen)._replace(owners=chosen)
    for scan, span in enumerate(spans(trajectories.rows.scans[chosen], graph.scan_count)):
        if span.start == span.stop:
            continue
        beliefs = states.rows(span)
        probability = mean_detection_probability(graph.scan_models[scan], beliefs)
        odds = beliefs.weights * probability / np.maximum(1 - probability, UNMODELLED)
        prediction = ScanPrediction(scan, beliefs.with_weights(odds), beliefs.rows(slice(0)), None)
        gated = gate_scan(graph, prediction, LEAST_LINK, np.inf)
        if gated is not None:
            found.append(gated.links)
    return concatenate_rows(found)


def _successors(graph: DetectionGraph, tracks: Ints, nodes: Ints) -> Ints:
    """From each row's track, and its node or MISS. The other nodes are clutter."""
    detected = np.flatnonzero(nodes != MISS)
    detected = detected[np.argsort(tracks[detected], kind="stable")]
    is_last = np.diff(tracks[detected], append=-1) != 0
    successors = np.arange(graph.node_count)
    successors[nodes[detected]] = np.where(is_last, NO_NODE, np.roll(nodes[detected], -1))
    return successors
