"""The posterior's weights, and the moments and descent of its groups: estimates need no clustering."""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Mixture
from cphd.numerics.kernel import ONE, kernel, span
from cphd.recursion.protocol import Branches, Outcome
from smc_cphd.records import Draw, Particles, Sources
from smc_cphd.rows import co_moment, run_end, sum_of, weighted_mean


@kernel
def masses_by_detection(detections: Ints, log_masses: Floats, count: int) -> tuple[float, Floats]:
    """The groups' missed mass, and the log mass that explains each of `count` detections."""
    missed, log_explained = 0.0, np.empty(count)
    for z in range(count):
        log_explained[z] = -np.inf
    for group in range(len(detections)):
        if detections[group] >= 0:
            log_explained[detections[group]] = log_masses[group]
        else:
            missed += np.exp(log_masses[group])
    return missed, log_explained


@kernel
def _branches(draw: Draw, weights: Floats, sources: Sources) -> Branches:
    """One for each run of particles from one cloud."""
    groups, detections, clouds = draw.groups, draw.detections, draw.clouds
    ancestors, spawned = sources.ancestors, sources.spawned
    runs = len(detections)
    for i in span(1, max(1, len(clouds))):
        runs += clouds[i] != clouds[i - ONE]
    owners, seen, parts = np.empty(runs, np.int64), np.empty(runs, np.int64), np.empty(runs, np.int64)
    kinds, flows, found = np.empty(runs, np.bool_), np.empty(runs), 0
    for group in range(len(detections)):
        first = groups[group]
        while first < groups[group + 1]:
            cloud, last = clouds[first], run_end(clouds, first, groups[group + 1])
            flow = sum_of(weights, first, last)
            owners[found], kinds[found] = (ancestors[cloud], spawned[cloud]) if cloud >= 0 else (-1, False)
            seen[found], parts[found], flows[found] = detections[group], group, flow
            found, first = found + 1, last
    return Branches(owners[:found], kinds[:found], seen[:found], parts[:found], flows[:found])


@kernel
def weigh_groups(
    states: Floats, draw: Draw, sources: Sources, missed_scale: float, origins: Floats
) -> tuple[Particles, Outcome]:
    """The posterior, given the cardinality's factors."""
    groups, detections, log_masses, shares = draw.groups, draw.detections, draw.log_masses, draw.weights
    width, count = len(states), len(origins)
    weights, masses = np.empty(len(shares)), np.empty(len(detections))
    means = np.empty((len(detections), width))
    sighted = Mixture(np.zeros(count), np.zeros((count, width)), np.zeros((count, width, width)))
    total, squares, mean = 0.0, 0.0, np.empty(width)
    for group in range(len(detections)):
        first, last, z = groups[group], groups[group + 1], detections[group]
        mass = masses[group] = origins[z] if z >= 0 else missed_scale * np.exp(log_masses[group])
        for i in span(first, last):
            weights[i] = mass * shares[i]
        _, effective = weighted_mean(shares, states, first, last, mean)
        total += mass
        squares += mass**2 / max(effective, 1.0)
        for a in range(width):
            means[group, a] = mean[a]
        if z >= 0:
            sighted.weights[z] = mass
            for a in range(width):
                sighted.means[z, a] = mean[a]
                for b in range(a + 1):
                    sighted.covariances[z, a, b] = sighted.covariances[z, b, a] = co_moment(
                        shares, states, first, last, mean, a, b
                    )
    effective_size = total**2 / squares if squares > 0 else 0.0
    outcome = Outcome(masses, means, _branches(draw, weights, sources), sighted, effective_size)
    return Particles(weights, states, groups), outcome
