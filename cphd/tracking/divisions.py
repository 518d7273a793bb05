"""Gating and scoring of divisions, in which a mother is replaced by two daughters.

The daughters' detections z1 and z2 are scored together. Their midpoint (z1 + z2) / 2 must lie at the mother's
predicted place, and their separation z1 - z2 must be as long as the model says. The two are independent, and
the change of variables to them has a Jacobian of 1.
"""

from typing import NamedTuple

import numpy as np

from cphd.models.dynamics import Dynamics
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.boxes import members_of
from cphd.numerics.densities import log_ring, log_student
from cphd.numerics.gating import detections_of
from cphd.numerics.gaussians import Moments, TransformedMoments
from cphd.numerics.kernel import kernel
from cphd.numerics.records import concatenate_rows, take_rows
from cphd.numerics.triangular import factorise, log_normal_density, new_factor, whiten
from cphd.recursion.kalman import mean_detection_probability, update_states
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.gating import gate_gaussians
from cphd.tracking.graph import DetectionGraph

_LEAST_MISS = 0.02  # the probability of the misses that a mother or a daughter is followed through
_DAUGHTER_GATE = 30.0  # a squared Mahalanobis distance
_MIDPOINT_GATE = 50.0  # likewise
_MOST_PAIRS = 8  # for one mother and scan: those whose midpoints fit best
_LATE_PENALTY = 4.0  # added in that ranking if a daughter is detected late, as that is less likely
_MIRROR_INFLATION = 1.5  # a mirror image is only worth about two thirds of a detection


class Divisions(NamedTuple):
    """Division hypotheses."""

    mothers: Ints  # (n,), the mother's last node
    firsts: Ints  # (n,), the node of a daughter that is detected at once
    seconds: Ints  # (n,), that of the other, who may be detected a scan later
    log_masses: Floats  # (n,), the density of the two detections
    scans: Ints  # (n,), at which the daughters appear
    means: Floats  # (n, d), of either daughter before her detection
    covariances: Floats  # (n, d, d)
    midpoint_errors: Floats  # (n, m)
    separations: Floats  # (n, m)
    midpoint_variances: Floats  # (n,), of one column of the midpoint's error, as the model has it


class DivisionScores(NamedTuple):
    candidates: Divisions
    seen_dividing: Floats  # (nodes,), the probability that a daughter is the next that is seen of its target


class _FirstSighting(NamedTuple):
    """A scan at which the daughter of each of n mothers might first be detected."""

    scan: int
    expected: TransformedMoments  # her detection
    probability: Floats  # (n,)


class _DaughterCandidates(NamedTuple):
    """The nodes in each mother's gate."""

    mothers: Ints
    nodes: Ints
    innovations: Floats  # (n, m)
    is_late: Bools


def score_divisions(graph: DetectionGraph, beliefs: Beliefs) -> DivisionScores:
    """The divisions of the target at each node, at the next scan or after some misses."""
    found = [no_divisions(graph)]
    seen_dividing = np.zeros(graph.node_count)
    if not graph.compiled.division:
        return DivisionScores(found[0], seen_dividing)
    missed = beliefs.rows(slice(0))
    for scan in range(1, graph.scan_count):
        scan_model = graph.scan_models[scan]
        mothers = join_beliefs([missed, beliefs.rows(graph.nodes_by_scan[scan - 1])])
        if scan_model.dynamics.interval.steps:
            candidates, seen = _divisions_at(graph, scan, mothers)
            found.append(candidates)
            seen_dividing[mothers.owners] += seen
        survivors = graph.survivors(scan, mothers)
        weights = survivors.weights * (1 - mean_detection_probability(scan_model, survivors))
        missed = survivors.with_weights(weights).rows(np.flatnonzero(weights > _LEAST_MISS))
    return DivisionScores(concatenate_rows(found), seen_dividing)


def no_divisions(graph: DetectionGraph) -> Divisions:
    none = take_rows(graph.nodes, slice(0))
    return Divisions(
        mothers=none.scans,
        firsts=none.scans,
        seconds=none.scans,
        log_masses=none.weights,
        scans=none.scans,
        means=none.means,
        covariances=none.covariances,
        midpoint_errors=none.points,
        separations=none.points,
        midpoint_variances=none.weights,
    )


