"""One-point initiation: the state of a target that is known only by one detection."""

from typing import NamedTuple

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussian, Moments, TransformedMoments, condition, unscented
from cphd.numerics.triangular import log_normal_density
from cphd.recursion.kalman import predict_detections, with_added_noise


class Initiation(NamedTuple):
    """For each of a scan's n detections."""

    means: Floats  # (n, d)
    covariances: Floats  # (n, d, d)
    rate_densities: Floats | float  # (n,), of its range rate given its other columns; 1 if it has none


def initiate_states(scan_model: ScanModel, unseen_prior: Gaussian) -> Initiation:
    """`unseen_prior` is of the state columns that a detection does not fix."""
    states = _located(scan_model, unseen_prior)
    densities: Floats | float = 1.0
    if scan_model.measurement.rate_count and len(states.means):
        states, densities = _given_rates(scan_model, states)
    return Initiation(scan_model.bounds.clip(states.means), states.covariances, densities)


def _located(scan_model: ScanModel, unseen_prior: Gaussian) -> Moments:
    measurement = scan_model.measurement
    sensor = scan_model.sensor
    time = scan_model.time
    locate = measurement.locate
    assert locate is not None
    size = measurement.locating_width
    points = np.ascontiguousarray(scan_model.detections[:, :size])
    seen = np.array(measurement.seen)
    unseen = sensor.unseen
    means = sensor.states_at(points, unseen_prior.mean, time)
    covariances = np.zeros((len(points), means.shape[1], means.shape[1]))
    covariances[:, unseen[:, None], unseen] = unseen_prior.covariance
    if measurement.is_linear_gaussian and scan_model.row_noises is None:
        factor = measurement.locate_offsets(measurement.factor.T, time)  # a linear inverse maps it exactly
        covariances[:, seen[:, None], seen] = factor.T @ factor
        return Moments(means, covariances)

    noises = np.zeros((len(points), 1, 1)) + scan_model.noises(means)[:, :size, :size]
    if measurement.locate_given is None:
        located = unscented(lambda z: locate(z, time), points, noises, np.zeros((len(seen), len(seen))))
        means[:, seen] = located.means
        covariances[:, seen[:, None], seen] = located.covariances
        return Moments(means, covariances)

    # The place depends on the unseen columns too, so the transform is of both together.
    both = np.hstack([points, means[:, unseen]])
    spreads = np.zeros((*both.shape, both.shape[1]))
    spreads[:, :size, :size] = noises
    spreads[:, size:, size:] = unseen_prior.covariance
    no_noise = np.zeros(covariances.shape[1:])
    located = unscented(lambda z: sensor.states_at(z[:, :size], z[:, size:], time), both, spreads, no_noise)
    means[:, seen] = located.means[:, seen]
    covariances[:, seen] = located.covariances[:, seen]
    covariances[:, :, seen] = located.covariances[:, :, seen]
    return Moments(means, covariances)


def _given_rates(scan_model: ScanModel, located: Moments) -> tuple[Moments, Floats]:
    """The Kalman update by the columns that did not serve to locate the targets; and their densities."""
    size = scan_model.measurement.locating_width
    whole = with_added_noise(predict_detections(scan_model, located), scan_model.noise_excess)
    expected = TransformedMoments(
        whole.means[:, size:].copy(),
        whole.covariances[:, size:, size:].copy(),
        whole.crosses[:, size:].copy(),
    )
    rates = scan_model.detections[:, size:].copy()
    rows = np.arange(len(rates))
    no_angles = np.zeros(rates.shape[1])
    states = Moments(*condition(located.means, located.covariances, expected, rates, no_angles, rows, rows))
    return states, np.exp(log_normal_density(rates - expected.means, expected.covariances))
