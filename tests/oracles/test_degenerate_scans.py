"""Corners of the model, each with an answer that can be worked out by hand."""

import math

import numpy as np
import pytest
from scipy import stats

from cphd import ImpossibleScanError, InputError, Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::cphd.TrackingWarning")

MODEL = Model.from_dict(
    {
        "motion": {"kind": "constant_velocity", "noise_std": 1, "survival_probability": 0.9},
        "sensor": {"kind": "position", "noise_std": 1, "detection_probability": 0.8},
        "clutter": {"rate": 2, "region": {"x": [-50, 50], "y": [-50, 50]}},
        "initial": [{"kind": "gaussian", "existence": 1, "mean": [0, 0, 1, 0], "std": 1}],
    }
)
RADAR = {
    "sensor.kind": "range_bearing",
    "sensor.position": [0, -100],
    "sensor.noise_std": [1, 0.01],
    "clutter.region": {"range": [0, 200], "bearing": [-1, 1]},
}
SPAWN = {"kind": "zero_inflated_poisson", "probability": 0.1, "rate": 2, "components": [{"std": 2}]}
CERTAIN = {"motion.survival_probability": 1, "sensor.detection_probability": 1, "clutter.rate": 0}


@pytest.fixture(params=[{}, RADAR], ids=["position", "radar"])
def model(request):
    return MODEL.replace(request.param)


def near(model):
    """A detection of the target at time 1."""
    return [1.0, 0.0] if model.sensor.kind == "position" else [100.0, 0.01]


def test_empty_scans_wear_a_target_down(make_filter, model):
    tracker, existence = make_filter(model), 1.0
    for time in range(1, 6):
        scan = tracker.step(time, [])
        evidence = 1 - 0.9 * 0.8 * existence
        existence *= 0.9 * 0.2 / evidence
        assert scan.updated.probability(1) == pytest.approx(existence)
        assert scan.log_likelihood == pytest.approx(math.log(evidence) - 2)


def test_a_long_silence_ends_with_no_targets(make_filter, model):
    result = make_filter(model.replace({"spawn": SPAWN, "smc.particles": 50})).run([np.empty((0, 2))] * 600)
    assert result.history[-1].updated.probability(0) == pytest.approx(1)
    assert result.history[-1].log_likelihood == pytest.approx(-2)


def test_with_no_targets_everything_is_clutter(make_filter, model):
    scan = make_filter(model.replace({"initial": [], "spawn": SPAWN})).step(1, [near(model)] * 3)
    volume = math.prod(high - low for low, high in model.clutter.region.values())
    assert (scan.updated.probability(0), scan.states.shape) == (1, (0, 4))
    assert scan.log_likelihood == pytest.approx(3 * math.log(2 / volume) - 2)


def test_with_no_clutter_every_detection_is_a_target(make_filter, model):
    changes = {"clutter": None, "spawn": SPAWN, "sensor.detection_probability": 1}
    scan = make_filter(model.replace(changes)).step(1, np.add(near(model), [[0, 0], [1, 0], [-1, 0]]))
    assert scan.updated.probability(3) == pytest.approx(1)
    assert scan.states.shape == (3, 4)


def test_certain_detection_and_an_empty_scan_leave_nothing_until_a_birth(make_filter, model):
    birth = [{"kind": "gaussian", "rate": 0.5, "mean": [1, 0, 0, 0], "std": 1}]
    tracker = make_filter(model.replace({"sensor.detection_probability": 1, "birth": birth}))
    assert tracker.step(1, []).updated.probability(0) == 1
    assert tracker.step(2, [near(model)]).updated.mode == 1


def test_a_sensor_that_never_detects_changes_nothing(make_filter, model):
    scan = make_filter(model.replace({"sensor.detection_probability": 0})).step(1, [near(model)])
    assert scan.updated.probability(1) == pytest.approx(0.9)


def test_survival_0_leaves_only_daughters(make_filter, model):
    scan = make_filter(model.replace({"motion.survival_probability": 0, "spawn": SPAWN})).step(
        1, [near(model)]
    )
    assert scan.predicted.mean == pytest.approx(0.2)
    assert scan.updated.mode == 1