def _divisions_at(graph: DetectionGraph, scan: int, mothers: Beliefs) -> tuple[Divisions, Floats]:
    """The candidates at one scan; and for each mother, the probability of being seen to divide there."""
    scan_model = graph.scan_models[scan]
    count = len(mothers.owners)
    # A daughter's weight is the expected number of daughters: twice the probability of a division.
    daughter = join_beliefs(graph.daughters(scan, mothers._replace(owners=np.arange(count)))).collapsed(count)
    detection_probability = np.broadcast_to(mean_detection_probability(scan_model, daughter), count)
    seen_dividing = daughter.weights / 2 * (1 - (1 - detection_probability) ** 2)

    at_once = _FirstSighting(scan, graph.expected_detections(scan, daughter), detection_probability)
    missed = Beliefs(mothers.owners, 1 - detection_probability, daughter.means, daughter.covariances)
    late = _late_sighting(graph, at_once, missed)
    sightings = [at_once] if late is None else [at_once, late]

    # The midpoint lacks the noise that parts the daughters, and averages two detections' noise.
    midpoint = Moments(daughter.means, daughter.covariances - _parting_covariance(scan_model.dynamics))
    sensor_noises = scan_model.measurement.mean_noises(midpoint, scan_model.time)
    midpoint_covariances = graph.expected_detections(scan, midpoint).covariances - sensor_noises / 2
    separation_covariances = 4 * (at_once.expected.covariances - midpoint_covariances)

    candidates = concatenate_rows([_gate_daughters(graph, each, is_late=each is late) for each in sightings])
    excess = graph.noise_excess(scan, candidates.nodes)
    leeway = 0.0 if excess is None else np.diag(np.einsum("nii->ni", excess).max(axis=0, initial=0)) / 2
    firsts, seconds = _pair_up(candidates, midpoint_covariances + leeway)
    mother = firsts.mothers
    midpoint_errors = (firsts.innovations + seconds.innovations) / 2
    separations = firsts.innovations - seconds.innovations
    # A daughter that is detected late has had one more step in which to move. A motion that contracts can
    # take more from her spread than the midpoint ever had, so only growth counts.
    last = sightings[-1]
    growth = _positive_part(last.expected.covariances - at_once.expected.covariances)[mother]
    growth *= seconds.is_late[:, None, None]
    for nodes in (firsts.nodes, seconds.nodes):  # a detection's own noise counts in the same way
        if (excess := graph.noise_excess(scan, nodes)) is not None:
            growth += excess
    midpoint_covariances = midpoint_covariances[mother] + growth / 4
    separation_covariances = separation_covariances[mother] + growth

    second_probability = np.where(seconds.is_late, last.probability[mother], at_once.probability[mother])
    with np.errstate(divide="ignore"):  # the daughters' weight serves, as either detection may be either's
        log_masses = np.log(daughter.weights * at_once.probability)[mother] + np.log(second_probability)
    log_masses += log_student(midpoint_errors, midpoint_covariances, graph.degrees_of_freedom)
    log_masses += _log_separation(graph, separations, separation_covariances, seconds.is_late)
    # The mode is made independent, since a Kalman update would not keep its probabilities between 0 and 1.
    modes = scan_model.modes
    states = modes.joined(modes.marginals(daughter), modes.probabilities(daughter.means))
    divisions = Divisions(
        mothers=mothers.owners[mother],
        firsts=firsts.nodes,
        seconds=seconds.nodes,
        log_masses=log_masses,
        scans=np.full(len(mother), scan),
        means=states.means[mother],
        covariances=states.covariances[mother],
        midpoint_errors=graph.compiled.padded(midpoint_errors),
        separations=graph.compiled.padded(separations),
        midpoint_variances=np.einsum("nii->n", midpoint_covariances) / separations.shape[1],
    )
    return divisions, seen_dividing


def _parting_covariance(dynamics: Dynamics) -> Floats:
    """The part (d, d) of a daughter's noise that her sister does not share."""
    covariance = np.zeros(dynamics.noises.shape[1:])
    for transition in dynamics.daughters:
        if transition.division_noise is not None:
            share = transition.share * transition.switching.mean()
            covariance += share * (transition.covariance - transition.division_noise.shared)
    return covariance


def _positive_part(matrices: Floats) -> Floats:
    """Symmetric matrices (n, m, m), with their negative eigenvalues raised to 0."""
    values, vectors = np.linalg.eigh(matrices)
    return matrices - (vectors * np.minimum(values, 0)[:, None]) @ vectors.mT


def _late_sighting(graph: DetectionGraph, at_once: _FirstSighting, missed: Beliefs) -> _FirstSighting | None:
    """The next scan, if it is the same sensor's and a miss is likely enough."""
    scan = at_once.scan + 1
    if scan == graph.scan_count or missed.weights.max(initial=0) <= _LEAST_MISS:
        return None
    scan_model = graph.scan_models[scan]
    if scan_model.sensor is not graph.scan_models[at_once.scan].sensor:
        return None
    survivors = graph.survivors(scan, missed)
    return _FirstSighting(
        scan, graph.expected_detections(scan, survivors), survivors.weights * at_once.probability
    )


def _gate_daughters(graph: DetectionGraph, sighting: _FirstSighting, is_late: bool) -> _DaughterCandidates:
    nodes = graph.nodes_by_scan[sighting.scan]
    points = graph.points(sighting.scan, nodes)
    periods = graph.scan_models[sighting.scan].measurement.periods
    expected = sighting.expected
    # Weights that cancel each Gaussian's peak make this a gate on the Mahalanobis distance alone.
    weights = np.exp(-log_normal_density(np.zeros_like(expected.means), expected.covariances))
    pairs = gate_gaussians(graph.scan_of_nodes(sighting.scan), expected, weights, -_DAUGHTER_GATE / 2, np.inf)
    detections = detections_of(pairs)
    innovations = wrap(points[detections] - expected.means[pairs.sources], periods)
    return _DaughterCandidates(
        pairs.sources, nodes.start + detections, innovations, np.full(len(detections), is_late)
    )


