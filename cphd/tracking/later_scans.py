"""Scoring a link by the later detections of the track that it leads to.

A link is scored by where its detection lies. After a long gap that says little, and the velocity with which
the target goes on says much more. So links to a track that begins or resumes are also judged by the
backward likelihood of the two-filter smoother.
"""

from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.gaussians import Mixture
from cphd.numerics.records import take_rows
from cphd.numerics.two_filter import BackwardLikelihoods, backward_likelihoods, given_later_scans
from cphd.tracking.gating import GatedScan, ScanPrediction, updated_along
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.smoothing import NO_ROW, Trajectories
from cphd.tracking.tracks import MISS

_LONG_GAP = 3  # scans of each sensor


def scores_links_by_later_scans(compiled: CompiledModel) -> bool:
    """Whether targets can hide in a mode, so that long gaps are common, and their motion is linear.

    Other models gain nothing, and in orbit a track's first states are too far from Gaussian for it.
    """
    is_linear = all(transition.affine for transition in compiled.one_step.survivors)
    return compiled.has_hiding_modes and is_linear


class LaterScans(NamedTuple):
    """Of the nodes at which a track begins, or resumes after a long gap. States have no columns of modes."""

    rows: Ints  # (nodes,), each one's row in the fields below, or NO_ROW
    likelihoods: BackwardLikelihoods
    log_as_start: Floats  # the log-likelihood of the later scans, were they a new target's

    def log_odds(self, graph: DetectionGraph, prediction: ScanPrediction, gated: GatedScan) -> Floats:
        """(links,): by how much each link makes its node's later scans likelier than a start there does."""
        log_odds = np.zeros(len(gated.sources))
        rows = self.rows[gated.links.nodes]
        (judged,) = (rows != NO_ROW).nonzero()
        if len(judged):
            updated = graph.compiled.modes.marginals(updated_along(graph, prediction, gated, judged))
            _, log_likelihoods = given_later_scans(updated, take_rows(self.likelihoods, rows[judged]))
            log_odds[judged] = log_likelihoods - self.log_as_start[rows[judged]]
        return log_odds


def later_scans_after_gaps(graph: DetectionGraph, trajectories: Trajectories, starts: Mixture) -> LaterScans:
    """`starts` has, for each node, the state of a new target there."""
    is_detected = trajectories.rows.nodes != MISS
    chosen = np.flatnonzero(is_detected & _follows_long_gap(graph, trajectories))
    nodes = trajectories.rows.nodes[chosen]
    rows = np.full(graph.node_count, NO_ROW)
    rows[nodes] = np.arange(len(nodes))
    marginals = graph.compiled.modes.marginals
    filtered = marginals(trajectories.filtered.rows(chosen))
    smoothed = marginals(trajectories.smoothed.rows(chosen))
    likelihoods = backward_likelihoods(filtered, smoothed)
    _, log_as_start = given_later_scans(marginals(take_rows(starts, nodes)), likelihoods)
    return LaterScans(rows, likelihoods, log_as_start)


def _follows_long_gap(graph: DetectionGraph, trajectories: Trajectories) -> Bools:
    """(rows,): whether the track has no detection in the scans just before."""
    rows = trajectories.rows
    earlier = np.append(rows.earlier, NO_ROW)  # the last entries serve NO_ROW
    is_missed = np.append(rows.nodes == MISS, True)
    before = rows.earlier
    follows = np.ones(len(before), bool)
    for _ in range(_LONG_GAP * len(graph.compiled.sensors)):
        follows &= is_missed[before]
        before = earlier[before]
    return follows
