"""The particle CPHD update: the posterior's weights, and the moments and descent of its groups.

Every group of particles belongs to one detection or to a miss, so the update only scales each group's mass.
The groups are also the parts from which states are extracted, which therefore needs no k-means clustering.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.gaussians import Mixture, collapse
from cphd.numerics.kernel import ONE, kernel, span
from cphd.recursion.protocol import Branches, Outcome
from smc_cphd.records import Draw, Particles, Sources
from smc_cphd.vectorised import co_moment, effective_count_of, run_end, sum_of, weighted_mean


@kernel
def masses_by_detection(detections: Ints, log_masses: Floats, count: int) -> tuple[float, Floats]:
    """Add up the groups' masses, as the update of the cardinality needs them.

    Parameters
    ----------
    detections
        The detection of each group, or -1 for a miss.
    log_masses
        The log mass of each group.
    count
        The number of detections.

    Returns
    -------
    missed : float
        The mass of the missed groups.
    log_explained : Floats
        The log mass that explains each detection.
    """
    missed = 0.0
    log_explained = np.full(count, -np.inf)
    for group, z in enumerate(detections):
        if z >= 0:
            log_explained[z] = np.logaddexp(log_explained[z], log_masses[group])
        else:
            missed += np.exp(log_masses[group])
    return missed, log_explained


@kernel
def posterior_masses(draw: Draw, log_explained: Floats, missed_scale: float, origins: Floats) -> Floats:
    """Scale the groups' masses by the factors from the update of the cardinality.

    Parameters
    ----------
    draw
        The groups, with their masses before the update.
    log_explained
        The log of the total of those masses for each detection.
    missed_scale
        The factor for the missed groups.
    origins
        For each detection, the probability that a target gave it. Its groups share that mass.

    Returns
    -------
    Floats
        The posterior mass of each group.
    """
    masses = np.zeros(len(draw.detections))
    for group, z in enumerate(draw.detections):
        if z < 0:
            masses[group] = missed_scale * np.exp(draw.log_masses[group])
        elif log_explained[z] > -np.inf:
            masses[group] = origins[z] * np.exp(draw.log_masses[group] - log_explained[z])
    return masses


@kernel
def weigh_groups(
    states: Matrix, draw: Draw, sources: Sources, masses: Floats, count: int
) -> tuple[Particles, Outcome]:
    """Make the posterior in which the groups have the given masses.

    Parameters
    ----------
    states
        The particles' states, (d, n).
    draw
        Their groups, their weights within each group, and their sources.
    sources
        The prediction from which they were drawn.
    masses
        The posterior mass of each group.
    count
        The number of detections.

    Returns
    -------
    particles : Particles
        The posterior intensity.
    outcome : Outcome
        The groups' moments and descent, from which estimates and tracks are made.
    """
    width = len(states)
    weights = np.empty(len(draw.weights))
    means = np.empty((len(masses), width))
    covariances = np.empty((len(masses), width, width))
    total_mass = 0.0
    squared_weights = 0.0
    for group, mass in enumerate(masses):
        first = draw.groups[group]
        last = draw.groups[group + 1]
        for i in span(first, last):
            weights[i] = mass * draw.weights[i]
        mean = means[group]
        weighted_mean(draw.weights, states, first, last, mean)
        effective_count = effective_count_of(draw.weights, first, last)
        total_mass += mass
        squared_weights += mass**2 / max(effective_count, 1.0)
        for a in range(width):
            for b in range(a + 1):
                covariances[group, a, b] = co_moment(draw.weights, states, first, last, mean, a, b)
                covariances[group, b, a] = covariances[group, a, b]

    outcome = Outcome(
        parts=Mixture(masses, means, covariances),
        branches=_branches(draw, weights, sources),
        detection_posteriors=collapse(draw.detections, count, masses, means, covariances),
        effective_sample_size=total_mass**2 / squared_weights if squared_weights > 0 else 0.0,
    )
    return Particles(weights, states, draw.groups), outcome


@kernel
def _branches(draw: Draw, weights: Floats, sources: Sources) -> Branches:
    """One branch for each run of particles that are in one group and from one cloud."""
    capacity = len(draw.detections)  # a run starts with each group, and wherever the cloud changes
    for i in span(1, max(1, len(draw.clouds))):
        capacity += draw.clouds[i] != draw.clouds[i - ONE]
    ancestors = np.empty(capacity, np.int64)
    spawned = np.empty(capacity, np.bool_)
    detections = np.empty(capacity, np.int64)
    parts = np.empty(capacity, np.int64)
    flows = np.empty(capacity)
    found = 0
    for group, z in enumerate(draw.detections):
        first = draw.groups[group]
        while first < draw.groups[group + 1]:
            cloud = draw.clouds[first]
            last = run_end(draw.clouds, first, draw.groups[group + 1])
            if cloud >= 0:
                ancestors[found] = sources.ancestors[cloud]
                spawned[found] = sources.spawned[cloud]
            else:  # a uniform birth
                ancestors[found] = -1
                spawned[found] = False
            detections[found] = z
            parts[found] = group
            flows[found] = sum_of(weights, first, last)
            found += 1
            first = last
    return Branches(ancestors[:found], spawned[:found], detections[:found], parts[:found], flows[:found])
