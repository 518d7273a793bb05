"""From particles to the sources of the predicted intensity."""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import inlined, kernel, span, upto
from smc_cphd.records import BirthSamples, Sources
from smc_cphd.vectorised import co_moment, sum_of, weighted_mean

_GOLDEN = 0.6180339887498949  # steps of this size spread one uniform number evenly over many blocks
_WIDEST_STRIDE, _FEWEST_SOURCES = 4, 16  # thinning daughters' sources further would coarsen their cloud


@kernel
def squared_bandwidth(effective: float, width: int) -> float:
    """Silverman's rule, as a part of the covariance of so many particles in so many dimensions."""
    return min(1.0, (4 / (effective * (width + 2))) ** (2 / (width + 4)))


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
        first, last, move = clouds[cloud], clouds[cloud + 1], cloud % len(noises)
        if last - first < 2:
            continue
        total, effective = weighted_mean(weights, centres, first, last, mean)
        if total == 0:
            continue
        h2 = min(1.0, strength**2 * squared_bandwidth(effective, width))
        given, noiseless = 0.0, False
        for a in range(width):
            noiseless |= noises[move, a, a] == 0
        for a in range(width - 1, -1, -1):  # noise usually enters the last columns, which ends this early
            if given < h2 and not noiseless:
                given = max(
                    given, noises[move, a, a] * total / co_moment(weights, centres, first, last, mean, a, a)
                )
        h2 -= given
        if h2 <= 0:
            continue
        for a in range(width):
            for b in range(a + 1):
                covariances[cloud, a, b] += h2 * co_moment(weights, centres, first, last, mean, a, b) / total
                covariances[cloud, b, a] = covariances[cloud, a, b]
        for a in range(width):
            kept, centre = np.sqrt(1 - h2), mean[a]
            for i in span(first, last):
                centres[a, i] = centre + kept * (centres[a, i] - centre)


@inlined
def _stride(carried: Floats, move: int, first: int, last: int) -> int:
    """Daughters that are much rarer than survivors need fewer sources: one for several parents."""
    rare = move > 0 and _WIDEST_STRIDE * sum_of(carried[move], first, last) < sum_of(carried[0], first, last)
    return max(1, min(_WIDEST_STRIDE, (last - first) // _FEWEST_SOURCES)) if rare else 1


@kernel
def assemble_sources(
    carried: Matrix,
    moved: Matrices,
    groups: Ints,
    noises: Matrices,
    drawn: Bools,
    strength: float,
    uniform: float,
    born: BirthSamples,
) -> Sources:
    """The prediction, cloud by cloud.

    carried (moves, n) and moved (moves, d, n) are each particle's weight and mean under each move, whose
    noise (moves, d, d) is still to come unless it was `drawn`.
    """
    (moves, width, _), (birth_weights, birth_centres, birth_covariances) = moved.shape, born
    births, _, each = birth_centres.shape
    inherited, total = (len(groups) - 1) * moves, births * each
    for cloud in range(inherited):
        group, move = divmod(cloud, moves)
        stride = _stride(carried, move, groups[group], groups[group + 1])
        total += (groups[group + 1] - groups[group] + stride - 1) // stride
    weights, centres = np.empty(total), np.empty((width, total))
    clouds, covariances = (
        np.zeros(inherited + births + 1, np.int64),
        np.empty((inherited + births, width, width)),
    )
    ancestors, spawned = np.empty(inherited + births, np.int64), np.zeros(inherited + births, np.bool_)
    families = np.zeros(len(groups) + births, np.int64)
    for cloud in range(inherited):
        group, move = divmod(cloud, moves)
        first, last, at = groups[group], groups[group + 1], clouds[cloud]
        stride = _stride(carried, move, first, last)
        size = (last - first + stride - 1) // stride
        if stride == 1:
            for i in upto(size):
                weights[np.uint64(at) + i] = carried[move, np.uint64(first) + i]
            for a in upto(width):
                for i in upto(size):
                    centres[a, np.uint64(at) + i] = moved[move, a, np.uint64(first) + i]
        for k in range(size if stride > 1 else 0):
            # One particle of each block, picked by weight, stands for the block.
            pick, end, mass = first + k * stride, min(last, first + (k + 1) * stride), 0.0
            for i in span(pick, end):
                mass += carried[move, i]
            point = mass * ((uniform + k * _GOLDEN) % 1)
            while pick + 1 < end and point >= carried[move, pick]:
                point -= carried[move, pick]
                pick += 1
            weights[at + k] = mass
            for a in upto(width):
                centres[a, at + k] = moved[move, a, pick]
        for a in range(width):
            for b in range(width):
                covariances[cloud, a, b] = 0.0 if drawn[move] else noises[move, a, b]
        ancestors[cloud], spawned[cloud] = group, move > 0
        clouds[cloud + 1] = families[group + 1] = clouds[cloud] + size
    for birth in range(births):
        cloud = inherited + birth
        for i in range(each):
            weights[clouds[cloud] + i] = birth_weights[birth] / each
            for a in range(width):
                centres[a, clouds[cloud] + i] = birth_centres[birth, a, i]
        for a in range(width):
            for b in range(width):
                covariances[cloud, a, b] = birth_covariances[birth, a, b]
        ancestors[cloud] = -1
        clouds[cloud + 1] = families[len(groups) + birth] = clouds[cloud] + each
    if strength > 0:
        _regularise(weights, centres, clouds[: inherited + 1], covariances, noises, strength)
    return Sources(weights, centres, clouds, covariances, ancestors, spawned, families)