@pytest.mark.parametrize("count", [0, 2])
def test_an_impossible_scan_is_named_and_leaves_the_filter_usable(make_filter, model, count):
    tracker = make_filter(model.replace(CERTAIN))
    with pytest.raises(ImpossibleScanError, match="time 1 "):
        tracker.step(1, [near(model)] * count)
    assert tracker.step(1, [near(model)]).updated.probability(1) == pytest.approx(1)


def test_a_target_known_exactly_stays_exact(make_filter, model):
    twins = {**SPAWN, "probability": 1e-3, "components": [{"std": 0, "transition": "motion"}]}
    tracker = make_filter(model.replace({"motion.noise_std": 0, "initial.0.std": 0, "spawn": twins}))
    for time in (1, 2, 3):
        np.testing.assert_allclose(tracker.step(time, [near(model)]).states, [[time, 0, 1, 0]], atol=1e-9)


def test_a_covariance_of_rank_one_keeps_the_target_on_its_line(make_filter, model):
    line = np.array([1.0, 2.0, 0.0, 0.0])
    changes = {"motion.noise_std": 0, "initial.0.std": None, "initial.0.covariance": np.outer(line, line)}
    tracker = make_filter(model.replace(changes))
    for time in (1, 2, 3):
        ((x, y, vx, vy),) = tracker.step(time, [near(model)]).states
        assert (2 * (x - time), vx, vy) == pytest.approx((y, 1, 0), abs=1e-6)


@pytest.mark.parametrize("make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0)])
def test_a_noiseless_sensor_pins_the_position(make):
    tracker = make(MODEL.replace({"sensor.noise_std": 0}))
    for time, point in enumerate([[1.3, 0.2], [2.4, 0.1], [3.1, -0.3]], 1):
        np.testing.assert_allclose(tracker.step(time, [point]).states[:, :2], [point], atol=1e-6)


def test_no_noise_anywhere_is_refused(make_filter):
    with pytest.raises(InputError, match="noise"):
        changes = {"sensor.noise_std": 0, "motion.noise_std": 0, "initial.0.std": 0}
        make_filter(MODEL.replace(changes)).step(1, [[1, 0]])


def test_a_detection_1e4_sigma_away_is_clutter(make_filter, model):
    far = np.add(near(model), [2e4, 0])
    scan = make_filter(model.replace({"spawn": SPAWN})).step(1, [far])
    empty = make_filter(model.replace({"spawn": SPAWN})).step(1, [])
    assert scan.updated.mean == pytest.approx(empty.updated.mean)
    assert math.isfinite(scan.log_likelihood)


def test_without_clutter_a_detection_1e4_sigma_away_is_the_target(make_filter, model):
    tracker = make_filter(model.replace({"clutter": None}))
    scan = tracker.step(1, [np.add(near(model), [2e4, 0])])
    assert scan.updated.probability(1) == pytest.approx(1)
    assert -1e9 < scan.log_likelihood < -1e7
    assert scan.states.shape == (1, 4) and np.isfinite(scan.states).all()
    assert math.isfinite(tracker.step(2, []).log_likelihood)


def test_the_mixture_gives_that_far_detection_its_exact_likelihood():
    scan = GaussianCPHD(MODEL.replace({"clutter": None})).step(1, [[2e4, 0]])
    expected = math.log(0.9 * 0.8) + stats.norm.logpdf([2e4, 0], [1, 0], math.sqrt(3.25)).sum()
    assert scan.log_likelihood == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(make_filter, unit, origin):
    def counts(unit, origin):
        span = [origin - 50 * unit, origin + 50 * unit]
        changes = {
            "motion.noise_std": unit,
            "sensor.noise_std": unit,
            "clutter.region": {"x": span, "y": span},
            "initial.0.mean": [origin, origin, unit, 0],
            "initial.0.std": unit,
            "spawn": {**SPAWN, "components": [{"std": 2 * unit}]},
        }
        scans = [origin + unit * np.array([[t, 0.3], [t, 2.0 * t], [-20, 7]]) for t in (1, 2, 3)]
        return [scan.updated.mean for scan in make_filter(MODEL.replace(changes)).run(scans).history]

    assert counts(unit, origin) == pytest.approx(counts(1, 0), abs=0.02)
