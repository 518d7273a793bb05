"""The backward likelihood, against filterpy's update by the detection from which it came."""

import numpy as np
import pytest
from filterpy.kalman import update
from scipy.stats import multivariate_normal

from cphd.numerics.gaussians import Moments
from cphd.numerics.two_filter import backward_likelihoods, given_later_scans


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1e6, 1, 1e-6, 1], [1, 0, 1, 0]])  # 0: no variance
def test_other_states_get_the_same_detection(units, seed=0):
    rng = np.random.default_rng(seed)
    units = np.array(units, float)
    scales = np.where(units > 0, units, 1)
    roots = units[:, None] * rng.normal(size=(4, 4, 6))
    states = Moments(units * rng.normal(size=(4, 4)), roots @ roots.mT)  # the first is the filtered one
    matrix = rng.normal(size=(2, 4)) / scales
    noise = np.diag([0.5, 2.0])
    detection = rng.normal(size=2)
    updates = [update(*state, detection, noise, matrix) for state in zip(*states, strict=True)]
    exact = Moments(*map(np.array, zip(*updates, strict=True)))
    exact_logs = [
        multivariate_normal(matrix @ mean, matrix @ covariance @ matrix.T + noise).logpdf(detection)
        for mean, covariance in zip(*states, strict=True)
    ]

    first = [0] * 4
    filtered = Moments(states.means[first], states.covariances[first])
    smoothed = Moments(exact.means[first], exact.covariances[first])
    found, logs = given_later_scans(states, backward_likelihoods(filtered, smoothed))

    np.testing.assert_allclose(found.means / scales, exact.means / scales, atol=1e-7)
    products = np.outer(scales, scales)
    np.testing.assert_allclose(found.covariances / products, exact.covariances / products, atol=1e-7)
    np.testing.assert_allclose(logs - logs[0], exact_logs - exact_logs[0], atol=1e-7)
