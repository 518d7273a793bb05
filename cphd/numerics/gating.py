"""Ellipsoidal gating: which sources could explain which detections, and with what likelihood.

A source is a predicted Gaussian component or particle. Its gate is no fixed number of standard deviations:
it ends where the weight times the likelihood falls below a floor. A spatial index finds the detections in a
box around each gate, and only those get the exact Mahalanobis test. One sparse routine serves every backend.

Sources come in patches. Those of one patch lie close together and share an innovation covariance S, so they
share one box and one Cholesky factor L, with L L' = S. A Gaussian component is a patch by itself.
"""

import math
from typing import NamedTuple

import numpy as np

from cphd.errors import ImpossibleScanError
from cphd.numerics.angles import wrapped
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.boxes import members_of, points_in_boxes
from cphd.numerics.kernel import inlined, kernel, span, subroutine, upto
from cphd.numerics.triangular import factorise, new_factor

NEWBORN = -1  # the source of a pair that is explained by uniform birth
_VAGUE = 2500.0  # sensor cells, 50 each way in a plane: a source that covers more is vague


class Pairs(NamedTuple):
    """Detection z is explained by sources[starts[z] : starts[z + 1]], in shares that sum to 1."""

    starts: Ints  # (detections + 1,)
    sources: Ints  # (pairs,)
    shares: Floats  # (pairs,)
    log_explained: Floats  # (detections,), the log of the total mass


def detections_of(pairs: Pairs) -> Ints:
    """(pairs,): the detection of each pair."""
    return np.arange(len(pairs.log_explained)).repeat(pairs.starts[1:] - pairs.starts[:-1])


class _Gates(NamedTuple):
    """The gate of each patch, and its sources in coordinates in which S is the identity."""

    whitening: Matrices  # (patches, m, m): 1 / L[a, a] on the diagonal, and L[a, b] / L[a, a] below it
    log_norms: Floats  # (patches,), the log of the Gaussian's normalising constant
    thresholds: Floats  # (patches,), the squared Mahalanobis distance past which no pair counts
    box_centres: Matrix  # (patches, m)
    box_radii: Matrix  # (patches, m), negative if no pair can count
    whitened: Matrix  # (m, sources): L^-1 (the source's expected detection - that of its patch's first)
    log_weights: Floats  # (sources,)
    singular: bool  # whether any patch with weight has a singular S


@kernel
def vagueness(innovations: Matrices, sensor_volume: float) -> Floats:
    """Measure how far each patch's predicted detection is spread beyond the limit of a sharp one.

    A detection of a vague source is light only because it could have been anywhere. It is as sharp as any
    other, and the next ones can confirm it, so it must not be pruned by its weight or blurred with others.

    Parameters
    ----------
    innovations
        The innovation covariances, (patches, m, m).
    sensor_volume
        The square root of the determinant of the sensor's noise covariance.

    Returns
    -------
    Floats
        How many times too vague each patch is, or 1; and last another 1, for the index -1.
    """
    excess = np.ones(len(innovations) + 1)
    factor = new_factor(innovations.shape[1])
    limit = _VAGUE * sensor_volume
    for patch in range(len(innovations)):
        volume = factorise(innovations, patch, factor)
        if volume > limit > 0:
            excess[patch] = volume / limit
    return excess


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
    """Find the pairs whose mass, weights[i] N(points[z]; expected[:, i], S), is above a floor.

    Parameters
    ----------
    expected
        The detection that each source predicts, (m, sources).
    weights
        The weight of each source, times its probability of detection.
    patches
        Patch p has the sources from patches[p] to patches[p + 1].
    innovations
        The innovation covariance S of each patch, (patches, m, m).
    points
        The detections, (detections, m).
    periods
        For each of the m columns, its period if it is an angle, or else 0.
    log_newborn
        The log mass of uniform birth at each detection, or an empty array.
    log_floor
        The log of the mass that a pair must exceed.
    tails
        Infinity for a Gaussian. A finite number replaces its decay by that of a Student's t with so many
        degrees of freedom.

    Returns
    -------
    Pairs
        Each detection's sources in ascending order, and then `NEWBORN` if uniform birth could explain it.

    Raises
    ------
    ImpossibleScanError
        If there are detections, and a patch with weight has a singular S.
    """
    count, size = points.shape
    gates = _gates(expected, weights, patches, innovations, log_floor, tails)
    if count and gates.singular:
        raise ImpossibleScanError(
            "a target's predicted detection has no spread in some direction, so detections have no "
            "likelihood; give the sensor or the motion some noise"
        )
    box_starts, boxed = points_in_boxes(gates.box_centres, gates.box_radii, points, periods)
    near_starts, near_patches = _patches_by_detection(box_starts, boxed, count)

    most_pairs = count  # one for each newborn
    largest_patch = 1
    for patch in range(len(innovations)):
        length = patches[patch + 1] - patches[patch]
        most_pairs += length * (box_starts[patch + 1] - box_starts[patch])
        largest_patch = max(largest_patch, length)
    starts = np.zeros(count + 1, np.int64)
    sources = np.empty(most_pairs + 1, np.int64)
    shares = np.empty(most_pairs + 1)  # log masses, until they are normalised
    log_explained = np.empty(count)

    residual = np.empty(size)  # L^-1 (the detection - the expected one of the patch's first source)
    distances = np.empty(largest_patch)  # squared, from the detection to each source of the patch
    found = 0
    for z in range(count):
        for k in range(near_starts[z], near_starts[z + 1]):
            patch = near_patches[k]
            first = patches[patch]
            length = patches[patch + 1] - first
            for a in range(size):  # forward substitution
                value = wrapped(points[z, a] - expected[a, first], periods[a]) * gates.whitening[patch, a, a]
                for b in range(a):
                    value -= gates.whitening[patch, a, b] * residual[b]
                residual[a] = value
                for i in upto(length):
                    step = value - gates.whitened[a, np.uint64(first) + i]
                    distances[i] = step * step + (distances[i] if a else 0.0)
            if tails < np.inf:
                _to_student_exponents(distances, length, gates.thresholds[patch], tails, size)
            for i in range(length):
                log_mass = gates.log_weights[np.uint64(first + i)] + gates.log_norms[patch] - distances[i] / 2
                # Always written, and kept only if above the floor: a branch would often be mispredicted.
                sources[np.uint64(found)] = first + i
                shares[np.uint64(found)] = log_mass
                found += log_mass > log_floor
        if len(log_newborn) and log_newborn[z] > -np.inf:
            sources[found] = NEWBORN
            shares[found] = log_newborn[z]
            found += 1
        starts[z + 1] = found
        log_explained[z] = _normalise(shares, starts[z], found)
    return Pairs(starts, sources[:found], shares[:found], log_explained)


