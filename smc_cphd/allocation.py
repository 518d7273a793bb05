"""The first stage of the auxiliary particle filter: allocating particles to strata, and choosing sources.

There is one stratum for each detection, and then one for the missed mass of each family (the sources that
descend from one group of the last scan). Strata get particles by the square root of their likely posterior
mass, so that weak newborn hypotheses live. Within a stratum, sources are resampled by their masses. Each
stratum that gets particles becomes a group, whose mass is kept apart from its number of particles.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import NEWBORN, Pairs
from cphd.numerics.kernel import inlined, kernel, span, subroutine, upto
from smc_cphd.records import Draw, Sources
from smc_cphd.resampling import resample
from smc_cphd.vectorised import sum_of

_FLOOR = 0.2  # of a certain target's particles, for a faint hypothesis
_FAINTEST = 1e-5  # the mass below which that floor fades out; the mixture prunes there by default
_MOST_LIFT = 0.7  # of the other particles: in dense clutter, faint hypotheses must not starve the targets


@kernel
def tempered(pairs: Pairs, families: Ints) -> Pairs:
    """Raise each family's share of a detection to its square root, and normalise again.

    Where a detection fits several peaks, the one that is light now may be the one that later scans confirm.

    Parameters
    ----------
    pairs
        The gated pairs of a source and a detection.
    families
        Family f has the sources from families[f] to families[f + 1].

    Returns
    -------
    Pairs
        The same pairs with flatter shares. Uniform birth keeps its share.
    """
    shares = pairs.shares.copy()
    for z in range(len(pairs.log_explained)):
        last = pairs.starts[z + 1]
        pair = pairs.starts[z]
        while pair < last and pairs.sources[pair] != NEWBORN:
            family_end = _family_end(pairs.sources, families, pair, last)
            boost = max(sum_of(shares, pair, family_end), _FAINTEST) ** -0.5
            for i in span(pair, family_end):
                shares[i] *= boost
            pair = family_end
        newborn_share = sum_of(shares, pair, last)
        scale = (1 - newborn_share) / max(sum_of(shares, pairs.starts[z], pair), 1e-300)
        for i in span(pairs.starts[z], pair):
            shares[i] *= scale
    return Pairs(pairs.starts, pairs.sources, shares, pairs.log_explained)


@kernel
def choose_sources(
    pairs: Pairs,
    log_clutter: Floats,
    missed: Floats,
    predicted: Sources,
    least_priority: float,
    scheme: int,
    uniforms: Floats,
) -> Draw:
    """Share the particles among the strata, and choose the source of each.

    Parameters
    ----------
    pairs
        The gated pairs of a source and a detection.
    log_clutter
        The clutter's log intensity at each detection.
    missed
        For each source, its weight times the probability that it is missed.
    predicted
        The sources.
    least_priority
        What is added to the priority of every detection that can be explained. A certain target's is 1.
    scheme
        The resampling scheme.
    uniforms
        Random numbers from 0 to 1: one for each particle to be drawn, and one more to round the strata.

    Returns
    -------
    Draw
        The particles' groups and sources. Their weights are equal within each group.
    """
    families = predicted.families
    detection_count = len(pairs.log_explained)
    family_missed = np.empty(len(families) - 1)
    for family in range(len(family_missed)):
        family_missed[family] = sum_of(missed, families[family], families[family + 1])
    priorities = _priorities(pairs, log_clutter, family_missed, families, least_priority)
    groups, strata, dues = _allocate(priorities, len(uniforms) - 1, uniforms[-1])

    count = groups[-1]
    draw = Draw(
        groups=groups,
        detections=np.empty(len(strata), np.int64),
        log_masses=np.empty(len(strata)),
        weights=np.empty(count),
        sources=np.empty(count, np.int64),
        clouds=np.empty(count, np.int64),
        shares=np.empty(count),
    )
    for group, stratum in enumerate(strata):
        first = groups[group]
        last = groups[group + 1]
        detected = stratum < detection_count
        if detected:  # the candidates are the detection's pairs
            low = pairs.starts[stratum]
            masses = pairs.shares[low : pairs.starts[stratum + 1]]
            log_mass = pairs.log_explained[stratum]
            normaliser = 1.0
        else:  # the candidates are the family's sources
            family = stratum - detection_count
            low = families[family]
            masses = missed[low : families[family + 1]]
            log_mass = np.log(family_missed[family])
            normaliser = np.exp(-log_mass)
        draw.detections[group] = stratum if detected else -1
        # A stratum that was due less than a particle got it by chance, so its mass is raised to match.
        draw.log_masses[group] = log_mass - np.log(min(dues[group], 1.0))

        resample(masses, scheme, uniforms[first:last], draw.sources[first:last])
        weight = 1 / (last - first)
        for particle in span(first, last):
            candidate = np.uint64(draw.sources[particle])
            place = np.uint64(low) + candidate
            draw.sources[particle] = pairs.sources[place] if detected else np.int64(place)
            draw.weights[particle] = weight
            draw.shares[particle] = normaliser * masses[candidate]
    _write_clouds(draw, predicted.clouds)
    return draw


@subroutine
def _write_clouds(draw: Draw, cloud_starts: Ints) -> None:
    """The cloud of each particle's source. Neighbours mostly share it, so it is seldom searched for."""
    cloud = NEWBORN
    low = NEWBORN  # the cloud has the sources from `low` to `high`
    high = 0
    for particle in upto(len(draw.sources)):
        source = draw.sources[particle]
        if source == NEWBORN:
            draw.clouds[particle] = NEWBORN
            continue
        if not low <= source < high:
            cloud = _range_of(cloud_starts, source)
            low = cloud_starts[cloud]
            high = cloud_starts[cloud + 1]
        draw.clouds[particle] = cloud


