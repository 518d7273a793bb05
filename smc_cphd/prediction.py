"""The particle prediction: Gaussian kernels about propagated particles, regularised as by Liu and West."""

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import inlined, kernel, span, subroutine, upto
from smc_cphd.records import BirthSamples, Propagated, Sources
from smc_cphd.vectorised import co_moment, sum_of, weighted_mean

_GOLDEN = 0.6180339887498949  # steps of this size spread one uniform number evenly over many blocks
# Thinning the daughters' sources further would coarsen their cloud.
_WIDEST_STRIDE = 4
_FEWEST_SOURCES = 16


@kernel
def squared_bandwidth(effective: float, width: int) -> float:
    """Silverman's rule, as a part of the covariance of so many particles in so many dimensions."""
    return min(1.0, (4 / (effective * (width + 2))) ** (2 / (width + 4)))


@inlined
def _bandwidth_from_noise(
    weights: Floats,
    centres: Floats,
    first: int,
    last: int,
    mean: Floats,
    total: float,
    noise: Floats,
    enough: float,
) -> float:
    """The h^2 that process noise already gives a cloud: the largest ratio of a column's noise to its spread.

    It is 0 if any column has no noise. The search stops at a ratio that is `enough`.
    """
    width = len(centres)
    for a in range(width):
        if noise[a, a] == 0:
            return 0.0
    largest = 0.0
    for a in range(width - 1, -1, -1):  # noise usually enters the last columns, which ends this early
        if largest < enough:
            spread = co_moment(weights, centres, first, last, mean, a, a)
            largest = max(largest, noise[a, a] * total / spread)
    return largest


@kernel
def _regularise(
    weights: Floats, centres: Matrix, clouds: Ints, covariances: Matrices, noises: Matrices, strength: float
) -> None:
    """Where process noise is too small to keep a cloud's particles apart, trade spread for a kernel.

    x <- m + sqrt(1 - h^2) (x - m) and Q <- Q + h^2 P keep the cloud's mean m and covariance P + Q. h is
    Silverman's bandwidth, less what the noise already gives, so it vanishes as particles grow.
    """
    width = len(centres)
    mean = np.empty(width)
    for cloud in range(len(clouds) - 1):
        first = clouds[cloud]
        last = clouds[cloud + 1]
        transition = cloud % len(noises)
        if last - first < 2:
            continue
        total, effective = weighted_mean(weights, centres, first, last, mean)
        if total == 0:
            continue
        h2 = min(1.0, strength**2 * squared_bandwidth(effective, width))
        h2 -= _bandwidth_from_noise(weights, centres, first, last, mean, total, noises[transition], h2)
        if h2 <= 0:
            continue
        for a in range(width):
            for b in range(a + 1):
                covariances[cloud, a, b] += h2 * co_moment(weights, centres, first, last, mean, a, b) / total
                covariances[cloud, b, a] = covariances[cloud, a, b]
        shrinkage = np.sqrt(1 - h2)
        for a in range(width):
            centre = mean[a]
            for i in span(first, last):
                centres[a, i] = centre + shrinkage * (centres[a, i] - centre)


