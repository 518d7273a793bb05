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
    pairs: Pairs, origins: Floats, missed_weights: Floats, missed: float, prunes: Floats
) -> tuple[Ints, Ints, Floats]:
    """The source, detection (-1 for a miss) and weight of each term that survives its source's threshold."""
    starts, sources, shares, _ = pairs
    size = len(missed_weights) + len(sources)
    source, detection, weight = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    total = total_of(missed_weights)
    for i in range(len(missed_weights)):
        source[i], detection[i], weight[i] = i, -1, missed * (missed_weights[i] / total) if total > 0 else 0.0
    for z in range(len(origins)):
        for k in range(starts[z], starts[z + 1]):
            i = len(missed_weights) + k
            source[i], detection[i], weight[i] = sources[k], z, origins[z] * shares[k]
    heaviest, kept = 0.0, 0
    for value in weight:
        heaviest = max(heaviest, value)
    for i in range(size):
        least = prunes[source[i] if detection[i] >= 0 else -1]
        if weight[i] >= max(min(least, heaviest), 1e-300):  # something must carry the cardinality's mean
            source[kept], detection[kept], weight[kept] = source[i], detection[i], weight[i]
            kept += 1
    return source[:kept], detection[:kept], weight[:kept]


@kernel
def reduced_posterior(
    workings: MixtureUpdate, reduction: Reduction, missed: float, origins: Floats
) -> tuple[Mixture, Outcome]:
    """Prune, update, merge and cap; then rescale to the mass before reduction, the cardinality's mean."""
    (_, means, covariances, parents, moves), scan, image, pairs, missed_weights, periods, _ = workings
    points, (_, newborn_means, newborn_covariances) = scan.points, scan.newborn
    prune, merge, most = reduction
    leniency = vagueness(image.covariances, workings.sensor_volume)
    source, detection, weight = _unpruned(pairs, origins, missed_weights, missed, prune / leniency)
    new_means, new_covariances = condition(means, covariances, image, points, periods, source, detection)
    ancestors, spawned = np.empty(len(source), np.int64), np.empty(len(source), np.bool_)
    slight = np.empty(len(source), np.bool_)
    for k in range(len(source)):
        slight[k] = weight[k] * leniency[source[k] if detection[k] >= 0 else -1] <= _SLIGHT
        inherited = 0 <= source[k] < parents * moves
        ancestors[k], spawned[k] = (
            source[k] % parents if inherited else -1,
            inherited and source[k] >= parents,
        )
        if source[k] == NEWBORN:
            for a in range(means.shape[1]):
                new_means[k, a] = newborn_means[detection[k], a]
                for b in range(means.shape[1]):
                    new_covariances[k, a, b] = newborn_covariances[detection[k], a, b]

    mass = missed + total_of(origins)
    if most == 0:
        most = (
            _BASE_COMPONENTS + int(_COMPONENTS_PER_TARGET * mass) if prune > 0 or merge > 0 else len(weight)
        )
    groups, count = merge_groups(weight, new_means, new_covariances, slight, merge, most)
    mixture = collapse(groups, count, weight, new_means, new_covariances)
    kept = total_of(mixture.weights)
    for h in range(count):
        mixture.weights[h] *= mass / kept
    detection_posteriors = collapse(detection, len(points), weight, new_means, new_covariances)
    branches = Branches(ancestors, spawned, detection, groups, weight)
    return mixture, Outcome(mixture, branches, detection_posteriors, np.nan)
