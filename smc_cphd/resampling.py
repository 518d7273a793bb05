"""How many particles each group gets, and which sources they come from."""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import NEWBORN, Pairs
from cphd.numerics.kernel import inlined, kernel, span
from smc_cphd.records import Draw, Sources
from smc_cphd.rows import sum_of

SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)
SCHEMES = {
    "systematic": SYSTEMATIC,
    "stratified": STRATIFIED,
    "residual": RESIDUAL,
    "multinomial": MULTINOMIAL,
}

_FLOOR = 0.2  # of a certain target's particles, for a faint hypothesis
_FAINTEST = 1e-5  # the mass below which that floor fades out; the mixture prunes there by default
_MOST_LIFT = 0.7  # of the other particles: in dense clutter, faint hypotheses must not starve the targets


@kernel
def resample(weights: Floats, scheme: int, uniforms: Floats, chosen: Ints) -> None:
    """Fill `chosen` with indices, each drawn on average in proportion to its weight."""
    count, total, last = len(chosen), sum_of(weights, 0, len(weights)), len(weights) - 1
    while weights[last] == 0:  # rounding must never pick a trailing zero
        last -= 1
    scale, done = count / total, 0
    if scheme == SYSTEMATIC:
        # Draw k takes the index that equals the number of cumulative weights at or below its point.
        for k in range(count):
            chosen[k] = 0
        level = -uniforms[0]
        for i in range(last):
            level += scale * weights[i]
            k = int(level + 1)
            if k < count:
                chosen[np.uint64(k)] = i + 1
        for k in range(count):
            done = chosen[k] = max(done, chosen[k])
        return
    if scheme == RESIDUAL:
        for i in range(last + 1):
            for _ in range(min(int(scale * weights[i]), count - done)):
                chosen[done] = i
                done += 1
    index, level, remaining, above = -1, 0.0, count - done, 1.0
    for k in range(remaining):
        if scheme == STRATIFIED:
            point = k + uniforms[k]
        else:  # the next of `remaining` sorted uniforms
            above *= uniforms[k] ** (1 / (remaining - k))
            point = remaining * (1 - above)
        while level <= point and index < last:
            index += 1
            expected = scale * weights[index]
            level += expected - int(expected) if scheme == RESIDUAL else expected
        chosen[done + k] = index


@inlined
def _range_of(starts: Ints, source: int) -> int:
    low, high = 0, len(starts) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= source else (low, middle)
    return low


@kernel
def levelled(pairs: Pairs, families: Ints) -> Pairs:
    """The pairs, with each family's share of a detection raised to its square root.

    Where a detection fits several places, the one that is light now may be the one that later scans confirm.
    """
    starts, sources, shares = pairs.starts, pairs.sources, pairs.shares.copy()
    for z in range(len(pairs.log_explained)):
        k, last = starts[z], starts[z + 1]
        while k < last and sources[k] != NEWBORN:
            first, k = k, _family_end(sources, families, k, last)
            boost = max(sum_of(shares, first, k), _FAINTEST) ** -0.5
            for i in span(first, k):
                shares[i] *= boost
        room = 1 - sum_of(shares, k, last)  # uniform birth keeps its share
        scale = room / max(sum_of(shares, starts[z], k), 1e-300)
        for i in span(starts[z], k):
            shares[i] *= scale
    return Pairs(starts, sources, shares, pairs.log_explained)


@inlined
def _family_end(sources: Ints, families: Ints, first: int, limit: int) -> int:
    """The end of the run of pairs, from `first`, whose sources are of one family."""
    family, last = _range_of(families, sources[first]), first
    while last < limit and families[family] <= sources[last] < families[family + 1]:
        last += 1
    return last


