"""Filtering and smoothing along tracks whose motion switches between modes.

Forwards this is the generalised pseudo-Bayesian filter of the second order (GPB2). A track has a Gaussian for
each mode. Each is predicted and updated under every mode, and those that end in the same mode are merged.

Backwards it is one pass of expectation propagation (Heskes and Zoeter, 2002). What the later scans say of the
state in a mode corrects and weighs each pair that ended in it, and a Rauch-Tung-Striebel step carries that
pair back. Kim's smoother would give all those pairs one state, which misleads where the noise is small.
"""

from typing import NamedTuple

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Gaussians, Mixture, Moments, TransformedMoments, collapse
from cphd.numerics.records import concatenate_rows, log_sums, take_rows
from cphd.numerics.rts import smooth_backwards
from cphd.numerics.triangular import log_normal_density
from cphd.numerics.two_filter import backward_likelihoods, given_later_scans
from cphd.recursion.kalman import branch_gaussians, mean_detection_probability, update_states
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.link_scores import UNMODELLED
from cphd.tracking.smoothing import NO_ROW, Trajectories, TrajectoryRows, predict_tracks
from cphd.tracking.tracks import MISS

_LEAST_SHARE = 1e-200  # of a pair of modes, so that their products stay above 0


class _ModePairs(NamedTuple):
    """The ways from a mode at one scan to a mode at the next. A row's mode has the place row K + mode."""

    sources: Ints  # (pairs,), places at the earlier scan
    targets: Ints  # (pairs,), places at this one
    log_weights: Floats  # (pairs,), given this scan's detections, up to a constant for each row
    predicted: TransformedMoments
    updated: Moments


