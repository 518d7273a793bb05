"""The PHD filter with spawning, against Stone Soup's update and against its own equations."""

import datetime

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import cphd
from comparisons import load_scenario, simulate
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

MEANS = np.array([[20.0, 30.0], [26.0, 31.0], [70.0, 60.0]])
WEIGHTS = np.array([0.9, 0.6, 1.0])
POINTS = np.array([[21.0, 29.0], [24.0, 33.0], [50.0, 50.0]])
SURVIVAL, SPAWNING, DETECTION, CLUTTER = 0.95, 0.2, 0.8, 30 / 100**2


@pytest.fixture(scope="module")
def model():
    return cphd.Model(
        time={"start": 0},
        motion=cphd.RandomWalk(noise_std=1, survival_probability=SURVIVAL),
        sensor=cphd.PositionSensor(noise_std=2, detection_probability=DETECTION),
        clutter=cphd.Clutter(rate=30, region={"x": (0, 100), "y": (0, 100)}),
        spawn=cphd.BernoulliSpawn(probability=SPAWNING, components=[{"std": 4}]),
        initial=[
            cphd.GaussianBirth(existence=weight, mean=mean, std=3)
            for weight, mean in zip(WEIGHTS, MEANS, strict=True)
        ],
        cardinality={"filter": "phd", "max_targets": 3},
        gm={"prune": 0, "merge": 0},
    )


def predicted():
    """The weight, mean and variance of the survivors' components, and then of the daughters'."""
    survivors = [(SURVIVAL * weight, mean, 9.0 + 1) for weight, mean in zip(WEIGHTS, MEANS, strict=True)]
    return survivors + [
        (SPAWNING * weight, mean, 9.0 + 16) for weight, mean in zip(WEIGHTS, MEANS, strict=True)
    ]


def test_the_mixture_has_the_components_of_stone_soups_update(model):
    pytest.importorskip("stonesoup")
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.types.detection import Detection, MissedDetection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.multihypothesis import MultipleHypothesis
    from stonesoup.types.prediction import TaggedWeightedGaussianStatePrediction
    from stonesoup.updater.kalman import KalmanUpdater
    from stonesoup.updater.pointprocess import PHDUpdater

    now = datetime.datetime(2024, 1, 1)
    components = [
        TaggedWeightedGaussianStatePrediction(mean, variance * np.eye(2), weight=weight, timestamp=now)
        for weight, mean, variance in predicted()
    ]
    detections = [*(Detection(point, timestamp=now) for point in POINTS), MissedDetection(timestamp=now)]
    updater = PHDUpdater(
        KalmanUpdater(LinearGaussian(2, (0, 1), 4 * np.eye(2))),
        clutter_spatial_density=CLUTTER,
        prob_detection=DETECTION,
        prob_survival=1,
    )
    theirs = updater.update(
        [
            MultipleHypothesis([SingleHypothesis(each, detection) for each in components])
            for detection in detections
        ]
    )

    tracker = GaussianCPHD(model)
    tracker.step(1, POINTS)
    ours = tracker.intensity()
    places = np.vstack([MEANS, POINTS, MEANS + 3])
    their_parts = [(float(each.weight), each.mean.ravel(), each.covar) for each in theirs]
    our_parts = zip(ours.weights, ours.states, ours.covariances, strict=True)
    ours_at, theirs_at = (
        sum(weight * multivariate_normal(mean, covariance).pdf(places) for weight, mean, covariance in parts)
        for parts in (our_parts, their_parts)
    )
    np.testing.assert_allclose(ours_at, theirs_at, rtol=1e-9)


def expected_mass():
    explained = DETECTION * sum(
        weight * multivariate_normal(mean, variance + 4).pdf(POINTS) for weight, mean, variance in predicted()
    )
    missed = (1 - DETECTION) * (SURVIVAL + SPAWNING) * WEIGHTS.sum()
    return missed + (explained / (CLUTTER + explained)).sum()


def test_the_predicted_count_is_poisson_and_the_updated_mean_is_the_phds_mass(model):
    scan = GaussianCPHD(model).step(1, POINTS)
    mass = (SURVIVAL + SPAWNING) * WEIGHTS.sum()
    assert (scan.predicted.mean, scan.predicted.variance) == pytest.approx((mass, mass), rel=1e-12)
    assert scan.updated.mean == pytest.approx(expected_mass(), rel=1e-12)


def test_particles_agree(model, seed=0):
    means = [ParticleCPHD(model, rng=20 * seed + k).step(1, POINTS).updated.mean for k in range(20)]
    assert abs(np.mean(means) - expected_mass()) < 5 * np.std(means) / np.sqrt(20) + 1e-6


def test_a_whole_run_equals_its_steps_and_survives_a_checkpoint(tmp_path):
    model = load_scenario("paper").model.replace({"cardinality.filter": "phd", "time.end": 20})
    scans = simulate(model, rng=0).scans
    tracker = GaussianCPHD(model)
    for time, points in zip(scans.times, scans.points, strict=True):
        last = tracker.step(time, points)
        tracker.save(tmp_path / "phd.npz")
        tracker = GaussianCPHD.load(tmp_path / "phd.npz", model)
    assert last.updated.mean == GaussianCPHD(model).run(scans).history[-1].updated.mean
