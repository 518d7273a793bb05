"""The Gaussian-mixture update and its reduction by pruning, merging and capping, in one compiled call.

The posterior has a term for each missed component, and one for each gated pair of a component and a
detection. Terms are pruned by weight first, so only those that remain get a Kalman update.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.gating import NEWBORN, vagueness
from cphd.numerics.gaussians import Mixture, collapse, condition
from cphd.numerics.kernel import inlined, kernel, subroutine, total_of
from cphd.recursion.protocol import Branches, Outcome
from gm_cphd.merging import merge_groups
from gm_cphd.records import MixtureUpdate, Prediction, Reduction

# With no max_components: the paper's 100, and this many more for each target.
_BASE_COMPONENTS = 100
_COMPONENTS_PER_TARGET = 10
_SLIGHT = 1e-3  # a lighter component is too unlikely a target to be worth keeping apart


@inlined
def _vagueness_index(source: int, detection: int) -> int:
    """A term's entry in the result of `vagueness`. A miss gets no leniency, so it takes the last."""
    return source if detection >= 0 else -1


@kernel
def _unpruned(
    pending: MixtureUpdate, origins: Floats, missed: float, thresholds: Floats
) -> tuple[Ints, Ints, Ints, Floats]:
    """The terms that pass their sources' thresholds.

    For each: its source, its detection (-1 for a miss), its row if it is a newborn, and its weight.
    """
    pairs = pending.pairs
    mode_shares = pending.observation.newborn.shares
    mode_count = mode_shares.shape[1]
    misses = len(pending.missed)
    size = misses + len(pairs.sources) + len(mode_shares) * (mode_count - 1)
    sources = np.empty(size, np.int64)
    detections = np.empty(size, np.int64)
    newborn_rows = np.empty(size, np.int64)
    weights = np.empty(size)
    total = total_of(pending.missed)
    for i in range(misses):
        sources[i] = i
        detections[i] = -1
        weights[i] = missed * (pending.missed[i] / total) if total > 0 else 0.0
    count = misses
    for z in range(len(origins)):
        for k in range(pairs.starts[z], pairs.starts[z + 1]):
            is_newborn = pairs.sources[k] == NEWBORN
            for mode in range(mode_count if is_newborn else 1):
                sources[count] = pairs.sources[k]
                detections[count] = z
                newborn_rows[count] = z * mode_count + mode
                weights[count] = origins[z] * pairs.shares[k] * (mode_shares[z, mode] if is_newborn else 1.0)
                count += 1

    heaviest = 0.0
    for i in range(count):
        heaviest = max(heaviest, weights[i])
    kept = 0
    for i in range(count):
        threshold = thresholds[_vagueness_index(sources[i], detections[i])]
        if weights[i] >= max(min(threshold, heaviest), 1e-300):  # something must carry the cardinality's mean
            sources[kept] = sources[i]
            detections[kept] = detections[i]
            newborn_rows[kept] = newborn_rows[i]
            weights[kept] = weights[i]
            kept += 1
    return sources[:kept], detections[:kept], newborn_rows[:kept], weights[:kept]


@subroutine
def _ancestry(predicted: Prediction, sources: Ints) -> tuple[Ints, Bools]:
    """The earlier component that each term came from, or -1 for a birth; and whether it was spawned."""
    ancestors = np.empty(len(sources), np.int64)
    spawned = np.empty(len(sources), np.bool_)
    for k in range(len(sources)):
        if sources[k] == NEWBORN:
            ancestors[k] = -1
            spawned[k] = False
        else:
            ancestors[k] = predicted.ancestors[sources[k]]
            spawned[k] = predicted.spawned[sources[k]]
    return ancestors, spawned


@subroutine
def _updated_terms(
    pending: MixtureUpdate, sources: Ints, detections: Ints, newborn_rows: Ints
) -> tuple[Floats, Floats]:
    """The mean and covariance of each term: by the Kalman update, or for a uniform birth as given."""
    predicted = pending.predicted
    points = pending.observation.points
    newborn = pending.observation.newborn
    means, covariances = condition(
        predicted.means, predicted.covariances, pending.expected, points, pending.periods, sources, detections
    )
    for k in range(len(sources)):
        if sources[k] == NEWBORN:
            for a in range(means.shape[1]):
                means[k, a] = newborn.means[newborn_rows[k], a]
                for b in range(means.shape[1]):
                    covariances[k, a, b] = newborn.covariances[newborn_rows[k], a, b]
    return means, covariances


@inlined
def _usual_cap(mass: float) -> int:
    """The number of components for a scene of this many targets, if none is split."""
    return _BASE_COMPONENTS + int(_COMPONENTS_PER_TARGET * mass)


@inlined
def _component_cap(reduction: Reduction, mass: float, term_count: int, piece_count: int) -> int:
    """The most components to keep. With neither a cap nor pruning nor merging, that is all of them."""
    if reduction.max_components != 0:
        return reduction.max_components
    if reduction.prune > 0 or reduction.merge > 0:
        return _usual_cap(mass) + min(piece_count, _usual_cap(mass))  # pieces must not oust weak hypotheses
    return term_count


def room_for_pieces(reduction: Reduction, weights: Floats) -> int:
    """The most components that one step of splitting may add to a posterior of these weights.

    There is none once components that are not slight fill half of the cap, which would otherwise drop pieces
    and weak hypotheses. Many pieces are pruned or merged at once, so each free place counts twice.
    """
    cap = reduction.max_components or 2 * _usual_cap(weights.sum())
    return 2 * (cap - 2 * int(np.count_nonzero(weights > _SLIGHT)))


@kernel
def reduced_posterior(
    pending: MixtureUpdate, reduction: Reduction, missed: float, origins: Floats
) -> tuple[Mixture, Outcome]:
    """Prune, update, merge and cap; then rescale to the mass before reduction, the cardinality's mean."""
    leniency = vagueness(pending.expected.covariances, pending.sensor_volume)
    thresholds = reduction.prune / leniency
    sources, detections, newborn_rows, weights = _unpruned(pending, origins, missed, thresholds)
    means, covariances = _updated_terms(pending, sources, detections, newborn_rows)

    slight = np.empty(len(sources), np.bool_)
    distances = np.full(len(sources), reduction.merge)
    piece_count = 0
    for k in range(len(sources)):
        slight[k] = weights[k] * leniency[_vagueness_index(sources[k], detections[k])] <= _SLIGHT
        if sources[k] != NEWBORN and pending.predicted.is_piece[sources[k]]:
            distances[k] = reduction.merge_pieces
            piece_count += 1
    mass = missed + total_of(origins)
    cap = _component_cap(reduction, mass, len(weights), piece_count)
    groups, count = merge_groups(weights, means, covariances, slight, distances, cap)
    mixture = collapse(groups, count, weights, means, covariances)
    kept_mass = total_of(mixture.weights)
    for group in range(count):
        mixture.weights[group] *= mass / kept_mass

    detection_count = len(pending.observation.points)
    detection_posteriors = collapse(detections, detection_count, weights, means, covariances)
    ancestors, spawned = _ancestry(pending.predicted, sources)
    branches = Branches(ancestors, spawned, detections, groups, weights)
    return mixture, Outcome(mixture, branches, detection_posteriors, np.nan)
