import numpy as np
import pytest
from filterpy import kalman

from cphd import GaussianBirth, InputError, Model, from_filterpy
from gm_cphd import GaussianCPHD

F, H = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[2.0, 0.0]])
NAMES = {"state_columns": ["x", "vx"], "detection_columns": ["z"]}
CERTAIN = {"survival_probability": 1.0, "detection_probability": 1.0}


def linear():
    source = kalman.KalmanFilter(2, 1)
    source.F, source.H = F, H
    return source, {}


def extended():
    source = kalman.ExtendedKalmanFilter(2, 1)
    source.F = F
    return source, {"hx": lambda x: 2 * x[0, 0]}  # written for filterpy's column vectors


def unscented():
    points = kalman.JulierSigmaPoints(2)
    return kalman.UnscentedKalmanFilter(2, 1, 1.0, lambda x: H @ x, lambda x, dt: F @ x, points), {}


@pytest.mark.parametrize("make", [linear, extended, unscented])
def test_the_converted_model_filters_as_filterpy_does(make):
    (source, options), (oracle, _) = make(), linear()
    source.Q, source.R = oracle.Q, oracle.R = 0.1 * np.eye(2), 4.0
    motion, sensor = from_filterpy(source, **NAMES, **CERTAIN, **options)
    tracker = GaussianCPHD(
        Model(motion=motion, sensor=sensor, initial=GaussianBirth(existence=1, mean=[0, 0], std=1))
    )
    for time, z in enumerate([1.0, 3.5, 6.0, 7.0]):
        oracle.predict()
        oracle.update(z)
        np.testing.assert_allclose(tracker.step(time, [z]).states, oracle.x.T)


@pytest.mark.parametrize(
    ("source", "message"), [(extended()[0], "pass its measurement function"), (3, "Kalman")]
)
def test_what_cannot_be_converted_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        from_filterpy(source, **NAMES, **CERTAIN)
