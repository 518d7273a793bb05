"""Where estimates lie, what they say of their error, and which targets must not be lost."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.stats import chi2

from comparisons import load_scenario, simulate
from comparisons.metrics.matching import match
from cphd import Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD
from smc_cphd.peaks import cut_at_valleys

STILL = {"kind": "random_walk", "noise_std": 0.1, "survival_probability": 1}


def at(x, y, **count):
    return {"kind": "gaussian", "mean": [x, y], "std": 1, **count}


def test_an_estimate_is_at_the_heavier_place_and_its_error_covers_both(backend):
    sensor = {"kind": "position", "columns": ["x"], "noise_std": 1, "detection_probability": 1}
    model = Model(motion=STILL, sensor=sensor, initial=[at(0, 20, rate=0.7), at(0, -20, rate=0.3)])
    scan = backend(model).step(1, [0.0])
    np.testing.assert_allclose(scan.states, [[0, 20]], atol=0.2)
    assert scan.covariances[0, 1, 1] == pytest.approx(0.3 * 40**2, rel=0.03)
    assert scan.weights == pytest.approx([1])


def test_a_detection_beside_a_target_does_not_displace_a_missed_one(backend):
    model = Model(
        motion=STILL,
        sensor={"kind": "position", "noise_std": 1, "detection_probability": 0.9},
        clutter={"rate": 10, "region": {"x": [-50, 50], "y": [-50, 50]}},
        initial=[at(0, 0, existence=1), at(30, 0, existence=1)],
    )
    scans = [[[0, 0], [30, 0]]] * 3 + [[[0, 0], [2.5, 0]]]
    np.testing.assert_allclose(np.sort(backend(model).run(scans).history[-1].states[:, 0]), [0, 30], atol=0.6)


def test_the_papers_rule_reports_the_heaviest_components():
    paper = load_scenario("paper")
    tracker, scans = (
        GaussianCPHD(paper.model.replace({"cardinality.estimates": "heaviest"})),
        simulate(paper, rng=0).scans,
    )
    for time, points in zip(scans.times[:40], scans.points, strict=False):
        scan, mixture = tracker.step(time, points), tracker.intensity()
        heaviest = mixture.states[np.argsort(-mixture.weights)[: scan.updated.mode]]
        np.testing.assert_allclose(np.sort(scan.states, axis=0), np.sort(heaviest, axis=0))


def test_one_certain_targets_covariances_are_filterpys():
    kalman, values = KalmanFilter(2, 2), np.random.default_rng(0).normal(size=(8, 2))
    kalman.x, kalman.H, kalman.Q = np.zeros(2), np.eye(2), 0.01 * np.eye(2)
    sensor = {"kind": "position", "noise_std": 1, "detection_probability": 1}
    result = GaussianCPHD(Model(motion=STILL, sensor=sensor, initial=at(0, 0, existence=1))).run(
        list(values[:, None])
    )
    means, covariances = kalman.batch_filter(values)[:2]
    np.testing.assert_allclose([scan.covariances[0] for scan in result.history], covariances, atol=1e-12)
    np.testing.assert_allclose(result.estimates_with_uncertainty()["std_y"], covariances[:, 1, 1] ** 0.5)
    np.testing.assert_allclose(
        result.track_covariances, kalman.rts_smoother(means, covariances)[1], atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "turning"])
def test_95_percent_regions_hold_the_truth_about_that_often(backend, name):
    scenario, inside = load_scenario(name), {"estimates": [], "tracks": []}
    for seed in range(4):
        scene = simulate(scenario, rng=seed)
        result = backend(scenario.model).run(scene.scans)
        online = np.concatenate([scan.covariances for scan in result.history])
        for kind, table, covariances in (
            ("estimates", result.estimates, online),
            ("tracks", result.tracks(), result.track_covariances),
        ):
            for time, truth in zip(scene.scans.times, scene.truth_states, strict=True):
                rows = np.flatnonzero(table["time"] == time)
                places = table[["x", "y"]].to_numpy()[rows]
                ours, theirs, _ = match(places, truth[:, :2], scenario.cutoff)
                errors, precisions = (
                    places[ours] - truth[theirs, :2],
                    np.linalg.inv(covariances[rows[ours], :2, :2]),
                )
                inside[kind] += list(
                    np.einsum("ni,nij,nj->n", errors, precisions, errors) < chi2.ppf(0.95, 2)
                )
    for values in inside.values():
        error = (0.95 * 0.05 * 5 / len(values)) ** 0.5  # errors last for about five scans
        assert 0.92 - error < np.mean(values) < 0.98 + error


@pytest.mark.parametrize("noise", [1e-6, 1.0])
def test_a_certain_target_with_a_very_wide_prior_is_found(backend, noise):
    model = Model(
        motion={"kind": "constant_velocity", "noise_std": 0, "survival_probability": 0.99},
        sensor={"kind": "position", "noise_std": noise, "detection_probability": 0.9},
        clutter={"rate": 1, "region": {"x": [0, 640], "y": [0, 480]}},
        initial={"kind": "gaussian", "existence": 1, "mean": [0, 0, 0, 0], "std": 1e4},
    )
    tracks = backend(model).run([[[10 + t / 2, 100]] for t in range(40)]).tracks()
    assert tracks["id"].tolist() == [1] * 40


@pytest.mark.filterwarnings("ignore:detections form a trail")  # the count takes long to recover
def test_particles_find_a_target_again_after_three_misses():
    paper = load_scenario("paper").model
    paths = np.array([birth.mean for birth in paper.initial])
    scans = [(paths[:, :2] + t * paths[:, 2:])[int(20 < t < 24) :] for t in range(1, 51)]
    lasts = [ParticleCPHD(paper, rng=seed, particles=400).run(scans).history[-1] for seed in range(30)]
    for scan in lasts:
        np.testing.assert_allclose(np.sort(scan.states[:, 0]), scans[-1][:, 0], atol=20)


@pytest.mark.parametrize("centres", [[[0, 0]], [[0, 0], [8, 8]], [[0, 0], [8, 0], [0, 8], [30, 30]]])
def test_groups_are_cut_into_their_peaks(centres):
    rng = np.random.default_rng(0)
    source = rng.integers(len(centres), size=2000)
    places = (np.array(centres)[source] + rng.normal(size=(2000, 2))) @ [[1e3, 0.9], [0, 1]]  # in any units
    order, starts = cut_at_valleys(places.T.copy(), np.ones(2000), np.array([0, 2000]))
    assert sorted(order) == list(range(2000))
    assert len(starts) == len(centres) + 1
    assert all(np.bincount(part).max() > 0.97 * len(part) for part in np.split(source[order], starts[1:-1]))


def test_modes_whose_tails_overlap_each_get_a_group():
    rng = np.random.default_rng(0)
    source = rng.integers(2, size=2000)
    places = 5 * source + rng.normal(size=(2, 2000))
    order, starts = cut_at_valleys(places, np.ones(2000), np.array([0, 2000]))
    # A cut can strand the tip of a tail, which may then become a small group of its own.
    largest = sorted(np.split(source[order], starts[1:-1]), key=len)[-2:]
    assert sum(map(len, largest)) > 0.97 * 2000
    assert all(np.bincount(part).max() > 0.97 * len(part) for part in largest)
