"""Drawing each particle's noise, steered by the detection that it is to explain."""

import numpy as np

from cphd.numerics.angles import wrapped
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import kernel, span, upto
from cphd.numerics.triangular import factorise, new_factor, whiten
from smc_cphd.records import Draw, Linearisation
from smc_cphd.rows import add_row, run_end

_LARGEST_EXPONENT = 50.0  # beyond it the unsteered part is nothing, and the rest must not overflow


@kernel
def dealt(pool: Floats, rows: int, count: int) -> Floats:
    """Standard normal vectors (rows, count) from a pool of count + rows numbers: drawing them is costly.

    Each row reads the pool from a different place, so a particle's own entries are independent, which is all
    that unbiased weights need. Neighbours get opposite vectors: they often share a source, so errors cancel.
    """
    normals = np.empty((rows, count))
    for row in range(rows):
        at = row * len(pool) // rows
        for i in range(0, count, 2):
            normals[row, np.uint64(min(i + 1, count - 1))], normals[row, np.uint64(i)] = -pool[at], pool[at]
            at = at + 1 if at + 1 < len(pool) else 0
    return normals


@kernel
def scatter(centres: Matrix, covariances: Matrices, sources: Ints, clouds: Ints, normals: Matrix) -> Floats:
    """States (d, n) drawn about these sources: centre + L normal, with L L' the cloud's covariance.

    L has a zero column for each direction without noise, so no density or inverse is needed. Particles
    whose source is negative are left at zero.
    """
    width, count = len(centres), len(sources)
    states, factor = np.zeros((width, count)), new_factor(width)
    first = 0
    while first < count:
        last, cloud = run_end(clouds, first, count), clouds[first]
        if cloud >= 0:
            factorise(covariances, cloud, factor)
            for a in range(width):
                for i in span(first, last):
                    states[a, i] = centres[a, np.uint64(sources[i])]
                for b in range(a + 1):
                    add_row(states, a, normals, b, first, last, factor[a, b])
        first = last
    return states


@kernel
def steer(
    states: Matrix,
    centres: Matrix,
    linear: Linearisation,
    points: Matrix,
    periods: Floats,
    draw: Draw,
    patches: Ints,
    errors: Matrix,
    steered: Floats,
) -> None:
    """Turn draws from the prior into draws from the posterior of the linearised sensor, in place.

    x <- x + C' S^-1 (z - expected - J (x - centre) - error), with error ~ N(0, R): conditioning by a
    perturbed observation. Each particle's patch indexes J, S and C. `steered` (n,) is 1, or 0 to leave a
    particle as it is; if empty, all are steered. `errors` (m, n) is overwritten.
    """
    expected, jacobians, innovations, crosses = linear
    groups, detections, sources = draw.groups, draw.detections, draw.sources
    size, width = crosses.shape[1:]
    factor, gain = new_factor(size), np.empty((size, width))
    for group in range(len(detections)):
        first, z = groups[group], detections[group]
        while z >= 0 and first < groups[group + 1]:
            last, patch = run_end(patches, first, groups[group + 1]), patches[first]
            if patch >= 0:
                factorise(innovations, patch, factor)
                own = min(patch, len(jacobians) - 1)
                for c in range(size):
                    point, period = points[z, c], periods[c]
                    for i in span(first, last):
                        errors[c, i] = (
                            wrapped(point - expected[c, np.uint64(sources[i])], period) - errors[c, i]
                        )
                    for a in range(width):
                        slope = jacobians[own, c, a]
                        if slope != 0:
                            for i in span(first, last):
                                errors[c, i] -= slope * (states[a, i] - centres[a, np.uint64(sources[i])])
                for c in range(size):  # forward substitution of the residuals and of C, by L with L L' = S
                    inverse = factor[size, c]
                    for b in range(c):
                        add_row(errors, c, errors, b, first, last, -factor[c, b])
                    for i in span(first, last):
                        errors[c, i] *= inverse * steered[i] if len(steered) else inverse
                    for a in range(width):
                        gain[c, a] = crosses[patch, c, a]
                        for b in range(c):
                            gain[c, a] -= factor[c, b] * gain[b, a]
                        gain[c, a] *= inverse
                        add_row(states, a, errors, c, first, last, gain[c, a])
            first = last


@kernel
def log_proposals(
    states: Matrix,
    centres: Matrix,
    linear: Linearisation,
    patches: Ints,
    points: Matrix,
    periods: Floats,
    noise: Matrix,
    draw: Draw,
    masses: Floats,
    unsteered: float,
) -> Floats:
    """log(proposal(x) / prior(x)) for each particle that explains a detection; void for the others.

    Its source, of this mass, was chosen with chance s, and then the proposal is prior(x) times
    u + (1 - u) l(z | x) / A: for the unsteered part u, the linearised likelihood l and its integral A.
    So the prior cancels, and need not have a density.
    """
    (expected, jacobians, innovations, _), size = linear, len(noise)
    result, gap, error = np.zeros(states.shape[1]), np.empty(size), np.empty(size)
    of_noise, of_patch = new_factor(size), new_factor(size)
    noise_volume, odds, latest = factorise(noise.reshape((1, size, size)), 0, of_noise), 0.0, -1
    groups, sources, shares, mass, log_mass = draw.groups, draw.sources, draw.shares, 1.0, 0.0
    for group, z in enumerate(draw.detections):
        for i in span(groups[group], groups[group + 1] if z >= 0 else 0):
            source, patch = np.uint64(sources[i]), patches[i]
            if patch < 0:
                continue
            if patch != latest:
                odds, latest = (1 - unsteered) * factorise(innovations, patch, of_patch) / noise_volume, patch
            own = np.uint64(min(patch, len(jacobians) - 1))
            for c in upto(size):
                gap[c] = value = wrapped(points[z, c] - expected[c, source], periods[c])
                for a in upto(len(states)):
                    value -= jacobians[own, c, a] * (states[a, i] - centres[a, source])
                error[c] = value
            exponent = (whiten(of_patch, gap) - whiten(of_noise, error)) / 2
            taken = max(exponent - _LARGEST_EXPONENT, 0.0)
            mixed = unsteered + odds * np.exp(exponent - taken)
            if masses[source] != mass:  # neighbours share a weight, and so a logarithm
                mass, log_mass = masses[source], np.log(masses[source])
            result[i] = taken + np.log(mixed * shares[i]) - log_mass
    return result
