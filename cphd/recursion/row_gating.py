"""Gating for a scan whose detections may each have a noise of their own.

The innovation covariance S + R_z - R then differs for every pair. So pairs are first found with a noise W
that is wider than any R_z, and then weighed exactly. As

    N(r; S + R_z - R) <= N(r; S + W - R) sqrt(det W / det R_z),

a floor that is lower by that factor loses none.
"""

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.densities import log_student
from cphd.numerics.gating import NEWBORN, Pairs, detections_of, gate
from cphd.numerics.triangular import log_normal_density


def gate_detections(
    scan_model: ScanModel,
    expected: Floats,
    weights: Floats,
    patches: Ints,
    innovations: Floats,
    log_newborn: Floats,
    log_floor: float,
    tails: float,
) -> Pairs:
    """`gate` for a scan's detections. `innovations` include the sensor's own noise R."""
    points = scan_model.detections
    periods = scan_model.measurement.periods
    excess = scan_model.noise_excess
    if excess is None or not excess.any():
        return gate(expected, weights, patches, innovations, points, periods, log_newborn, log_floor, tails)

    noise = scan_model.measurement.covariance
    noises = noise + excess
    variances = np.einsum("nii->ni", noises)
    is_correlated = np.count_nonzero(noises) > np.count_nonzero(variances)
    widest = np.diag(variances.max(axis=0)) * (len(noise) if is_correlated else 1)  # W
    log_ratio = np.linalg.slogdet(widest).logabsdet - np.linalg.slogdet(noises).logabsdet.min()
    widened = innovations + (widest - noise)
    lower_floor = log_floor - log_ratio / 2
    wide = gate(expected, weights, patches, widened, points, periods, log_newborn, lower_floor, tails)

    detections = detections_of(wide)
    is_born = wide.sources == NEWBORN
    log_masses = np.empty(len(detections))
    log_masses[is_born] = log_newborn[detections[is_born]]
    sources = wide.sources[~is_born]
    own = detections[~is_born]
    residuals = wrap(points[own] - expected.T[sources], periods)
    covariances = innovations[np.searchsorted(patches, sources, side="right") - 1] + excess[own]
    if tails < np.inf:
        log_densities = log_student(residuals, covariances, tails)
    else:
        log_densities = log_normal_density(residuals, covariances)
    log_masses[~is_born] = np.log(weights[sources]) + log_densities

    is_kept = is_born | (log_masses > log_floor)
    detections = detections[is_kept]
    log_explained = np.full(len(points), -np.inf)
    np.logaddexp.at(log_explained, detections, log_masses[is_kept])
    return Pairs(
        starts=np.searchsorted(detections, np.arange(len(points) + 1)),
        sources=wide.sources[is_kept],
        shares=np.exp(log_masses[is_kept] - log_explained[detections]),
        log_explained=log_explained,
    )
