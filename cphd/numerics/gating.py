"""Which sources could explain which detections, and how well: one sparse routine for every backend."""

import math
from typing import NamedTuple

import numpy as np

from cphd.errors import ImpossibleScanError
from cphd.numerics.angles import wrapped
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.boxes import points_in_boxes
from cphd.numerics.kernel import kernel, span, upto
from cphd.numerics.triangular import factorise, new_factor

NEWBORN = -1  # the source of a pair that is explained by uniform birth
_VAGUE = 2500.0  # sensor cells, 50 each way in a plane: a source that covers more is vague


class Pairs(NamedTuple):
    """Detection z is explained by sources[starts[z] : starts[z + 1]], in shares that sum to 1."""

    starts: Ints  # (detections + 1,)
    sources: Ints  # (pairs,)
    shares: Floats  # (pairs,)
    log_explained: Floats  # (detections,), the log of the total mass


@kernel
def vagueness(innovations: Matrices, sensor_volume: float) -> Floats:
    """How many times too vague each patch is, or 1; and last another 1, for the index -1.

    A detection of a vague source is light only because it could have been anywhere. It is as sharp as any
    other, and the next ones can confirm it, so it must not be pruned by its weight or blurred with others.
    """
    factors, factor = np.ones(len(innovations) + 1), new_factor(innovations.shape[1])
    for i in range(len(innovations)):
        volume = factorise(innovations, i, factor)
        if volume > _VAGUE * sensor_volume > 0:
            factors[i] = volume / (_VAGUE * sensor_volume)
    return factors


@kernel
def _reach(
    expected: Matrix, weights: Floats, patches: Ints, innovations: Matrices, log_floor: float, tails: float
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats, bool]:
    """Per patch: its whitening, its log normaliser, and the distance and box past which no pair counts."""
    count, size = len(innovations), len(expected)
    factors, log_norms, gates = np.zeros((count, size, size)), np.empty(count), np.empty(count)
    centres, radii = np.zeros((count, size)), np.empty((count, size))
    whitened, log_weights = np.zeros((size, len(weights))), np.empty(len(weights))
    factor, regular = new_factor(size), True
    for patch in range(count):
        first, last, heaviest = patches[patch], patches[patch + 1], -np.inf
        i = first
        while i < last:  # resampled neighbours share a weight, and so a logarithm
            weight, log_weight = weights[i], np.log(weights[i])
            heaviest = max(heaviest, log_weight)
            log_weights[i] = log_weight
            i += 1
            while i < last and weights[np.uint64(i)] == weight:
                log_weights[np.uint64(i)] = log_weight
                i += 1
        determinant = factorise(innovations, patch, factor)
        regular &= determinant > 0 or heaviest == -np.inf
        log_norms[patch] = -np.log(determinant) - size / 2 * np.log(2 * math.pi)
        headroom = heaviest + log_norms[patch] - log_floor
        # The squared distance at which the heaviest source's mass falls to the floor.
        gate = 2 * headroom if tails == np.inf else tails * np.expm1(2 * headroom / (tails + size))
        gates[patch] = gate
        for a in range(size):
            radii[patch, a] = -1.0
            if not (gate > 0 and determinant > 0):
                continue
            low, high, origin = np.inf, -np.inf, expected[a, first]
            for i in span(first, last):
                low, high = min(low, expected[a, i]), max(high, expected[a, i])
                whitened[a, i] = (expected[a, i] - origin) * factor[size, a]
            for b in range(a):
                coupling = factor[a, b] * factor[size, a]
                for i in span(first, last):
                    whitened[a, i] -= coupling * whitened[b, i]
                factors[patch, a, b] = coupling
            factors[patch, a, a] = factor[size, a]
            centres[patch, a] = (low + high) / 2
            radii[patch, a] = (high - low) / 2 + np.sqrt(gate * innovations[patch, a, a])
    return factors, log_norms, gates, centres, radii, whitened, log_weights, regular


@kernel
def gate(
    expected: Matrix,
    weights: Floats,
    patches: Ints,
    innovations: Matrices,
    points: Matrix,
    periods: Floats,
    log_newborn: Floats,
    log_floor: float,
    tails: float,
) -> Pairs:
    """The pairs whose mass, weights[i] N(points[z]; expected[:, i], S), is above exp(log_floor).

    expected (m, n) and weights (n,) describe the sources. Those from patches[p] to patches[p + 1] lie close
    together and share S = innovations[p]. log_newborn is (detections,), or empty. Finite `tails` replaces
    the Gaussian's decay by that of a Student's t with so many degrees of freedom.
    """
    count, size = points.shape
    factors, log_norms, gates, centres, radii, whitened, log_weights, regular = _reach(
        expected, weights, patches, innovations, log_floor, tails
    )
    box_starts, members = points_in_boxes(centres, radii, points, periods)

    # Turn "detections near each patch" into "patches near each detection".
    near_starts, most, widest = np.zeros(count + 2, np.int64), count, 1
    for patch in range(len(innovations)):
        widest = max(widest, patches[patch + 1] - patches[patch])
        for k in range(box_starts[patch], box_starts[patch + 1]):
            near_starts[members[k] + 2] += 1
            most += patches[patch + 1] - patches[patch]
    for z in range(count):
        near_starts[z + 2] += near_starts[z + 1]
    near = np.empty(len(members), np.int64)
    for patch in range(len(innovations)):
        for k in range(box_starts[patch], box_starts[patch + 1]):
            near[near_starts[members[k] + 1]] = patch
            near_starts[members[k] + 1] += 1

    starts, log_explained = np.zeros(count + 1, np.int64), np.empty(count)
    sources, shares = np.empty(most + 1, np.int64), np.empty(most + 1)
    residual, distances = np.empty(size), np.empty(widest)
    found = 0
    for z in range(count):
        for k in range(near_starts[z], near_starts[z + 1]):
            patch = near[k]
            first, length = patches[patch], patches[patch + 1] - patches[patch]
            for a in range(size):
                value = wrapped(points[z, a] - expected[a, first], periods[a]) * factors[patch, a, a]
                for b in range(a):
                    value -= factors[patch, a, b] * residual[b]
                residual[a] = value
                for i in upto(length):
                    step = value - whitened[a, np.uint64(first) + i]
                    distances[i] = step * step + (distances[i] if a else 0.0)
            if tails < np.inf:
                for i in upto(length):  # logarithms are slow, and most of a wide patch is out of reach
                    within = distances[i] <= gates[patch]
                    distances[i] = (tails + size) * np.log(1 + distances[i] / tails) if within else np.inf
            for i in range(length):
                log_mass = log_weights[np.uint64(first + i)] + log_norms[patch] - distances[i] / 2
                sources[np.uint64(found)], shares[np.uint64(found)] = first + i, log_mass
                found += log_mass > log_floor
        if len(log_newborn) and log_newborn[z] > -np.inf:
            sources[found], shares[found] = NEWBORN, log_newborn[z]
            found += 1
        starts[z + 1], log_explained[z] = found, -np.inf
        if found > starts[z]:
            peak, total = -np.inf, 0.0
            for k in span(starts[z], found):
                peak = max(peak, shares[k])
            for k in span(starts[z], found):
                shares[k] = np.exp(shares[k] - peak)
                total += shares[k]
            for k in span(starts[z], found):
                shares[k] *= 1 / total
            log_explained[z] = peak + np.log(total)
    if count and not regular:
        raise ImpossibleScanError(
            "a target's predicted detection has no spread in some direction, so detections have no "
            "likelihood; give the sensor or the motion some noise"
        )
    return Pairs(starts, sources[:found], shares[:found], log_explained)