@kernel
def _priorities(pairs: Pairs, log_clutter: Floats, missed: Floats, families: Ints, least: float) -> Floats:
    """The relative numbers of particles for each detection, and then for each family's `missed` mass.

    They follow the square root of the likely posterior mass, so that weak newborn hypotheses live. A target
    that was missed a few times is weaker still, and a handful of particles would lose its velocity for good.
    So the last trace of a hypothesis is also lifted towards a floor.
    """
    starts, sources, shares, log_explained = pairs
    seen, count = len(log_explained), len(log_explained) + len(missed)
    priorities, lifts, detected = np.zeros(count), np.zeros(count), np.zeros(len(missed))
    for option in range(count):
        if option < seen and log_explained[option] > -np.inf:
            mass = whole = 1 / (1 + np.exp(log_clutter[option] - log_explained[option]))
            priorities[option], k = least, starts[option]
            while k < starts[option + 1] and sources[k] != NEWBORN:
                first, k = k, _family_end(sources, families, k, starts[option + 1])
                detected[_range_of(families, sources[first])] += mass * sum_of(shares, first, k)
        elif option >= seen and missed[option - seen] > 0:
            mass, whole = missed[option - seen], missed[option - seen] + detected[option - seen]
        else:
            continue
        priorities[option] += np.sqrt(mass)
        lifts[option] = max(0.0, _FLOOR * np.sqrt(mass / max(whole, _FAINTEST)) - priorities[option])
    lifted, plain = sum_of(lifts, 0, count), sum_of(priorities, 0, count)
    for option in range(count if lifted > 0 else 0):
        priorities[option] += lifts[option] * min(1.0, _MOST_LIFT * plain / lifted)
    return priorities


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
    """The sources of len(uniforms) - 1 particles.

    A group that is due less than a particle gets it by chance, with its mass raised to match.
    """
    starts, pair_sources, pair_shares, log_explained = pairs
    families, clouds = predicted.families, predicted.clouds
    budget, seen, options = len(uniforms) - 1, len(log_explained), len(log_explained) + len(families) - 1
    log_masses, unseen = np.empty(options), np.empty(options - seen)
    for z in range(seen):
        log_masses[z] = log_explained[z]
    for family in range(len(unseen)):
        unseen[family] = sum_of(missed, families[family], families[family + 1])
        log_masses[seen + family] = np.log(unseen[family])
    priorities = _priorities(pairs, log_clutter, unseen, families, least_priority)
    total = sum_of(priorities, 0, options)

    budget = budget if total > 0 else 0
    groups, detections = np.zeros(options + 1, np.int64), np.empty(options, np.int64)
    weights, shares = np.empty(budget), np.empty(budget)
    sources, owners = np.empty(budget, np.int64), np.empty(budget, np.int64)
    found, level = 0, uniforms[-1]
    for option in range(options if budget else 0):
        due = budget * priorities[option] / total
        level += due
        first, last = groups[found], min(int(level), budget)
        if last <= first:
            continue
        detected = option < seen
        low, high = (
            (starts[option], starts[option + 1])
            if detected
            else (families[option - seen], families[option - seen + 1])
        )
        masses = pair_shares if detected else missed
        resample(masses[low:high], scheme, uniforms[first:last], sources[first:last])
        scale, cloud = 1.0 if detected else np.exp(-log_masses[option]), 0
        for k in span(first, last):
            index = low + sources[k]
            source = pair_sources[index] if detected else index
            if source != NEWBORN and not clouds[cloud] <= source < clouds[cloud + 1]:
                cloud = _range_of(clouds, source)
            sources[k], owners[k] = source, NEWBORN if source == NEWBORN else cloud
            weights[k], shares[k] = 1 / (last - first), scale * masses[index]
        detections[found] = option if detected else -1
        log_masses[found] = log_masses[option] - np.log(min(due, 1.0))
        found += 1
        groups[found] = last
    used = groups[found]
    particles = weights[:used], sources[:used], owners[:used], shares[:used]
    return Draw(groups[: found + 1], detections[:found], log_masses[:found], *particles)