def smooth_switching_tracks(
    graph: DetectionGraph, rows: TrajectoryRows, start_states: Mixture
) -> Trajectories:
    """`start_states` has, for each node and mode, the first state of a track that starts with it."""
    mode_count = graph.compiled.modes.count
    filtered = _first_states(graph, rows, start_states)
    steps = []
    for scan, going_on in enumerate(rows.going_on):
        if len(going_on):
            pairs = _pairs_into(graph, scan, rows, going_on, filtered)
            shares = _shares(pairs.log_weights, pairs.targets // mode_count)
            _merge_into(filtered, pairs.targets, shares, pairs.updated)
            steps.append(pairs)

    smoothed = Mixture(filtered.weights.copy(), filtered.means.copy(), filtered.covariances.copy())
    for pairs in reversed(steps):
        _smooth_sources(pairs, filtered, smoothed)

    def by_row(states: Mixture) -> Beliefs:
        count = len(rows.tracks)
        merged = collapse(np.repeat(np.arange(count), mode_count), count, *states)
        return Beliefs(rows.tracks, np.ones(count), merged.means, merged.covariances)

    return Trajectories(rows, by_row(filtered), by_row(smoothed))


def _first_states(graph: DetectionGraph, rows: TrajectoryRows, start_states: Mixture) -> Mixture:
    """A place for each mode in each row, of which those in the tracks' first rows are filled."""
    modes = graph.compiled.modes
    count = len(rows.tracks) * modes.count
    width = graph.compiled.width
    states = Mixture(np.zeros(count), np.zeros((count, width)), np.zeros((count, width, width)))
    first_rows = np.flatnonzero(rows.earlier == NO_ROW)
    nodes = rows.first_nodes[rows.tracks[first_rows]]
    first = take_rows(start_states, modes.mode_rows(nodes))
    weights = first.weights.reshape(-1, modes.count)
    places = modes.mode_rows(first_rows)
    states.weights[places] = (weights / weights.sum(axis=1, keepdims=True)).ravel()
    states.means[places] = first.means
    states.covariances[places] = first.covariances
    return states


def _pairs_into(
    graph: DetectionGraph, scan: int, rows: TrajectoryRows, going_on: Ints, filtered: Mixture
) -> _ModePairs:
    """Predict and update each mode of the tracks that go on into these rows, under every mode."""
    scan_model = graph.scan_models[scan]
    mode_count = graph.compiled.modes.count
    row_of = np.repeat(going_on, mode_count)
    places = graph.compiled.modes.mode_rows(rows.earlier[going_on])
    earlier = take_rows(filtered, places)
    surviving = branch_gaussians(scan_model, earlier.weights, earlier).weights

    chosen, modes, weights, predictions = [], [], [], []
    for index in scan_model.dynamics.survivor_indices:
        transition = scan_model.dynamics.transitions[index]
        switching = earlier.weights * transition.switching[places % mode_count]
        own = np.flatnonzero(switching > 0)
        chosen.append(own)
        modes.append(np.full(len(own), transition.mode))
        least = UNMODELLED * switching[own]  # the track did survive
        weights.append(np.maximum(surviving[index, own], least))
        predictions.append(predict_tracks(graph, scan, transition, take_rows(earlier, own)))
    pair_rows = row_of[np.concatenate(chosen)]
    predicted = concatenate_rows(predictions)

    nodes = rows.nodes[pair_rows]
    expected = graph.expected_detections(scan, predicted, nodes)
    log_likelihoods = _log_likelihoods(scan_model, predicted, expected, graph.points(scan, nodes), nodes)
    return _ModePairs(
        sources=places[np.concatenate(chosen)],
        targets=pair_rows * mode_count + np.concatenate(modes),
        log_weights=np.log(np.concatenate(weights)) + log_likelihoods,
        predicted=predicted,
        updated=update_states(scan_model, predicted, expected, graph.nodes.points, nodes),
    )


def _log_likelihoods(
    scan_model: ScanModel, predicted: Gaussians, expected: Gaussians, points: Floats, nodes: Ints
) -> Floats:
    """Of each prediction's detection in `points`, or of a miss where its node is MISS."""
    is_missed = nodes == MISS
    detected = mean_detection_probability(scan_model, predicted)
    chances = np.maximum(np.where(is_missed, 1 - detected, detected), UNMODELLED)
    residuals = wrap(points - expected.means, scan_model.measurement.periods)
    return np.log(chances) + np.where(is_missed, 0.0, log_normal_density(residuals, expected.covariances))


def _smooth_sources(pairs: _ModePairs, filtered: Mixture, smoothed: Mixture) -> None:
    """One step backwards, in place."""
    targets, target_of = np.unique(pairs.targets, return_inverse=True)
    likelihoods = backward_likelihoods(take_rows(filtered, targets), take_rows(smoothed, targets))
    states, log_evidence = given_later_scans(pairs.updated, take_rows(likelihoods, target_of))
    weights = smoothed.weights[pairs.targets] * _shares(pairs.log_weights + log_evidence, pairs.targets)
    later = Mixture(weights, states.means, states.covariances)

    # As tracks of two rows each: first all the earlier states, and then all the later ones.
    count = len(weights)
    both = concatenate_rows([take_rows(filtered, pairs.sources), later])
    earlier = np.append(np.full(count, NO_ROW), np.arange(count))
    smooth_backwards(both.means, both.covariances, earlier, concatenate_rows([pairs.predicted] * 2))
    _merge_into(smoothed, pairs.sources, weights, take_rows(both, slice(count)))


def _shares(log_weights: Floats, groups: Ints) -> Floats:
    """Weights that sum to 1 within each group."""
    finite = np.maximum(log_weights, -1e12)  # so that a group with no weight is shared equally
    _, group_of, log_totals = log_sums(groups, finite)
    return np.asarray(np.maximum(np.exp(finite - log_totals[group_of]), _LEAST_SHARE))


def _merge_into(states: Mixture, places: Ints, weights: Floats, parts: Gaussians) -> None:
    """Write into each of these places the moments of the parts that have it."""
    distinct, group_of = np.unique(places, return_inverse=True)
    merged = collapse(group_of, len(distinct), weights, parts.means, parts.covariances)
    states.weights[distinct] = merged.weights
    states.means[distinct] = merged.means
    states.covariances[distinct] = merged.covariances