@kernel
def _gates(
    expected: Matrix, weights: Floats, patches: Ints, innovations: Matrices, log_floor: float, tails: float
) -> _Gates:
    """Size each patch's gate by its heaviest source, and put a box around the gates of all its sources."""
    count = len(innovations)
    size = len(expected)
    whitening = np.zeros((count, size, size))
    log_norms = np.empty(count)
    thresholds = np.empty(count)
    centres = np.zeros((count, size))
    radii = np.empty((count, size))
    whitened = np.zeros((size, len(weights)))
    log_weights = np.empty(len(weights))
    factor = new_factor(size)
    singular = False
    for patch in range(count):
        first = patches[patch]
        last = patches[patch + 1]
        log_heaviest = _write_logs(weights, first, last, log_weights)
        determinant = factorise(innovations, patch, factor)
        if not determinant > 0 and log_heaviest != -np.inf:
            singular = True
        log_norms[patch] = -np.log(determinant) - size / 2 * np.log(2 * math.pi)
        threshold = _threshold(log_heaviest + log_norms[patch] - log_floor, tails, size)
        thresholds[patch] = threshold
        if not (threshold > 0 and determinant > 0):
            for a in range(size):
                radii[patch, a] = -1.0
            continue

        for a in range(size):  # forward substitution, one row of L at a time
            inverse_diagonal = factor[size, a]
            whitening[patch, a, a] = inverse_diagonal
            origin = expected[a, first]
            low = np.inf
            high = -np.inf
            for i in span(first, last):
                low = min(low, expected[a, i])
                high = max(high, expected[a, i])
                whitened[a, i] = (expected[a, i] - origin) * inverse_diagonal
            for b in range(a):
                coupling = factor[a, b] * inverse_diagonal
                whitening[patch, a, b] = coupling
                for i in span(first, last):
                    whitened[a, i] -= coupling * whitened[b, i]
            centres[patch, a] = (low + high) / 2
            radii[patch, a] = (high - low) / 2 + np.sqrt(threshold * innovations[patch, a, a])
    return _Gates(whitening, log_norms, thresholds, centres, radii, whitened, log_weights, singular)


@inlined
def _write_logs(weights: Floats, first: int, last: int, log_weights: Floats) -> float:
    """Write the logs of a range of weights, and return the largest."""
    largest = -np.inf
    i = first
    while i < last:
        weight = weights[i]
        log_weight = np.log(weight)
        largest = max(largest, log_weight)
        log_weights[i] = log_weight
        i += 1
        while i < last and weights[np.uint64(i)] == weight:  # resampled neighbours share a weight
            log_weights[np.uint64(i)] = log_weight
            i += 1
    return largest


@inlined
def _threshold(log_headroom: float, tails: float, size: int) -> float:
    """The squared distance at which a mass falls to the floor, from a peak that is so far above it."""
    if tails == np.inf:
        return 2 * log_headroom
    return tails * np.expm1(2 * log_headroom / (tails + size))


@inlined
def _to_student_exponents(distances: Floats, length: int, threshold: float, tails: float, size: int) -> None:
    """Replace each squared distance d by (v + m) log(1 + d / v), for v degrees of freedom in m dimensions."""
    for i in upto(length):
        within = distances[i] <= threshold  # logarithms are slow, and most of a wide patch is out of reach
        distances[i] = (tails + size) * np.log(1 + distances[i] / tails) if within else np.inf


@inlined
def _normalise(values: Floats, first: int, last: int) -> float:
    """Turn a range of log masses into shares that sum to 1, and return the log of their total mass."""
    if last == first:
        return -np.inf
    largest = -np.inf
    for k in span(first, last):
        largest = max(largest, values[k])
    total = 0.0
    for k in span(first, last):
        values[k] = np.exp(values[k] - largest)
        total += values[k]
    for k in span(first, last):
        values[k] *= 1 / total
    return largest + np.log(total)


@subroutine
def _patches_by_detection(box_starts: Ints, boxed: Ints, count: int) -> tuple[Ints, Ints]:
    """From the detections in each patch's box: detection z is in those of near[starts[z] : starts[z + 1]]."""
    patch_of_entry = np.empty(len(boxed), np.int64)
    for patch in range(len(box_starts) - 1):
        for entry in span(box_starts[patch], box_starts[patch + 1]):
            patch_of_entry[entry] = patch
    starts, near = members_of(boxed, count)
    for k in upto(len(near)):
        near[k] = patch_of_entry[near[k]]
    return starts, near