@subroutine
def _allocate(priorities: Floats, budget: int, uniform: float) -> tuple[Ints, Ints, Floats]:
    """Share `budget` particles in proportion to the priorities, with systematic rounding.

    Each stratum that gets any is a group. The results are where each group starts (groups + 1,), its stratum
    (groups,), and the number of particles that it was due before rounding (groups,).
    """
    starts = np.zeros(len(priorities) + 1, np.int64)
    strata = np.empty(len(priorities), np.int64)
    dues = np.empty(len(priorities))
    total = sum_of(priorities, 0, len(priorities))
    count = 0
    if total > 0:
        cumulative = uniform
        for stratum, priority in enumerate(priorities):
            due = budget * priority / total
            cumulative += due
            end = min(int(cumulative), budget)
            if end > starts[count]:
                strata[count] = stratum
                dues[count] = due
                count += 1
                starts[count] = end
    return starts[: count + 1], strata[:count], dues[:count]


@kernel
def _priorities(pairs: Pairs, log_clutter: Floats, missed: Floats, families: Ints, least: float) -> Floats:
    """The relative numbers of particles for each detection, and then for each family's `missed` mass.

    They are the square roots of the likely posterior masses. But a target that was missed a few times is very
    light, and a handful of particles would lose its velocity for good. So the last trace of a hypothesis is
    also lifted towards a floor.
    """
    detection_count = len(pairs.log_explained)
    count = detection_count + len(missed)
    priorities = np.zeros(count)
    lifts = np.zeros(count)
    detected = np.zeros(len(missed))  # the mass that each family is likely to get from detections
    for z in range(detection_count):
        if not pairs.log_explained[z] > -np.inf:
            continue
        mass = 1 / (1 + np.exp(log_clutter[z] - pairs.log_explained[z]))  # as in the PHD update
        priorities[z] = least + np.sqrt(mass)
        lifts[z] = _lift(priorities[z], mass, mass)
        last = pairs.starts[z + 1]
        pair = pairs.starts[z]
        while pair < last and pairs.sources[pair] != NEWBORN:
            family_end = _family_end(pairs.sources, families, pair, last)
            detected[_range_of(families, pairs.sources[pair])] += mass * sum_of(
                pairs.shares, pair, family_end
            )
            pair = family_end
    for family, mass in enumerate(missed):
        if mass > 0:
            stratum = detection_count + family
            priorities[stratum] = np.sqrt(mass)
            lifts[stratum] = _lift(priorities[stratum], mass, mass + detected[family])

    total_lift = sum_of(lifts, 0, count)
    if total_lift > 0:
        affordable = min(1.0, _MOST_LIFT * sum_of(priorities, 0, count) / total_lift)
        for stratum in range(count):
            priorities[stratum] += lifts[stratum] * affordable
    return priorities


@inlined
def _lift(priority: float, mass: float, hypothesis_mass: float) -> float:
    """What a stratum's priority lacks of the floor, which is lower if most of its hypothesis is elsewhere."""
    floor = _FLOOR * np.sqrt(mass / max(hypothesis_mass, _FAINTEST))
    return max(0.0, floor - priority)


@inlined
def _range_of(starts: Ints, source: int) -> int:
    """Binary search: the r with starts[r] <= source < starts[r + 1]."""
    low = 0
    high = len(starts) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if starts[middle] <= source:
            low = middle
        else:
            high = middle
    return low


@inlined
def _family_end(sources: Ints, families: Ints, first: int, limit: int) -> int:
    """The end of the run of pairs, from `first`, whose sources are of one family."""
    family_end = families[_range_of(families, sources[first]) + 1]
    low = first + 1
    high = limit
    while low < high:  # a binary search, as the sources ascend until a last NEWBORN
        middle = (low + high) // 2
        if NEWBORN < sources[middle] < family_end:
            low = middle + 1
        else:
            high = middle
    return low
