"""Kalman filtering and Rauch-Tung-Striebel smoothing of all tracks at once, in the graph's form."""

from typing import NamedTuple

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.models.transition import Transition
from cphd.numerics.arrays import Ints
from cphd.numerics.gaussians import Gaussians, Moments, TransformedMoments
from cphd.numerics.records import concatenate_rows, spans, take_rows
from cphd.numerics.rts import smooth_backwards
from cphd.recursion.kalman import linearised_about, update_states
from cphd.tracking.association import CLUTTER
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.tracks import MISS

NO_ROW = -1
# Smoothing subtracts from the filtered covariance, and may leave only rounding error, over which no slope can
# be fitted. So this part of the filtered covariance is added back.
_LEAST_SPREAD = 1e-9


class TrajectoryRows(NamedTuple):
    """A row for every track at every scan of its life, in order of scan and then of track."""

    scans: Ints  # (rows,)
    tracks: Ints  # (rows,)
    nodes: Ints  # (rows,), or MISS
    earlier: Ints  # (rows,), the same track's row a scan before, or NO_ROW
    by_scan: list[slice]
    going_on: list[Ints]  # for each scan, those of its rows that have an earlier one
    first_nodes: Ints  # (tracks,)
    keys: Ints  # (rows,), scan * track count + track: ascending

    @property
    def track_count(self) -> int:
        return len(self.first_nodes)

    def find(self, tracks: Ints, scans: Ints | int) -> Ints:
        """The row of each track at a scan, or NO_ROW."""
        wanted = scans * self.track_count + tracks
        rows = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(self.keys[rows] == wanted, rows, NO_ROW)


class Trajectories(NamedTuple):
    """The states in each row, owned by their tracks and with weight 1."""

    rows: TrajectoryRows
    filtered: Beliefs
    smoothed: Beliefs


class ForwardPass(NamedTuple):
    """The Kalman filter along each track, row by row. The predictions are 0 in a track's first row."""

    filtered: Moments
    predicted: TransformedMoments  # of the state
    expected: TransformedMoments  # of the detection, padded with zeros to the width of the widest sensor


def lay_out_rows(graph: DetectionGraph, track_of: Ints, leads: Ints, coasts: Ints) -> TrajectoryRows:
    """A track begins leads[its first node] scans before that node, and ends coasts[its last] after that."""
    scan_of = graph.nodes.scans
    members = np.flatnonzero(track_of != CLUTTER)
    _, first_members = np.unique(track_of[members], return_index=True)
    first_nodes = members[first_members]
    last_nodes = first_nodes.copy()
    np.maximum.at(last_nodes, track_of[members], members)
    first_scans = scan_of[first_nodes] - leads[first_nodes]
    last_scans = scan_of[last_nodes] + coasts[last_nodes]

    # Rows are first laid out track by track...
    lengths = last_scans - first_scans + 1
    first_rows = np.cumsum(lengths) - lengths
    tracks = np.repeat(np.arange(len(lengths)), lengths)
    ages = np.arange(len(tracks)) - first_rows[tracks]
    scans = first_scans[tracks] + ages
    nodes = np.full(len(tracks), MISS)
    nodes[(first_rows - first_scans)[track_of[members]] + scan_of[members]] = members

    # ... and then sorted by scan.
    order = np.argsort(scans, kind="stable")
    new_place = np.argsort(order)
    scans = scans[order]
    tracks = tracks[order]
    (going_on,) = (ages[order] > 0).nonzero()
    return TrajectoryRows(
        scans=scans,
        tracks=tracks,
        nodes=nodes[order],
        earlier=np.where(ages[order] > 0, new_place[order - 1], NO_ROW),
        by_scan=spans(scans, graph.scan_count),
        going_on=[going_on[span] for span in spans(scans[going_on], graph.scan_count)],
        first_nodes=first_nodes,
        keys=scans * len(first_nodes) + tracks,
    )


