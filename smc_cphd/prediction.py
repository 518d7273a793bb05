"""From particles to the sources of the predicted intensity."""

import math

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.kernel import kernel, span
from smc_cphd.rows import co_moment, weighted_mean


@kernel
def _regularise(
    weights: Floats, centres: Floats, clouds: Ints, covariances: Floats, noises: Floats, strength: float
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
        h2 = min(1.0, strength**2 * (4 / (effective * (width + 2))) ** (2 / (width + 4)))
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
            kept, centre = math.sqrt(1 - h2), mean[a]
            for i in span(first, last):
                centres[a, i] = centre + kept * (centres[a, i] - centre)


@kernel
def assemble_sources(
    carried: Floats,
    moved: Floats,
    groups: Ints,
    noises: Floats,
    drawn: Bools,
    strength: float,
    birth_weights: Floats,
    birth_centres: Floats,
    birth_covariances: Floats,
) -> tuple[Floats, Floats, Ints, Floats, Ints, Bools, Ints]:
    """The fields of `Sources`.

    carried (moves, n) and moved (moves, d, n) are each particle's weight and mean under each move, whose
    noise (moves, d, d) is still to come unless it was `drawn`. birth_centres is (births, d, sources each).
    """
    moves, width, count = moved.shape
    births, _, each = birth_centres.shape
    inherited, total = (len(groups) - 1) * moves, count * moves + births * each
    weights, centres = np.empty(total), np.empty((width, total))
    clouds, covariances = (
        np.zeros(inherited + births + 1, np.int64),
        np.empty((inherited + births, width, width)),
    )
    ancestors, spawned = np.empty(inherited + births, np.int64), np.zeros(inherited + births, np.bool_)
    families = np.zeros(len(groups) + births, np.int64)
    for cloud in range(inherited):
        group, move = divmod(cloud, moves)
        at, first, size = (
            np.uint64(clouds[cloud]),
            np.uint64(groups[group]),
            groups[group + 1] - groups[group],
        )
        for i in span(0, size):
            weights[at + i] = carried[move, first + i]
        for a in range(width):
            for i in span(0, size):
                centres[a, at + i] = moved[move, a, first + i]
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
    return weights, centres, clouds, covariances, ancestors, spawned, families
