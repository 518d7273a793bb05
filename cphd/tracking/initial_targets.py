"""In a scene where no target is born or dies, a track with no parent was there from the first scan.

Association starts each track at its first detection. The rows before that are added here, by smoothing the
track once more from the initial target that explains that detection best.
"""

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import collapse
from cphd.numerics.matching import best_matching
from cphd.numerics.records import take_rows
from cphd.numerics.triangular import log_normal_density
from cphd.recursion.undetected import UndetectedTargets
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.initiation import NO_PARENT, initial_targets
from cphd.tracking.link_scores import UNMODELLED
from cphd.tracking.tracks import MISS, Tracks

_NO_ORIGIN = -1


def rows_before_first_detections(batch: BatchAssociation, last_scan: int) -> Tracks | None:
    """Of any tracks that begin late but by `last_scan`, with their numbers in the place of ids."""
    graph = batch.graph
    compiled = graph.compiled
    if not compiled.is_closed or graph.is_carried_over:
        return None
    is_founder = batch.parents == NO_PARENT
    first_nodes = batch.trajectories.rows.first_nodes
    first_scans = graph.nodes.scans[first_nodes]
    is_late = (first_scans > 0) & (first_scans <= last_scan)
    if not (is_founder & is_late).any() or not compiled.model.initial:
        return None
    founders = np.flatnonzero(is_founder)
    states, origins = _origins(graph, first_nodes[founders])
    is_led = is_late[founders] & (origins != _NO_ORIGIN)
    late = founders[is_led]
    if not len(late):
        return None
    try:
        trajectories = batch.smoothed_from_first_scan(first_nodes[late], take_rows(states, origins[is_led]))
    except FunctionFailedError:  # the user's motion is not defined wherever the target may have been
        return None
    rows = trajectories.rows
    early = np.flatnonzero(rows.scans < first_scans[late][rows.tracks])
    states = trajectories.smoothed.rows(early)
    none = np.zeros(len(early), np.int64)
    return Tracks(rows.scans[early], late[states.owners], none, states.means, states.covariances, none + MISS)


def _origins(graph: DetectionGraph, nodes: Ints) -> tuple[Beliefs, Ints]:
    """The initial targets at scan 0; and for a track that starts at each node, its row there or _NO_ORIGIN.

    A target that the model gives as a single one is the origin of no more than one track.
    """
    initial = graph.compiled.initial
    states = graph.survivors(0, initial_targets(graph.compiled))
    log_masses = _log_masses(graph, states, nodes)  # (nodes, targets)
    is_single = initial.gaussian.single
    if graph.compiled.has_uniform_birth:
        uniform, log_density = _uniform_target(graph)
        states = join_beliefs([states, uniform])
        log_masses = np.column_stack([log_masses, np.full(len(nodes), log_density)])
        is_single = np.append(is_single, False)

    # Each track takes its best Poisson origin, or none, unless a single target serves it better.
    log_unmodelled = np.log(UNMODELLED) + graph.nodes.log_clutter[nodes]
    shared = np.column_stack([log_unmodelled, np.where(is_single, -np.inf, log_masses)])
    origins = shared.argmax(axis=1) - 1
    gains = log_masses - shared.max(axis=1, keepdims=True)
    tracks, targets = np.nonzero(gains > 0)
    matched = best_matching(tracks, targets, gains[tracks, targets], max(gains.shape))[: len(nodes)]
    return states, np.where(matched >= 0, matched, origins)


def _uniform_target(graph: DetectionGraph) -> tuple[Beliefs, float]:
    """The uniform initial targets as one Gaussian; and the log of their intensity among detections."""
    compiled = graph.compiled
    targets = UndetectedTargets(compiled)
    spread = targets.as_mixture(targets.initial(), float(graph.times[0]))
    whole = collapse(np.zeros(len(spread.weights), np.int64), 1, *spread)
    region = compiled.primary_sensor.clutter.region
    assert region is not None
    return Beliefs(np.zeros(1, np.int64), *whole), float(np.log(whole.weights[0] / region.volume))


def _log_masses(graph: DetectionGraph, targets: Beliefs, nodes: Ints) -> Floats:
    """(nodes, targets): the intensity at each node of these targets of scan 0, leaving out their misses."""
    log_masses = np.empty((len(nodes), len(targets.owners)))
    if not len(targets.owners):
        return log_masses
    scans = graph.nodes.scans[nodes]
    for scan in range(scans.max() + 1):
        if scan:
            targets = graph.survivors(scan, targets)
        for row in np.flatnonzero(scans == scan):
            expected = graph.expected_detections(scan, targets, np.full(len(targets.owners), nodes[row]))
            residuals = graph.points(scan, nodes[[row]]) - expected.means
            residuals = wrap(residuals, graph.scan_models[scan].measurement.periods)
            log_weights = np.log(np.maximum(targets.weights, 1e-300))
            log_masses[row] = log_weights + log_normal_density(residuals, expected.covariances)
    return log_masses