def _pair_up(
    candidates: _DaughterCandidates, midpoint_covariances: Floats
) -> tuple[_DaughterCandidates, _DaughterCandidates]:
    """The first and the second daughters of the pairs whose midpoints lie nearest to their mother."""
    count = len(midpoint_covariances)
    starts, order = members_of(candidates.mothers, count)
    late_starts = starts[:-1] + np.bincount(candidates.mothers[~candidates.is_late], minlength=count)
    firsts, seconds = _best_pairs(starts, late_starts, candidates.innovations[order], midpoint_covariances)
    return take_rows(candidates, order[firsts]), take_rows(candidates, order[seconds])


@kernel
def _best_pairs(
    starts: Ints, late_starts: Ints, innovations: Matrix, covariances: Matrices
) -> tuple[Ints, Ints]:
    """Mother i has the candidates from starts[i], of which those from late_starts[i] are late."""
    firsts = np.empty(_MOST_PAIRS * len(covariances), np.int64)
    seconds = np.empty(_MOST_PAIRS * len(covariances), np.int64)
    factor = new_factor(innovations.shape[1])
    midpoint = np.empty(innovations.shape[1])
    distances = np.empty(_MOST_PAIRS)  # of the pairs that are kept for the present mother
    count = 0
    for mother in range(len(covariances)):
        factorise(covariances, mother, factor)
        kept = 0
        for first in range(starts[mother], late_starts[mother]):
            for second in range(first + 1, starts[mother + 1]):
                for column in range(len(midpoint)):
                    midpoint[column] = (innovations[first, column] + innovations[second, column]) / 2
                distance = whiten(factor, midpoint)
                if second >= late_starts[mother]:
                    distance += _LATE_PENALTY
                is_full = kept == _MOST_PAIRS
                slot = distances.argmax() if is_full else kept
                if distance < (distances[slot] if is_full else _MIDPOINT_GATE):
                    firsts[count + slot] = first
                    seconds[count + slot] = second
                    distances[slot] = distance
                    kept = min(kept + 1, _MOST_PAIRS)
        count += kept
    return firsts[:count], seconds[:count]


def _log_separation(
    graph: DetectionGraph, separations: Floats, covariances: Floats, is_late: Bools
) -> Floats:
    """The density of the separations (n, m). `covariances` are their whole ones, which include the ring's."""
    compiled = graph.compiled
    assert compiled.division is not None
    radius = compiled.division.separation
    if not (radius and compiled.measures_position):
        return log_student(separations, covariances, graph.degrees_of_freedom)
    # Daughters' opposite velocities carry them apart, so one that is detected late is further out.
    squared_drift = 0.0
    affine = compiled.one_step.survivors[0].affine
    noise = compiled.one_step.daughters[0].division_noise
    if affine is not None and noise is not None:
        displacement = (affine.matrix - np.eye(compiled.width))[compiled.position]
        squared_drift = float(np.trace(displacement @ noise.opposite @ displacement.T))
    about_ring = np.einsum("nii->n", covariances) - radius**2 - is_late * squared_drift
    variances = np.maximum(about_ring, 1e-6 * radius**2) / separations.shape[1]
    return log_ring(separations, radius + is_late * squared_drift**0.5, variances, graph.degrees_of_freedom)


def daughter_states(graph: DetectionGraph, divisions: Divisions) -> Moments:
    """Of all the first daughters and then all the second ones, at the scan of their division.

    A daughter that was missed there is placed opposite her sister.
    """
    states = Moments(np.tile(divisions.means, (2, 1)), np.tile(divisions.covariances, (2, 1, 1)))
    nodes = np.append(divisions.firsts, divisions.seconds)
    sisters = np.append(divisions.seconds, divisions.firsts)
    scans = np.tile(divisions.scans, 2)
    for scan in np.unique(divisions.scans).tolist():
        scan_model = graph.scan_models[scan]
        rows = np.flatnonzero(scans == scan)
        prior = take_rows(states, rows)
        expected = graph.expected_detections(scan, prior, nodes[rows])
        is_late = graph.nodes.scans[nodes[rows]] > scan
        mirror_images = 2 * expected.means - graph.points(scan, sisters[rows])
        points = np.where(is_late[:, None], mirror_images, graph.points(scan, nodes[rows]))
        expected.covariances[is_late] *= _MIRROR_INFLATION
        updated = update_states(scan_model, prior, expected, points, np.arange(len(rows)))
        states.means[rows] = updated.means
        states.covariances[rows] = updated.covariances
    return states
