"""The posterior's weights, and the moments and descent of its groups: estimates need no clustering."""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.gaussians import Mixture, collapse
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
            log_explained[detections[group]] = np.logaddexp(
                log_explained[detections[group]], log_masses[group]
            )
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
    states: Matrix, draw: Draw, sources: Sources, masses: Floats, count: int
) -> tuple[Particles, Outcome]:
    """The posterior in which the groups have these masses, for a scan of `count` detections."""
    groups, shares, width = draw.groups, draw.weights, len(states)
    means, covariances = np.empty((len(masses), width)), np.empty((len(masses), width, width))
    weights, total, squares = np.empty(len(shares)), 0.0, 0.0
    for group, mass in enumerate(masses):
        first, last, mean = groups[group], groups[group + 1], means[group]
        for i in span(first, last):
            weights[i] = mass * shares[i]
        _, effective = weighted_mean(shares, states, first, last, mean)
        total += mass
        squares += mass**2 / max(effective, 1.0)
        for a in range(width):
            for b in range(a + 1):
                covariances[group, a, b] = co_moment(shares, states, first, last, mean, a, b)
                covariances[group, b, a] = covariances[group, a, b]
    parts, detection_posteriors = (
        Mixture(masses, means, covariances),
        collapse(draw.detections, count, masses, means, covariances),
    )
    outcome = Outcome(
        parts,
        _branches(draw, weights, sources),
        detection_posteriors,
        total**2 / squares if squares > 0 else 0.0,
    )
    return Particles(weights, states, groups), outcome


@kernel
def posterior_masses(draw: Draw, log_explained: Floats, missed_scale: float, origins: Floats) -> Floats:
    """Of each group, given the cardinality's factors."""
    masses = np.zeros(len(draw.detections))
    for group, z in enumerate(draw.detections):
        if z < 0:
            masses[group] = missed_scale * np.exp(draw.log_masses[group])
        elif log_explained[z] > -np.inf:
            masses[group] = origins[z] * np.exp(draw.log_masses[group] - log_explained[z])
    return masses