def filter_forwards(
    graph: DetectionGraph, rows: TrajectoryRows, first_states: Gaussians, about: Beliefs | None = None
) -> ForwardPass:
    """Run the Kalman filter along all tracks.

    `first_states` has a state for every row, of which those in each track's first row are read. If `about`
    is given, the sensor is linearised about its states, row by row, in place of the predictions. So is the
    motion, if the graph says so. With modes, each row is taken to be in the likeliest of its given state.
    """
    filtered = Moments(first_states.means.copy(), first_states.covariances.copy())
    count, width = filtered.means.shape
    modes = graph.compiled.modes.of(first_states.means)
    predicted = _zero_moments(count, width, width)
    expected = _zero_moments(count, graph.compiled.detection_width, width)
    for scan, (scan_model, going_on) in enumerate(zip(graph.scan_models, rows.going_on, strict=True)):
        if not len(going_on):
            continue
        survivor = scan_model.dynamics.survivors[0]
        before = rows.earlier[going_on]
        posterior = Moments(filtered.means[before], filtered.covariances[before])
        if graph.compiled.modes.width:
            prior = _predicted_by_mode(graph, scan, posterior, modes[going_on])
        elif about is not None and graph.relinearises_motion:
            widened = about.covariances[before] + _LEAST_SPREAD * posterior.covariances
            earlier = Moments(about.means[before], widened)
            prior = linearised_about(earlier, predict_tracks(graph, scan, survivor, earlier), posterior)
        else:
            prior = predict_tracks(graph, scan, survivor, posterior)
        predicted.means[going_on] = prior.means
        predicted.covariances[going_on] = prior.covariances
        predicted.crosses[going_on] = prior.crosses

        nodes = rows.nodes[going_on]
        detection = graph.expected_detections(
            scan, prior, nodes, None if about is None else about.rows(going_on)
        )
        size = detection.means.shape[1]
        expected.means[going_on, :size] = detection.means
        expected.covariances[going_on, :size, :size] = detection.covariances

        updated = update_states(scan_model, prior, detection, graph.nodes.points, nodes)
        filtered.means[going_on] = updated.means
        filtered.covariances[going_on] = updated.covariances
    return ForwardPass(filtered, predicted, expected)


def _predicted_by_mode(
    graph: DetectionGraph, scan: int, states: Gaussians, modes: Ints
) -> TransformedMoments:
    """Each state moved by the mode that is given for it."""
    by_mode = [
        predict_tracks(graph, scan, each, states) for each in graph.scan_models[scan].dynamics.survivors
    ]
    return take_rows(concatenate_rows(by_mode), modes * len(modes) + np.arange(len(modes)))


def predict_tracks(
    graph: DetectionGraph, scan: int, transition: Transition, states: Gaussians
) -> TransformedMoments:
    """The tracks' states, carried into this scan. Unlike a guess, a track that diverges cannot be dropped."""
    scan_model = graph.scan_models[scan]
    try:
        return graph.predict(scan, transition, states)
    except FunctionFailedError as error:
        raise FunctionFailedError(
            f"tracks at time {scan_model.time:.15g}: {str(error).rstrip('.')}. A track's Kalman filter made "
            "that state, so no target need be there. If the function is right, make it valid for every "
            "state, or use the estimates, which are not affected"
        ) from error.__cause__


def smooth_tracks(
    graph: DetectionGraph, rows: TrajectoryRows, start_states: Gaussians, about: Beliefs | None = None
) -> Trajectories:
    """Filter and smooth.

    `start_states` has, for each node, the first state of a track that starts with it.
    """
    first_nodes = rows.first_nodes[rows.tracks]
    first_states = Moments(start_states.means[first_nodes], start_states.covariances[first_nodes])
    forward = filter_forwards(graph, rows, first_states, about)
    filtered = Beliefs(
        rows.tracks, np.ones(len(rows.tracks)), forward.filtered.means, forward.filtered.covariances
    )
    smoothed = Moments(filtered.means.copy(), filtered.covariances.copy())
    smooth_backwards(smoothed.means, smoothed.covariances, rows.earlier, forward.predicted)
    return Trajectories(rows, filtered, filtered.with_states(smoothed))


def _zero_moments(count: int, size: int, width: int) -> TransformedMoments:
    return TransformedMoments(
        np.zeros((count, size)), np.zeros((count, size, size)), np.zeros((count, size, width))
    )
