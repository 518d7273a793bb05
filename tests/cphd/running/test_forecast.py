"""Forecasts, against closed forms and against the branching process itself."""

import numpy as np
import pytest

import cphd
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

MODEL = cphd.Model(
    motion=cphd.ConstantVelocity(noise_std=0.1, survival_probability=0.99),
    sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.9),
    clutter=cphd.Clutter(rate=1, region={"x": (0, 100), "y": (0, 100)}),
    initial=cphd.GaussianBirth(existence=1, mean=[0, 0, 2, 1], std=1),
)
DETECTIONS = np.array([[time, 2 * time, time] for time in range(1, 21)], float)
BACKENDS = pytest.mark.parametrize(
    "make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0)], ids=["gm", "smc"]
)


def stepped(tracker):
    return [tracker.step(time, [point]) for time, *point in DETECTIONS][-1]


def test_the_mixtures_forecast_is_the_kalman_prediction():
    tracker = GaussianCPHD(MODEL.replace({"sensor.detection_probability": 1}))
    last = stepped(tracker)
    mean, covariance = last.states[0], last.covariances[0]
    matrix = np.eye(4) + np.eye(4, k=2)
    for _ in range(10):
        mean = matrix @ mean
        covariance = matrix @ covariance @ matrix.T + 0.01 * np.kron([[0.25, 0.5], [0.5, 1]], np.eye(2))
    for ahead in (tracker.forecast(30), tracker.run(DETECTIONS).forecast(30)):
        assert (ahead.time, ahead.ids.tolist(), ahead.detections) == (30, last.ids.tolist(), 0)
        assert ahead.states[0] == pytest.approx(mean)
        assert ahead.covariances[0] == pytest.approx(covariance)
        assert ahead.predicted.mean == ahead.updated.mean == pytest.approx(0.99**10 * last.updated.mean)


@BACKENDS
@pytest.mark.parametrize("regular", [True, False])
def test_the_count_is_that_of_the_branching_process(make, regular):
    """The oracle is the generating function of a Galton-Watson process, composed with itself."""
    spawn = cphd.ZeroInflatedPoissonSpawn(probability=0.03, rate=4, components=[{"std": 2}])
    tracker = make(MODEL.replace({"spawn": spawn, "time.regular": regular}))
    now = stepped(tracker).updated
    values = np.exp(2j * np.pi * np.arange(512) / 512)
    for _ in range(8):
        values = (0.01 + 0.99 * values) * (0.97 + 0.03 * np.exp(4 * (values - 1)))
    exact = np.fft.fft(values[:, None] ** now.counts @ now.probabilities).real / 512
    ahead = tracker.forecast(28).predicted
    assert ahead.probabilities == pytest.approx(exact[ahead.counts], abs=1e-9)
    assert ahead.mean > 2 * now.mean


@BACKENDS
def test_a_forecast_changes_nothing(make):
    asked, left_alone = make(MODEL), make(MODEL)
    stepped(asked)
    stepped(left_alone)
    assert np.array_equal(asked.forecast(30).states, asked.forecast(30).states)
    assert np.array_equal(asked.step(21, [[42, 21]]).states, left_alone.step(21, [[42, 21]]).states)
    result = asked.run(DETECTIONS)
    ahead = result.forecast(30)
    assert np.array_equal(ahead.states, result.forecast(30).states)
    assert np.all(abs(ahead.states[0, :2] - [60, 30]) < ahead.covariances[0].diagonal()[:2] ** 0.5)


@BACKENDS
def test_uniform_births_are_counted_but_not_placed(make):
    model = MODEL.replace({"birth": cphd.UniformBirth(rate=0.3, std={"vx": 1, "vy": 1})})
    with_clutter = np.vstack([DETECTIONS, [[19, 90, 80], [20, 5, 70]]])
    ahead = make(model.replace({"clutter.rate": 10})).run(with_clutter).forecast(30)
    assert ahead.predicted.mean > 3.5
    assert len(ahead.ids) == 1


def test_an_irregular_clock_forecasts_any_time_as_its_next_scan_would_predict():
    tracker = GaussianCPHD(MODEL.replace({"time.regular": False}))
    stepped(tracker)
    ahead = tracker.forecast(27.3)
    assert ahead.predicted.mean == pytest.approx(tracker.step(27.3, []).predicted.mean)


def test_a_forecast_needs_a_later_time_on_the_clock():
    tracker = GaussianCPHD(MODEL)
    with pytest.raises(cphd.InputError, match="before the first step"):
        tracker.forecast(5)
    tracker.run(DETECTIONS)
    with pytest.raises(cphd.InputError, match="use the result's forecast"):
        tracker.forecast(30)
    stepped(tracker)
    for time, message in ((20, "does not come after"), (25.5, "whole number of steps"), ("soon", "finite")):
        with pytest.raises(cphd.InputError, match=message):
            tracker.forecast(time)
