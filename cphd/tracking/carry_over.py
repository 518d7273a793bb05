"""Carry-over: summing up the scans up to a cut, so that association can go on without them.

The live window and the stretches of a long run both do this. Each target that may be alive at the cut becomes
a node of the next graph's scan 0, at which a track is certain to start. New targets that have not yet been
detected become that graph's `undetected`.
"""

from itertools import takewhile
from typing import NamedTuple

import numpy as np

from cphd.numerics.records import take_rows
from cphd.recursion.kalman import mean_detection_probability
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.initiation import follow_new_targets
from cphd.tracking.link_scores import LEAST_LINK
from cphd.tracking.nodes import Nodes
from cphd.tracking.smoothing import NO_ROW
from cphd.tracking.tracks import MISS

_CERTAIN = 50.0  # the log odds with which a target that was carried over starts its track
_MOST_UNDETECTED = 200  # for each source of them: bounds the memory where they can hide for ever


class CarryOver(NamedTuple):
    """The targets at a cut. Those of tracks are owned by a node of their track: mostly, its latest."""

    detected: Beliefs  # at the cut, or born there by a division
    missed: Beliefs  # weighted by the probability that they are still alive
    undetected: Beliefs  # owned by their parents' tracks, or by negative numbers if they have none


def carry_over(batch: BatchAssociation, cut: int) -> CarryOver:
    """What the association says of the scans up to and including `cut`, which is at least 1."""
    detected = _detected(batch, 0)
    missed = detected.rows(slice(0))
    for scan in range(1, cut + 1):
        before = join_beliefs([detected, missed])
        detected = _detected(batch, scan)
        missed = _missed(batch, scan, before, detected)
    return CarryOver(detected, missed, _undetected(batch, cut, len(detected.owners) + len(missed.owners)))


def as_first_scan(nodes: Nodes, targets: Beliefs) -> Nodes:
    """Targets that are owned by these nodes, as the nodes of the next graph's scan 0."""
    owners = take_rows(nodes, targets.owners)
    return owners._replace(
        scans=np.zeros(len(targets.owners), np.int64),
        weights=targets.weights,
        means=targets.means,
        covariances=targets.covariances,
        log_newborn=owners.log_clutter + _CERTAIN,
    )


def _detected(batch: BatchAssociation, scan: int) -> Beliefs:
    """The filtered states of the tracks that are detected at this scan, or that begin there unseen."""
    rows = batch.trajectories.rows
    span = rows.by_scan[scan]
    chosen = span.start + np.flatnonzero((rows.nodes[span] != MISS) | (rows.earlier[span] == NO_ROW))
    nodes = np.where(rows.nodes[chosen] != MISS, rows.nodes[chosen], rows.first_nodes[rows.tracks[chosen]])
    states = batch.trajectories.filtered.rows(chosen)
    return Beliefs(nodes, batch.graph.existence[nodes], states.means, states.covariances)


def _missed(batch: BatchAssociation, scan: int, before: Beliefs, detected: Beliefs) -> Beliefs:
    """Of the targets at the scan before, those that this scan neither detects nor sees divide."""
    track_of = batch.track_of
    mothers = batch.divisions.mothers[batch.divisions.scans == scan]
    accounted_for = track_of[np.append(detected.owners, mothers)]
    unaccounted = before.rows(np.flatnonzero(~np.isin(track_of[before.owners], accounted_for)))

    # After a miss, an existence w becomes w s (1 - d) / (1 - w s d), for survival s and detection d.
    survivors = batch.graph.survivors(scan, unaccounted)
    unseen = survivors.weights * (1 - mean_detection_probability(batch.graph.scan_models[scan], survivors))
    existence = unseen / np.maximum(1 - survivors.weights + unseen, 1e-300)
    # A track that the association leads on through this scan is kept, however unlikely that is.
    goes_on = batch.trajectories.rows.find(track_of[survivors.owners], scan) != NO_ROW
    existence = np.where(goes_on, np.maximum(existence, 2 * LEAST_LINK), existence)
    return survivors.with_weights(existence).rows(np.flatnonzero(existence > LEAST_LINK))


def _undetected(batch: BatchAssociation, cut: int, target_count: int) -> Beliefs:
    """The heaviest of the births and daughters that have been missed ever since they appeared."""
    undetected = batch.graph.filter_beliefs.rows(slice(0))
    predictions = follow_new_targets(batch.graph, batch.possible_parents())
    for prediction in takewhile(lambda each: each.scan <= cut, predictions):
        undetected = prediction.missed
        if prediction.scan == cut:
            break
    model = batch.graph.compiled.model
    most = _MOST_UNDETECTED * (1 + target_count + len(model.birth) + len(model.initial))
    return undetected.rows(np.argsort(-undetected.weights, kind="stable")[:most])
