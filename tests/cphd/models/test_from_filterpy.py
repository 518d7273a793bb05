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


def assert_follows(source, detections, *, step=1.0, **options):
    """Our mixture, unsplit, gives the states that the filter itself does."""
    names = {"state_columns": ["x", "vx"], "detection_columns": ["z", "w"][: np.size(detections[0])]}
    motion, sensor = from_filterpy(source, **names, **CERTAIN, **options)
    start = GaussianBirth(existence=1, mean=source.x.ravel(), covariance=source.P)
    model = Model(time={"step": step}, motion=motion, sensor=sensor, initial=start, gm={"split": False})
    tracker = GaussianCPHD(model)
    for k, z in enumerate(detections):
        source.predict()
        source.update(np.atleast_1d(z))
        np.testing.assert_allclose(tracker.step(k * step, np.atleast_1d(z)).states[0], source.x.ravel(), 1e-7)


def ukf(fx=lambda x, dt: x + dt * np.array([x[1], 0]), hx=lambda x: x[:1], dt=1.0, alpha=1.0, **parts):
    source = kalman.UnscentedKalmanFilter(
        2, 1, dt, hx, fx, kalman.MerweScaledSigmaPoints(2, alpha, 2, 1), **parts
    )
    source.Q = np.zeros((2, 2))  # filterpy's UKF leaves Q out of the gain
    return source


def turn(a, b):
    return (a - b + np.pi) % (2 * np.pi) - np.pi


def test_a_number_as_noise_fills_the_matrix_as_in_filterpy():
    source = kalman.KalmanFilter(2, 2)
    source.F, source.H, source.Q, source.R = F, np.eye(2), 0.3, np.diag([1.0, 2.0])
    assert_follows(source, [[1.0, 0.5], [3.5, 2.0], [6.0, 2.0]])


@pytest.mark.parametrize("step", [0.1, 1.0])
def test_a_ukfs_own_dt_is_one_step(step):
    assert_follows(ukf(dt=0.1), [1.0, 3.5, 6.0], step=step)


@pytest.mark.parametrize("alpha", [0.1, 1.0])
def test_a_ukfs_own_sigma_points_are_used(alpha):
    assert_follows(ukf(fx=lambda x, dt: np.array([x[0] + np.sin(x[1]), x[1]]), alpha=alpha), [1.0, 1.5, 2.5])
    assert_follows(ukf(hx=lambda x: np.exp(x[:1] / 3), alpha=alpha), [1.0, 1.5, 2.5])


def test_a_residual_that_wraps_the_named_angles_is_honoured():
    source = ukf(residual_z=turn)
    source.x, source.P, source.R = np.array([2.8, 0.2]), 0.01 * np.eye(2), np.array([[0.01]])
    assert_follows(source, [3.0, -3.1, -2.9], angles=["z"])


class Bicycle(kalman.ExtendedKalmanFilter):
    def predict_x(self, u=0):
        self.x = np.sin(self.x)


def changed(source, **attributes):
    for name, value in attributes.items():
        setattr(source, name, value)
    return source


@pytest.mark.parametrize(
    ("source", "name"),
    [
        (Bicycle(2, 1), "predict_x"),
        (changed(extended()[0], predict_x=lambda u=0: None), "predict_x"),
        (changed(linear()[0], alpha=1.02), "alpha"),
        (changed(linear()[0], B=np.array([[0.005], [0.1]])), "control matrix B"),
        (ukf(residual_z=turn), "residual_z"),
        (ukf(residual_x=turn), "residual_x"),
        (ukf(z_mean_fn=lambda sigmas, weights: sigmas[0]), "z_mean_fn"),
        (ukf(x_mean_fn=lambda sigmas, weights: sigmas[0]), "x_mean_fn"),
    ],
)
def test_a_part_that_a_model_cannot_hold_is_refused_by_name(source, name):
    with pytest.raises(InputError, match=name):
        from_filterpy(source, **NAMES, **CERTAIN, hx=lambda x: x[:1])


def test_converted_filters_are_told_apart_but_not_by_their_state():
    def described(source):
        motion, sensor = from_filterpy(source, **NAMES, **CERTAIN)
        return Model(motion=motion, sensor=sensor).describe()

    used = ukf()
    used.predict()
    assert described(used) == described(ukf())
    for other in (ukf(dt=2), ukf(alpha=0.5), ukf(fx=lambda x, dt: x), ukf(hx=lambda x: x[1:])):
        assert described(other) != described(ukf())
