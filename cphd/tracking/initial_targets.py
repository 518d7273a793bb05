"""In a scene where no target is born or dies, a track with no parent was there from the first scan.

Association starts each track at its first detection. The rows before that are added here, by smoothing the
track once more from the initial target that explains that detection best.
"""

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Moments, collapse
from cphd.numerics.records import take_rows
from cphd.numerics.triangular import log_normal_density
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.initiation import NO_PARENT, initial_targets
from cphd.tracking.tracks import MISS, Tracks


def rows_before_first_detections(batch: BatchAssociation, last_scan: int) -> Tracks | None:
    """Of any tracks that begin late but by `last_scan`, with their numbers in the place of ids."""
    graph = batch.graph
    if not graph.compiled.is_closed or graph.is_carried_over:
        return None
    first_nodes = batch.trajectories.rows.first_nodes
    first_scans = graph.nodes.scans[first_nodes]
    is_initial = batch.parents == NO_PARENT
    if graph.compiled.model.spawn:  # a start that the model hardly allows may be a lost daughter's
        is_initial &= batch.starts.shares.unmodelled[first_nodes] < 0.5
    late = np.flatnonzero(is_initial & (first_scans > 0) & (first_scans <= last_scan))
    if not len(late):
        return None
    try:
        trajectories = batch.smoothed_from_first_scan(
            first_nodes[late], _first_states(graph, first_nodes[late])
        )
    except FunctionFailedError:  # the user's motion is not defined wherever the target may have been
        return None
    rows = trajectories.rows
    early = np.flatnonzero(rows.scans < first_scans[late][rows.tracks])
    states = trajectories.smoothed.rows(early)
    none = np.zeros(len(early), np.int64)
    return Tracks(rows.scans[early], late[states.owners], none, states.means, states.covariances, none + MISS)


def _first_states(graph: DetectionGraph, nodes: Ints) -> Moments:
    """At scan 0, for a target that is first detected at each of these nodes."""
    compiled = graph.compiled
    gaussian = graph.survivors(0, initial_targets(compiled))
    log_masses = [_log_masses(graph, gaussian, nodes)]
    means = [np.broadcast_to(gaussian.means, (len(nodes), *gaussian.means.shape))]
    covariances = [np.broadcast_to(gaussian.covariances, (len(nodes), *gaussian.covariances.shape))]

    region = compiled.primary_sensor.clutter.region
    if compiled.has_uniform_birth and region is not None:
        # A uniform target may have been anywhere, so only its later detections say where.
        by_mode = take_rows(graph.unlinked_starts, compiled.modes.places(nodes))
        uniform = collapse(np.arange(len(nodes)).repeat(compiled.modes.count), len(nodes), *by_mode)
        seen = np.array(compiled.primary_sensor.measurement.seen)
        uniform.covariances[:, seen, seen] += np.ptp(graph.nodes.means[:, seen], axis=0) ** 2
        log_density = np.log(compiled.initial.uniform.weights.sum() / region.volume)
        log_masses.append(np.full((len(nodes), 1), log_density))
        means.append(uniform.means[:, None])
        covariances.append(uniform.covariances[:, None])
    best = (np.arange(len(nodes)), np.hstack(log_masses).argmax(axis=1))
    return Moments(np.hstack(means)[best], np.hstack(covariances)[best])


def _log_masses(graph: DetectionGraph, targets: Beliefs, nodes: Ints) -> Floats:
    """(nodes, targets): the intensity at each node of these targets of scan 0, leaving out their misses."""
    log_masses = np.empty((len(nodes), len(targets.owners)))
    if not len(targets.owners):
        return log_masses
    scans = graph.nodes.scans[nodes]
    for scan in range(1, scans.max() + 1):
        targets = graph.survivors(scan, targets)
        for row in np.flatnonzero(scans == scan):
            expected = graph.expected_detections(scan, targets)
            residuals = graph.points(scan, nodes[[row]]) - expected.means
            residuals = wrap(residuals, graph.scan_models[scan].measurement.periods)
            log_weights = np.log(np.maximum(targets.weights, 1e-300))
            log_masses[row] = log_weights + log_normal_density(residuals, expected.covariances)
    return log_masses