@inlined
def _stride(propagated: Propagated, transition: int, first: int, last: int) -> int:
    """The parents for each source. Daughters that are much rarer than survivors need fewer sources."""
    if not propagated.is_daughter[transition]:
        return 1
    surviving = 0.0
    for other in range(len(propagated.is_daughter)):
        if not propagated.is_daughter[other]:
            surviving += sum_of(propagated.weights[other], first, last)
    if _WIDEST_STRIDE * sum_of(propagated.weights[transition], first, last) >= surviving:
        return 1
    return max(1, min(_WIDEST_STRIDE, (last - first) // _FEWEST_SOURCES))


@inlined
def _pick_by_weight(weights: Floats, first: int, last: int, uniform: float) -> tuple[int, float]:
    """One particle of a block to stand for all of it, and the block's weight."""
    mass = 0.0
    for i in span(first, last):
        mass += weights[i]
    pick = first
    left = mass * uniform
    while pick + 1 < last and left >= weights[pick]:
        left -= weights[pick]
        pick += 1
    return pick, mass


@subroutine
def _add_inherited_clouds(
    sources: Sources, propagated: Propagated, groups: Ints, strides: Ints, uniform: float
) -> None:
    """Fill in the first clouds: each group under each transition, with one source for every stride."""
    weights = sources.weights
    centres = sources.centres
    carried = propagated.weights
    states = propagated.states
    transitions, width, _ = states.shape
    for cloud in range(len(strides)):
        group, transition = divmod(cloud, transitions)
        first = groups[group]
        last = groups[group + 1]
        at = sources.clouds[cloud]
        stride = strides[cloud]
        size = (last - first + stride - 1) // stride
        if stride == 1:
            for i in upto(size):
                weights[np.uint64(at) + i] = carried[transition, np.uint64(first) + i]
            for a in upto(width):
                for i in upto(size):
                    centres[a, np.uint64(at) + i] = states[transition, a, np.uint64(first) + i]
        else:
            for k in range(size):
                block_end = min(last, first + (k + 1) * stride)
                own_uniform = (uniform + k * _GOLDEN) % 1
                pick, mass = _pick_by_weight(carried[transition], first + k * stride, block_end, own_uniform)
                weights[at + k] = mass
                for a in upto(width):
                    centres[a, at + k] = states[transition, a, pick]
        is_sampled = propagated.is_sampled[transition]
        for a in range(width):
            for b in range(width):
                sources.covariances[cloud, a, b] = 0.0 if is_sampled else propagated.noises[transition, a, b]
        sources.ancestors[cloud] = group
        sources.spawned[cloud] = propagated.is_daughter[transition]
        sources.clouds[cloud + 1] = at + size
        sources.families[group + 1] = at + size


@subroutine
def _add_birth_clouds(sources: Sources, births: BirthSamples) -> None:
    """Fill in the last clouds. Each birth is a family of its own."""
    birth_count, width, per_birth = births.centres.shape
    first_cloud = len(sources.covariances) - birth_count
    first_family = len(sources.families) - 1 - birth_count
    for birth in range(birth_count):
        cloud = first_cloud + birth
        at = sources.clouds[cloud]
        for i in range(per_birth):
            sources.weights[at + i] = births.weights[birth] / per_birth
            for a in range(width):
                sources.centres[a, at + i] = births.centres[birth, a, i]
        for a in range(width):
            for b in range(width):
                sources.covariances[cloud, a, b] = births.covariances[birth, a, b]
        sources.ancestors[cloud] = -1
        sources.clouds[cloud + 1] = at + per_birth
        sources.families[first_family + birth + 1] = at + per_birth


@kernel
def assemble_sources(
    propagated: Propagated, groups: Ints, births: BirthSamples, strength: float, uniform: float
) -> Sources:
    """The prediction, cloud by cloud: each group under each transition, and then each birth.

    `strength` is the regularisation's, and `uniform` is a random number for thinning.
    """
    transitions, width, _ = propagated.states.shape
    birth_clouds, _, per_birth = births.centres.shape
    inherited_clouds = (len(groups) - 1) * transitions
    cloud_count = inherited_clouds + birth_clouds

    total = birth_clouds * per_birth
    strides = np.empty(inherited_clouds, np.int64)
    for cloud in range(inherited_clouds):
        group, transition = divmod(cloud, transitions)
        strides[cloud] = _stride(propagated, transition, groups[group], groups[group + 1])
        total += (groups[group + 1] - groups[group] + strides[cloud] - 1) // strides[cloud]

    sources = Sources(
        weights=np.empty(total),
        centres=np.empty((width, total)),
        clouds=np.zeros(cloud_count + 1, np.int64),
        covariances=np.empty((cloud_count, width, width)),
        ancestors=np.empty(cloud_count, np.int64),
        spawned=np.zeros(cloud_count, np.bool_),
        families=np.zeros(len(groups) + birth_clouds, np.int64),
    )
    _add_inherited_clouds(sources, propagated, groups, strides, uniform)
    _add_birth_clouds(sources, births)
    if strength > 0:
        inherited = sources.clouds[: inherited_clouds + 1]
        _regularise(
            sources.weights, sources.centres, inherited, sources.covariances, propagated.noises, strength
        )
    return sources
