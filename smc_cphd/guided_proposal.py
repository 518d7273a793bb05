"""The guided proposal: drawing each particle's noise given the detection that it is to explain.

A particle is drawn from its source's Gaussian prior, and then moved by a Kalman update with a perturbed
observation, as in the ensemble Kalman filter. For a linear sensor that is a draw from the locally optimal
proposal. Otherwise the sensor is linearised, some particles are left unguided as a defensive mixture, and
`log_proposal_ratios` gives what the importance weights need. This is the setting `proposal = "steered"`.
"""

import numpy as np

from cphd.numerics.angles import wrapped
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import ONE, inlined, kernel, span, upto
from cphd.numerics.triangular import factorise, new_factor, whiten
from smc_cphd.records import Draw, Linearisation
from smc_cphd.vectorised import add_row, run_end

_LARGEST_EXPONENT = 50.0  # beyond it the unguided part is nothing, and the rest must not overflow


@kernel
def antithetic_normals(pool: Floats, rows: int, count: int) -> Floats:
    """Make standard normal vectors from a small pool of numbers, since drawing them is costly.

    Each row reads the pool from a different place, so a particle's own entries are independent, which is all
    that unbiased weights need. Neighbours get opposite vectors: they often share a source, so errors cancel.

    Parameters
    ----------
    pool
        Independent standard normal numbers, (count // 2 + rows,).
    rows
        The length of each vector.
    count
        The number of vectors.

    Returns
    -------
    Floats
        The vectors as columns, (rows, count).
    """
    normals = np.empty((rows, count))
    ring = np.concatenate((pool, pool))
    for row in range(rows):
        values = ring[row * len(pool) // rows :]
        for pair in upto(count // 2):
            normals[row, pair + pair] = values[pair]
            normals[row, pair + pair + ONE] = -values[pair]
        if count % 2:
            normals[row, count - 1] = values[count // 2]
    return normals


@kernel
def draw_from_prior(
    centres: Matrix, covariances: Matrices, sources: Ints, clouds: Ints, normals: Matrix
) -> Floats:
    """Draw x = centre + L normal about each particle's source, with L L' the covariance of its cloud.

    L has a zero column for each direction without noise, so no density or inverse is needed.

    Parameters
    ----------
    centres
        The sources' means, (d, sources).
    covariances
        The clouds' covariances, (clouds, d, d).
    sources, clouds
        The source and the cloud of each particle. Where they are negative, the state is left at zero.
    normals
        Standard normal numbers, of at least d rows and with a column for each particle.

    Returns
    -------
    Floats
        The states, (d, n).
    """
    width = len(centres)
    count = len(sources)
    states = np.zeros((width, count))
    factor = new_factor(width)
    first = 0
    while first < count:
        cloud = clouds[first]
        last = run_end(clouds, first, count)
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
def guide(
    states: Matrix,
    centres: Matrix,
    linear: Linearisation,
    points: Matrix,
    periods: Floats,
    draw: Draw,
    patches: Ints,
    errors: Matrix,
    guided: Floats,
) -> None:
    """Turn draws from the prior into draws from the posterior of the linearised sensor, in place.

    With the Jacobian J, the innovation covariance S and the cross-covariance C of the particle's patch::

        x <- x + C' S^-1 (z - expected - J (x - centre) - error)

    Parameters
    ----------
    states
        The draws from the prior, (d, n). Those of groups with a detection are moved.
    centres
        The sources' means, (d, sources).
    linear
        The sensor's linearisation.
    points
        The detections, (detections, m).
    periods
        For each of the m columns, its period if it is an angle, or else 0.
    draw
        The particles' groups and sources.
    patches
        The patch of each particle in `linear`, or a negative number for a uniform birth.
    errors
        Draws of the sensor's noise, (m, n). They are overwritten.
    guided
        For each particle, 1, or 0 to leave it as it is. If it is empty, all are guided.
    """
    _, size, width = linear.crosses.shape
    factor = new_factor(size)
    gain = np.empty((size, width))
    residuals = errors  # each error is replaced by the residual that it perturbs
    for group, z in enumerate(draw.detections):
        if z < 0:
            continue
        first = draw.groups[group]
        while first < draw.groups[group + 1]:  # one run of particles with the same patch at a time
            patch = patches[first]
            last = run_end(patches, first, draw.groups[group + 1])
            if patch >= 0:
                # residual = z - expected - error - J (x - centre)
                jacobian = _jacobian_of(linear, patch)
                for c in range(size):
                    point = points[z, c]
                    period = periods[c]
                    for i in span(first, last):
                        innovation = wrapped(point - linear.expected[c, np.uint64(draw.sources[i])], period)
                        residuals[c, i] = innovation - errors[c, i]
                    for a in range(width):
                        slope = linear.jacobians[jacobian, c, a]
                        if slope != 0:
                            for i in span(first, last):
                                noise = states[a, i] - centres[a, np.uint64(draw.sources[i])]
                                residuals[c, i] -= slope * noise

                # x += (L^-1 C)' (L^-1 residual), with L L' = S, by forward substitution of both
                factorise(linear.innovations, patch, factor)
                for c in range(size):
                    inverse_diagonal = factor[size, c]
                    for b in range(c):
                        add_row(residuals, c, residuals, b, first, last, -factor[c, b])
                    for i in span(first, last):
                        residuals[c, i] *= inverse_diagonal * guided[i] if len(guided) else inverse_diagonal
                    for a in range(width):
                        gain[c, a] = linear.crosses[patch, c, a]
                        for b in range(c):
                            gain[c, a] -= factor[c, b] * gain[b, a]
                        gain[c, a] *= inverse_diagonal
                        add_row(states, a, residuals, c, first, last, gain[c, a])
            first = last


@inlined
def _jacobian_of(linear: Linearisation, patch: int) -> int:
    """The index of a patch's Jacobian. A linear sensor has just one."""
    return min(patch, len(linear.jacobians) - 1)


@kernel
def log_proposal_ratios(
    states: Matrix,
    centres: Matrix,
    linear: Linearisation,
    patches: Ints,
    points: Matrix,
    periods: Floats,
    draw: Draw,
    masses: Floats,
    unguided: float,
) -> Floats:
    """Find log(proposal(x) / prior(x)) for each particle that explains a detection.

    Its source, of mass w, was chosen with probability s. With the unguided fraction u, the linearised
    likelihood l, and its integral A = N(z; expected, S) over the source's Gaussian::

        proposal(x) / prior(x) = (s / w) (u + (1 - u) l(z | x) / A)

    So the source's Gaussian cancels, and need not have a density.

    Parameters
    ----------
    states
        The particles' states, (d, n).
    centres
        The sources' means, (d, sources).
    linear
        The sensor's linearisation.
    patches
        The patch of each particle in `linear`, or a negative number for a uniform birth.
    points
        The detections, (detections, m).
    periods
        For each of the m columns, its period if it is an angle, or else 0.
    draw
        The particles' groups and sources, and the probabilities s.
    masses
        For each source, w: its weight times its probability of detection.
    unguided
        The fraction u.

    Returns
    -------
    Floats
        The log ratios, (n,). Those of missed particles and of uniform births are 0, and mean nothing.
    """
    size = len(periods)
    log_ratios = np.zeros(states.shape[1])
    innovation = np.empty(size)  # z - expected
    residual = np.empty(size)  # z - expected - J (x - centre)

    # Neighbours mostly share a patch and a mass, so what depends only on those is kept.
    latest_patch = -1
    innovation_factor = new_factor(size)
    noise_factor = new_factor(size)
    noise_volume = factorise(linear.noises, 0, noise_factor) if len(linear.noises) else 1.0
    guided_scale = 0.0  # (1 - u) sqrt(det S / det R)
    latest_mass = 1.0
    log_mass = 0.0
    for group, z in enumerate(draw.detections):
        if z < 0:
            continue
        for i in span(draw.groups[group], draw.groups[group + 1]):
            source = np.uint64(draw.sources[i])
            patch = patches[i]
            if patch < 0:
                continue
            if patch != latest_patch:
                latest_patch = patch
                innovation_volume = factorise(linear.innovations, patch, innovation_factor)
                if len(linear.noises) > 1:
                    noise_volume = factorise(linear.noises, patch, noise_factor)
                guided_scale = (1 - unguided) * innovation_volume / noise_volume
            if masses[source] != latest_mass:
                latest_mass = masses[source]
                log_mass = np.log(latest_mass)

            jacobian = np.uint64(_jacobian_of(linear, patch))
            for c in upto(size):
                value = wrapped(points[z, c] - linear.expected[c, source], periods[c])
                innovation[c] = value
                for a in upto(len(states)):
                    value -= linear.jacobians[jacobian, c, a] * (states[a, i] - centres[a, source])
                residual[c] = value
            exponent = (whiten(innovation_factor, innovation) - whiten(noise_factor, residual)) / 2
            excess = max(exponent - _LARGEST_EXPONENT, 0.0)  # kept outside the exponential
            mixture = unguided + guided_scale * np.exp(exponent - excess)
            log_ratios[i] = excess + np.log(mixture * draw.shares[i]) - log_mass
    return log_ratios
