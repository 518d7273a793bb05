"""The posterior's weights, and its hypotheses: found from the groups' descent, with no clustering."""

import math

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.kernel import kernel
from smc_cphd.rows import co_moment, span, weighted_mean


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
            missed += math.exp(log_masses[group])
    return missed, log_explained


@kernel
def _branches(
    groups: Ints, weights: Floats, clouds: Ints, ancestors: Ints, spawned: Bools
) -> tuple[Ints, Bools, Ints, Floats]:
    """The ancestor, kind, group and weight of each run of particles from one cloud."""
    owners, homes, flows = (
        np.empty(len(clouds), np.int64),
        np.empty(len(clouds), np.int64),
        np.empty(len(clouds)),
    )
    kinds, found = np.empty(len(clouds), np.bool_), 0
    for group in range(len(groups) - 1):
        first = groups[group]
        while first < groups[group + 1]:
            cloud, flow = clouds[first], 0.0
            while first < groups[group + 1] and clouds[first] == cloud:
                flow += weights[first]
                first += 1
            owner, kind = (ancestors[cloud], spawned[cloud]) if cloud >= 0 else (-1, False)
            # Groups of one hypothesis are separate clouds but one ancestor: add to its branch if it is near.
            branch = found - 1
            while branch >= max(0, found - 16) and homes[branch] == group:
                if owners[branch] == owner and kinds[branch] == kind:
                    flows[branch] += flow
                    flow = 0.0
                    break
                branch -= 1
            if flow > 0:
                owners[found], kinds[found], homes[found], flows[found] = owner, kind, group, flow
                found += 1
    return owners[:found], kinds[:found], homes[:found], flows[:found]


@kernel
def _hypotheses(
    detections: Ints, owners: Ints, kinds: Bools, homes: Ints, flows: Floats, ancestors: int
) -> tuple[Ints, int]:
    """Each group's hypothesis, and their number.

    A detection is a hypothesis. An ancestor's missed groups join its best detection if that outweighs them,
    for then they are the same target; otherwise together they are a hypothesis of their own.
    """
    hypotheses, count = np.empty(len(detections), np.int64), 0
    for group in range(len(detections)):
        hypotheses[group] = count if detections[group] >= 0 else -1
        count += detections[group] >= 0
    missed, best, homes_of = np.zeros(ancestors), np.zeros(ancestors), np.zeros(ancestors, np.int64)
    for k in range(len(flows)):
        owner = owners[k]
        if owner >= 0 and detections[homes[k]] < 0:
            missed[owner] += flows[k]
        elif owner >= 0 and not kinds[k] and flows[k] > best[owner]:
            best[owner], homes_of[owner] = flows[k], hypotheses[homes[k]]
    for owner in range(ancestors):
        if missed[owner] > best[owner]:
            homes_of[owner] = count
            count += 1
    for k in range(len(flows)):
        if owners[k] >= 0 and detections[homes[k]] < 0:
            hypotheses[homes[k]] = homes_of[owners[k]]
    for group in range(len(detections)):
        if hypotheses[group] < 0:  # a missed birth
            hypotheses[group] = count
            count += 1
    return hypotheses, count


@kernel
def weigh_groups(
    states: Floats,
    groups: Ints,
    detections: Ints,
    log_masses: Floats,
    shares: Floats,
    clouds: Ints,
    ancestors: Ints,
    spawned: Bools,
    missed_scale: float,
    origins: Floats,
) -> tuple[
    Floats, Ints, Floats, Floats, tuple[Ints, Bools, Ints, Ints, Floats], tuple[Floats, Floats, Floats], float
]:
    """The particles' weights and each group's hypothesis, followed by the fields of an `Outcome`."""
    width, weights, masses = len(states), np.empty(len(shares)), np.empty(len(detections))
    for group in range(len(detections)):
        z = detections[group]
        mass = masses[group] = origins[z] if z >= 0 else missed_scale * math.exp(log_masses[group])
        for i in span(groups[group], groups[group + 1]):
            weights[i] = mass * shares[i]
    ancestor_count = 0
    for ancestor in ancestors:
        ancestor_count = max(ancestor_count, ancestor + 1)
    owners, kinds, homes, flows = _branches(groups, weights, clouds, ancestors, spawned)
    hypotheses, count = _hypotheses(detections, owners, kinds, homes, flows, ancestor_count)

    totals, heaviest, means, mean = (
        np.zeros(count),
        np.zeros(count),
        np.zeros((count, width)),
        np.empty(width),
    )
    sighted = np.zeros(len(origins)), np.zeros((len(origins), width)), np.zeros((len(origins), width, width))
    mass, squares = 0.0, 0.0
    for group in range(len(detections)):
        first, last, z, h = groups[group], groups[group + 1], detections[group], hypotheses[group]
        total, effective = weighted_mean(shares, states, first, last, mean)
        if total == 0:
            continue
        totals[h] += masses[group]
        mass += masses[group]
        squares += masses[group] ** 2 / effective
        if masses[group] > heaviest[h]:  # missed groups know less than the detection that they joined
            heaviest[h] = masses[group]
            for a in range(width):
                means[h, a] = mean[a]
        if z >= 0:
            sighted[0][z] = masses[group]
            for a in range(width):
                sighted[1][z, a] = mean[a]
                for b in range(a + 1):
                    sighted[2][z, a, b] = sighted[2][z, b, a] = co_moment(
                        shares, states, first, last, mean, a, b
                    )
    seen, joined = np.empty(len(homes), np.int64), np.empty(len(homes), np.int64)
    for k in range(len(homes)):
        seen[k], joined[k] = detections[homes[k]], hypotheses[homes[k]]
    effective_size = mass**2 / squares if squares > 0 else 0.0
    return weights, hypotheses, totals, means, (owners, kinds, seen, joined, flows), sighted, effective_size
