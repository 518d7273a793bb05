"""Targets that report at their own times."""

import numpy as np
import pytest

from comparisons import compare, score, simulate
from cphd import Model
from cphd.models.compiled import compile_model
from cphd.numerics.gaussians import Moments
from cphd.recursion.kalman import predict_states
from gm_cphd import GaussianCPHD, infer

SPEEDS = {"kind": "uniform", "std": {"vx": 4, "vy": 4}}
MODEL = Model(
    time={"step": 10, "start": 0, "end": 300},
    motion={"kind": "constant_velocity", "noise_std": 0.05, "survival_probability": 0.999},
    sensor={"kind": "position", "noise_std": 5, "report_rate": 1.5},
    clutter={"rate": 0.3, "region": {"x": [0, 20_000], "y": [0, 20_000]}},
    birth=[{**SPEEDS, "rate": 0.01}],
    initial=[{**SPEEDS, "rate": 6}],
    smc={"particles": 1500},
)


@pytest.fixture(scope="module")
def scene():
    return simulate(MODEL, rng=0)


def test_silence_is_a_poisson_processs_however_it_is_cut(backend):
    one = {"kind": "gaussian", "existence": 0.5, "mean": [0, 0, 0, 0], "std": 1}
    tracker = backend(MODEL.replace({"initial": [one], "birth": None, "motion.survival_probability": 1}))
    scans = [tracker.step(time, []) for time in (0.3, 7, 7.1, 12)]
    silence = np.exp(-1.5 * 1.2)
    assert scans[-1].updated.mean == pytest.approx(silence / (1 + silence))
    assert sum(scan.log_likelihood for scan in scans) == pytest.approx(np.log((1 + silence) / 2) - 0.3 * 1.2)


def test_others_reports_do_not_change_a_targets_motion():
    first, second, whole = (
        compile_model(MODEL).dynamics(*ends).survivor for ends in ((0, 3), (3, 7), (0, 7))
    )
    np.testing.assert_allclose(
        second.affine[0] @ first.covariance @ second.affine[0].T + second.covariance, whole.covariance
    )


def test_equal_intervals_share_their_dynamics_unless_the_motion_depends_on_time():
    compiled = compile_model(MODEL)
    assert compiled.dynamics(0, 3) is compiled.dynamics(5, 8)
    assert compiled.dynamics(5, 9).interval.duration == 4

    def noise_std(states, dt, time):
        return np.full((len(states), 2), 1.0 + time)

    varying = compile_model(MODEL.replace({"motion.noise_std": noise_std}))
    at_rest = Moments(np.zeros((1, 4)), np.zeros((1, 4, 4)))
    early, late = (predict_states(varying.dynamics(start, start + 3).survivor, at_rest) for start in (0, 5))
    np.testing.assert_allclose(late.covariances, 36 * early.covariances)


def test_all_are_tracked_and_no_table_grows_with_the_targets(backend, scene):
    result = backend(MODEL).run(scene.detections)
    for table in (result.tracks(), result.live(2)):
        assert score(table, scene.truth)["edge_f1"] > 0.97
    assert result.tracks()["id"].nunique() <= scene.truth["id"].nunique() + 1
    assert len(result.estimates) <= len(scene.detections) and result.cardinality["time"].nunique() <= 31


@pytest.mark.slow
def test_on_average_all_are_counted_and_live_tracks_keep_their_ids(backend):
    count_errors, spare_ids = [], []
    for seed in range(8):
        scene = simulate(MODEL, rng=seed)
        if scene.truth.empty:
            continue
        result = backend(MODEL).run(scene.detections)
        lives = scene.truth.groupby("id")["time"].agg(np.ptp).sum() / np.ptp(scene.truth["time"])
        count_errors.append(result.scans["count_mean"].mean() - lives)
        spare_ids.append(result.live(2)["id"].nunique() - scene.truth["id"].nunique())
    # Each is within one target, as far as its standard error can tell.
    for errors in (count_errors, spare_ids):
        assert abs(np.mean(errors)) < 1 + 2 * np.std(errors, ddof=1) / np.sqrt(len(errors))


def test_a_track_survives_a_silence_of_thirty_usual_gaps(scene):
    quiet = scene.truth.query("id == 1 and 50 < time < 250")["time"]
    detections, truth = (table[~table["time"].isin(quiet)] for table in (scene.detections, scene.truth))
    assert GaussianCPHD(MODEL).run(detections).tracks()["id"].nunique() == truth["id"].nunique()


def test_they_are_recognised_and_fitted(scene):
    rough = MODEL.replace({"sensor.report_rate": 0.5, "sensor.noise_std": 12})
    for model in (infer(scene.detections).model, GaussianCPHD(rough).fit(scene.detections).model):
        error = 4 / np.sqrt(len(scene.truth))
        assert model.sensor.report_rate / model.time.step == pytest.approx(0.15, rel=error)
        assert model.sensor.noise_std == pytest.approx(5, rel=error)


def test_a_study_pools_them_by_step():
    study = compare(MODEL.replace({"time.end": 100}), backends="gm", runs=3, tracks=True, jobs=1)
    assert study.per_scan["time"].tolist() == list(range(10, 101, 10))
    assert study.summary["edge_f1"][0] > 0.9 and abs(study.summary["count_error"][0]) < 1.5
