"""The mixture's update and reduction, in one compiled call."""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import NEWBORN, Pairs, vagueness
from cphd.numerics.gaussians import Mixture, collapse, condition
from cphd.numerics.kernel import kernel, total_of
from cphd.recursion.protocol import Branches, Outcome
from gm_cphd.merging import merge_groups
from gm_cphd.records import MixtureUpdate, Reduction

# With no max_components: the paper's 100, and this many more for each target.
_BASE_COMPONENTS = 100
_COMPONENTS_PER_TARGET = 10
_SLIGHT = 1e-3  # a lighter component is too unlikely a target to be worth keeping apart


@kernel
def _unpruned(
    pairs: Pairs, origins: Floats, missed_weights: Floats, missed: float, thresholds: Floats
) -> tuple[Ints, Ints, Floats]:
    """The source, detection (-1 for a miss) and weight of each term that passes its source's threshold."""
    misses = len(missed_weights)
    size = misses + len(pairs.sources)
    sources = np.empty(size, np.int64)
    detections = np.empty(size, np.int64)
    weights = np.empty(size)
    total = total_of(missed_weights)
    for i in range(misses):
        sources[i] = i
        detections[i] = -1
        weights[i] = missed * (missed_weights[i] / total) if total > 0 else 0.0
    for z in range(len(origins)):
        for k in range(pairs.starts[z], pairs.starts[z + 1]):
            sources[misses + k] = pairs.sources[k]
            detections[misses + k] = z
            weights[misses + k] = origins[z] * pairs.shares[k]

    heaviest = 0.0
    for weight in weights:
        heaviest = max(heaviest, weight)
    kept = 0
    for i in range(size):
        threshold = thresholds[sources[i] if detections[i] >= 0 else -1]
        if weights[i] >= max(min(threshold, heaviest), 1e-300):  # something must carry the cardinality's mean
            sources[kept] = sources[i]
            detections[kept] = detections[i]
            weights[kept] = weights[i]
            kept += 1
    return sources[:kept], detections[:kept], weights[:kept]


@kernel
def reduced_posterior(
    pending: MixtureUpdate, reduction: Reduction, missed: float, origins: Floats
) -> tuple[Mixture, Outcome]:
    """Prune, update, merge and cap; then rescale to the mass before reduction, the cardinality's mean."""
    predicted = pending.predicted
    points = pending.observation.points
    newborn = pending.observation.newborn
    leniency = vagueness(pending.expected.covariances, pending.sensor_volume)
    sources, detections, weights = _unpruned(
        pending.pairs, origins, pending.missed, missed, reduction.prune / leniency
    )
    means, covariances = condition(
        predicted.means, predicted.covariances, pending.expected, points, pending.periods, sources, detections
    )

    ancestors = np.empty(len(sources), np.int64)
    spawned = np.empty(len(sources), np.bool_)
    slight = np.empty(len(sources), np.bool_)
    for k in range(len(sources)):
        slight[k] = weights[k] * leniency[sources[k] if detections[k] >= 0 else -1] <= _SLIGHT
        ancestors[k] = -1
        spawned[k] = False
        if 0 <= sources[k] < predicted.parents * len(predicted.is_daughter):
            ancestors[k] = sources[k] % predicted.parents
            spawned[k] = predicted.is_daughter[sources[k] // predicted.parents]
        elif sources[k] == NEWBORN:
            for a in range(means.shape[1]):
                means[k, a] = newborn.means[detections[k], a]
                for b in range(means.shape[1]):
                    covariances[k, a, b] = newborn.covariances[detections[k], a, b]

    mass = missed + total_of(origins)
    cap = reduction.max_components
    if cap == 0:
        reduces = reduction.prune > 0 or reduction.merge > 0
        cap = _BASE_COMPONENTS + int(_COMPONENTS_PER_TARGET * mass) if reduces else len(weights)
    groups, count = merge_groups(weights, means, covariances, slight, reduction.merge, cap)
    mixture = collapse(groups, count, weights, means, covariances)
    kept_mass = total_of(mixture.weights)
    for group in range(count):
        mixture.weights[group] *= mass / kept_mass
    detection_posteriors = collapse(detections, len(points), weights, means, covariances)
    branches = Branches(ancestors, spawned, detections, groups, weights)
    return mixture, Outcome(mixture, branches, detection_posteriors, np.nan)
