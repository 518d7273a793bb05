"""The Kalman filter's prediction and update on many Gaussians at once: linear, extended or unscented."""

from functools import cache

import numpy as np

from cphd.models.dynamics import Branching
from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.cubature import normal_points
from cphd.numerics.gaussians import (
    Gaussians,
    Moments,
    TransformedMoments,
    condition,
    deviations_of,
    extended,
    spread_points,
    through_matrix,
    unscented,
)

_USES_MATRIX = ("auto", "linear")  # where a part has one; otherwise these forms use sigma points


def predict_states(transition: Transition, states: Gaussians, form: str = "auto") -> TransformedMoments:
    """Each Gaussian after a transition. A mean that would pass a bound is put on it."""
    varying = transition.varying_noise
    noise = transition.covariance if varying is None else np.zeros_like(transition.covariance)
    affine = transition.affine
    if affine is not None and form in _USES_MATRIX:
        moved = through_matrix(affine.matrix, affine.offset, noise, states.means, states.covariances)
    elif form == "extended":
        moved = extended(transition.mean, states.means, states.covariances, noise)
    else:
        rule = transition.sigma_points
        moved = unscented(transition.mean, states.means, states.covariances, noise, rule=rule)
    if varying is not None:
        moved.covariances[:] += varying.covariances(states)
    transition.bounds.enforce(moved.means)
    return moved


def predict_detections(scan_model: ScanModel, states: Gaussians, form: str = "auto") -> TransformedMoments:
    """The detection that each Gaussian expects, with its innovation covariance."""
    measurement = scan_model.measurement
    noise = measurement.covariance
    periods = measurement.periods
    if measurement.matrix is not None and form in _USES_MATRIX:
        offset = periods if measurement.bias is None else measurement.bias  # a linear sensor's periods are 0
        expected = through_matrix(measurement.matrix, offset, noise, states.means, states.covariances)
    elif form == "extended":
        expected = extended(scan_model.measure, states.means, states.covariances, noise, periods)
    else:
        rule = measurement.sigma_points
        expected = unscented(scan_model.measure, states.means, states.covariances, noise, periods, rule)
    if measurement.noise_std is not None:
        expected.covariances[:] += measurement.mean_noises(states, scan_model.time)
    return expected


def linearised_about(about: Gaussians, fitted: TransformedMoments, states: Gaussians) -> TransformedMoments:
    """The moments of `states` under the statistical linearisation y = A x + b of a function over `about`.

    The function gave `about` the moments `fitted`. With their cross covariance C and the covariance P of
    `about`, A = C P^-1: in the extended form, the Jacobian at its mean.
    """
    slopes = fitted.crosses @ precisions_of(about.covariances)  # (n, m, d)
    covariances = fitted.covariances + slopes @ (states.covariances - about.covariances) @ slopes.mT
    return TransformedMoments(
        means=fitted.means + np.einsum("nmd,nd->nm", slopes, states.means - about.means),
        covariances=(covariances + covariances.mT) / 2,  # no update damps an asymmetry, so it would grow
        crosses=slopes @ states.covariances,
    )


def precisions_of(covariances: Floats) -> Floats:
    """The pseudo-inverses (n, d, d), by way of the correlations, so that units do not decide the rank."""
    deviations = np.maximum(deviations_of(covariances), 1e-150)[:, None]
    scales = deviations * deviations.mT
    return np.asarray(np.linalg.pinv(covariances / scales, 1e-12, hermitian=True) / scales)


def update_states(
    scan_model: ScanModel,
    states: Gaussians,
    expected: TransformedMoments,
    points: Floats,
    detections: Ints,
    sources: Ints | None = None,
) -> Moments:
    """The Kalman update of Gaussian sources[k], by default k, with points[detections[k]]; -1 is a miss."""
    if sources is None:
        sources = np.arange(len(detections))
    periods = scan_model.measurement.periods
    means, covariances = condition(
        states.means, states.covariances, expected, points, periods, sources, detections
    )
    return Moments(scan_model.bounds.clip(means), covariances)


def with_added_noise(expected: TransformedMoments, noises: Floats | None) -> TransformedMoments:
    """Row for row, for detections whose noise exceeds the sensor's by `noises` (n, m, m)."""
    return expected if noises is None else expected._replace(covariances=expected.covariances + noises)


@cache
def _unit_points(width: int) -> Floats:
    return normal_points(max(16, 2 * width), width)


def cubature_points(states: Gaussians) -> Floats:
    """At least 32 equally weighted points (n, points, d) with each Gaussian's mean and covariance."""
    return states.means[:, None] + spread_points(_unit_points(states.means.shape[1]), states.covariances)


def mean_detection_probability(scan_model: ScanModel, states: Gaussians) -> float | Floats:
    """The detection probability averaged over each Gaussian; one number if it is constant."""
    if scan_model.detection_probability.constant is not None:
        return scan_model.detection_probability.constant
    if scan_model.detection_probability.is_flat:
        return scan_model.detection_probabilities(states.means)
    points = cubature_points(states)
    count, each, width = points.shape
    return scan_model.detection_probabilities(points.reshape(-1, width)).reshape(count, each).mean(axis=1)


def branch_gaussians(scan_model: ScanModel, weights: Floats, states: Gaussians) -> Branching:
    """`ScanModel.branch`, with probabilities and rates averaged over each Gaussian."""
    if scan_model.dynamics.offspring.is_flat:
        return scan_model.branch(weights, states.means)
    points = cubature_points(states)
    count, each, width = points.shape
    of_points = scan_model.branch(np.repeat(weights / each, each), points.reshape(-1, width))
    summed = of_points.weights.reshape(len(of_points.weights), count, each).sum(axis=2)
    return Branching(summed, of_points.offspring_law)
