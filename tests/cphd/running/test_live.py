"""Live tracks: what is reported is final, exact where it can be, and survives errors and restarts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

from comparisons import load_scenario, score, simulate
from cphd import InputError
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

STORED = Path(__file__).parents[1] / "stored"
# Particles take the Gaussian window unless the model needs them, as this profile makes it.
FADING = {
    "sensor.detection_probability": {"kind": "radial", "peak": 0.95, "scale": 1e5},
    "smc.particles": 300,
}
KINDS = {"gm": GaussianCPHD, "smc": lambda model: ParticleCPHD(model.replace(FADING), rng=0)}


@pytest.fixture(params=list(KINDS))
def kind(request):
    return KINDS[request.param]


@pytest.fixture(scope="module")
def scene():
    paper = load_scenario("paper")
    return simulate(paper.with_model(paper.model.replace({"time.end": 30})), rng=1)


def family(time):
    """A target, its daughter from time 10, and a stranger from time 15."""
    points = [[100 + 5 * time, 500], [100 + 5 * time, 500 + 5 * (time - 9)], [800, 100 + 3 * time]]
    return np.array(points[: 1 + (time >= 10) + (time >= 15)], dtype=float)


def fed(live, times, points=family):
    return [scan for time in times for scan in live.step(time, points(time))]


def plain(scans):
    return [[np.asarray(getattr(scan, field)).tolist() for field in scan.__slots__] for scan in scans]


@pytest.mark.parametrize("lag", [0, 3])
def test_cutting_the_file_changes_no_row_that_was_due(kind, scene, lag):
    tracker = kind(scene.model.replace({"time.end": None}))
    whole = tracker.run(scene.detections).live(lag, uncertainty=True)
    cut = tracker.run(scene.detections.query("time <= 17 + @lag")).live(lag, uncertainty=True)
    pd.testing.assert_frame_equal(whole.query("time <= 17"), cut.query("time <= 17"), check_exact=True)
    assert whole["parent"].notna().any()
    assert whole.groupby("id")["parent"].nunique(dropna=False).eq(1).all()
    assert not whole.duplicated(["time", "id"]).any()


def test_steps_give_the_rows_of_a_run_and_name_their_detections(kind, scene):
    tracker, points = kind(scene.model), scene.scans.points
    live = tracker.live(2)
    scans = fed(live, range(1, 31), lambda time: points[time - 1])
    assert [scan.time for scan in scans] == list(range(1, 29))
    scans += live.flush()
    table = tracker.run(scene.scans).live(2)
    np.testing.assert_array_equal(np.concatenate([scan.ids for scan in scans]), table["id"])
    np.testing.assert_allclose(np.concatenate([scan.states for scan in scans]), table.iloc[:, 3:], atol=1e-9)
    gaps = [
        (own[row] - state[:2]) / np.sqrt(100 + np.diag(spread)[:2])  # in standard deviations, at least
        for own, scan in zip(points, scans, strict=True)
        for row, state, spread in zip(scan.detections, scan.states, scan.covariances, strict=True)
        if row >= 0
    ]
    assert len(gaps) > 0.85 * len(table) and abs(np.array(gaps)).max() < 5
    assert live.flush() == []


@pytest.mark.parametrize("lag", [0, 2, 7])
def test_one_certain_target_gets_filterpys_fixed_lag_smoother(plane, lag):
    model = plane.replace(
        {
            "birth": None,
            "spawn": None,
            "clutter.rate": 0,
            "sensor.detection_probability": 1,
            "motion.survival_probability": 1,
        }
    )
    compiled, points = compile_model(model), np.array([family(time)[0] for time in range(1, 21)])
    points += np.random.default_rng(0).normal(size=points.shape)
    kalman = KalmanFilter(4, 2)
    kalman.x, kalman.P = compiled.initial.gaussian.means[0], compiled.initial.gaussian.covariances[0]
    kalman.F, kalman.Q = compiled.one_step.survivor.affine.matrix, compiled.one_step.survivor.covariance
    kalman.H, kalman.R = (
        compiled.primary_sensor.measurement.matrix,
        compiled.primary_sensor.measurement.covariance,
    )
    means, covariances, _, _ = kalman.batch_filter(points)
    for k, scan in enumerate(fed(GaussianCPHD(model).live(lag), range(1, 21), lambda time: points[time - 1])):
        smoothed = kalman.rts_smoother(means[: k + lag + 1], covariances[: k + lag + 1])
        np.testing.assert_allclose(scan.states, smoothed[0][[k]], atol=1e-4)
        np.testing.assert_allclose(scan.covariances, smoothed[1][[k]], atol=1e-4)


@pytest.mark.slow
def test_more_lag_is_better_and_tends_to_the_smoothed_tracks():
    errors = []
    for seed in range(3):
        scene = simulate("paper", rng=seed)
        result = GaussianCPHD(scene.model).run(scene.scans)
        tables = [result.estimates, result.live(0), result.live(3), result.live(12), result.tracks()]
        errors.append([score(table, scene.truth)["ospa_position"] for table in tables])
    estimates, prompt, late, latest, smoothed = np.mean(errors, axis=0)
    assert estimates > prompt > late > latest == pytest.approx(smoothed, rel=0.1)


def test_crossing_targets_keep_their_ids(plane):
    rng, model = (
        np.random.default_rng(0),
        plane.replace({"initial": [{"kind": "uniform", "rate": 2, "std": {"vx": 5, "vy": 5}}]}),
    )
    for _ in range(5):
        scans = fed(
            GaussianCPHD(model).live(3),
            range(1, 31),
            lambda t: rng.normal([[400 + 5 * t, 485 + t], [400 + 5 * t, 515 - t]]),
        )
        assert scans[5].ids.tolist() == scans[-1].ids.tolist() == [1, 2]
        assert np.diff(scans[5].states[:, 1]) * np.diff(scans[-1].states[:, 1]) < 0


def test_a_division_ends_the_mother_and_names_her_as_both_daughters_parent(kind, dividing):
    def points(time):
        # Off centre: particles can report a third daughter if the two are equally far from their mother.
        return [[200, 150]] if time < 12 else [[194, 150], [210, 150]]

    scans = fed(kind(dividing.replace({"time": None, "initial.0.rate": 1})).live(4), range(1, 25), points)
    assert (scans[8].ids.tolist(), scans[-1].ids.tolist(), scans[-1].parents.tolist()) == (
        [1],
        [2, 3],
        [1, 1],
    )


def test_a_target_keeps_its_id_through_a_silence_longer_than_the_window(plane):
    live = GaussianCPHD(plane.replace({"sensor.detection_probability": 0.4})).live(1)
    scans = fed(live, [*range(1, 9), *range(17, 22)], lambda time: family(time)[:1])
    assert [scan.time for scan in scans] == list(range(1, 21))
    assert scans[6].ids.tolist() == scans[-1].ids.tolist() == [1]


@pytest.mark.parametrize("done", [0, 1, 13])
def test_a_restored_tracker_continues_identically(kind, plane, tmp_path, done):
    tracker = kind(plane)
    fed(live := tracker.live(3), range(1, done + 1))
    live.save(tmp_path / "live.npz")
    restored = type(tracker).load_live(tmp_path / "live.npz", tracker.model)
    rest = [plain(fed(each, range(done + 1, 22)) + each.flush()) for each in (live, restored)]
    assert rest[0] == rest[1] and restored.lag == 3


@pytest.mark.parametrize("name", list(KINDS))
@pytest.mark.parametrize("version", [2, 3])
def test_stored_live_trackers_open(plane, name, version):
    tracker = KINDS[name](plane)
    (scan,) = (
        type(tracker).load_live(STORED / f"live-{name}-{version}.npz", tracker.model).step(21, family(21))
    )
    assert (scan.time, scan.ids.tolist(), scan.parents.tolist()) == (19, [1, 2, 3], [0, 1, 0])
    np.testing.assert_allclose(np.sort(scan.states[:, :2], axis=0), np.sort(family(19), axis=0), atol=1)


def test_a_bad_scan_leaves_the_tracker_as_it_was(kind, plane):
    broken = []

    def survival(states):
        if broken and broken.pop():
            raise InputError("a slip")
        return np.full(len(states), 0.99)

    live, twin = (kind(plane.replace({"motion.survival_probability": survival})).live(2) for _ in range(2))
    fed(live, range(1, 12)), fed(twin, range(1, 12))
    broken += [True] + [False] * 5  # after the filter, and within the window
    for time, points in ((14, family(14)), (11, family(11)), (12, [[np.nan, 1]]), (12.5, family(12))):
        with pytest.raises(InputError):
            live.step(time, points)
    assert plain(fed(live, range(12, 18))) == plain(fed(twin, range(12, 18)))


def test_what_is_kept_does_not_grow(kind, plane, tmp_path):
    live, sizes = kind(plane).live(2), []
    for first in (1, 41):
        fed(live, range(first, first + 40), lambda time: family(time)[:1])
        live.save(tmp_path / "live.npz")
        sizes.append((tmp_path / "live.npz").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]


def test_a_wrong_lag_or_checkpoint_is_refused(plane):
    for lag in (-1, 1.5, True, 10**6):
        with pytest.raises(InputError, match="lag must be a whole number"):
            GaussianCPHD(plane).live(lag)
    with pytest.raises(InputError, match="not by a live tracker"):
        GaussianCPHD.load_live(STORED / "gm-1.npz", plane)


@pytest.mark.slow
def test_a_long_gap_reports_every_scan_and_ends_as_a_whole_run_does(dividing):
    model = dividing.replace({"time": None, "birth": [{"kind": "uniform", "rate": 0.5}]})
    times = [1, 2, 3, 3000, 3001, 3002]
    tracker = GaussianCPHD(model)
    live = tracker.live(1)
    reported = [scan for time in times for scan in live.step(time, [[50, 50]])] + live.flush()
    assert [scan.time for scan in reported] == list(range(1, 3003))
    last = [tracker.step(time, [[50, 50]]) for time in times][-1]
    whole = tracker.run({"time": times, "x": [50] * 6, "y": [50] * 6}).history[-1]
    assert last.updated.mean == pytest.approx(whole.updated.mean, rel=1e-9)


def test_a_long_gap_is_skipped_though_unseen_births_keep_their_estimates(plane):
    times_run = []

    def nearly_blind(states, time):
        times_run.append(time)
        return np.full(len(states), 0.01)

    model = plane.replace(
        {
            "spawn": None,
            "motion.survival_probability": 0.9,
            "sensor.detection_probability": nearly_blind,
            "birth": [{"kind": "gaussian", "rate": 0.5, "mean": [0] * len(plane.state_columns), "std": 1}],
        }
    )
    tracker = GaussianCPHD(model)
    tracker.step(1, [[0, 0]])
    last = tracker.step(5000, [])
    assert len(last.ids) and len(set(times_run)) < 1000
    # The fixed point of n = (0.9 n + 0.5) (1 - 0.01).
    assert last.updated.mean == pytest.approx(0.5 * 0.99 / (1 - 0.9 * 0.99), rel=1e-6)
