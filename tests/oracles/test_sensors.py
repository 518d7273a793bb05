"""Several sensors: against filterpy, against one sensor, and against Bayes's rule for who looked."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

from comparisons import compare, load_scenario, score, simulate
from cphd import InputError, Model, TrackingWarning
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD

SURE = {"kind": "position", "detection_probability": 1.0}
MOTION = {"kind": "constant_velocity", "noise_std": 0.5, "survival_probability": 1.0}
ONE = {"kind": "gaussian", "existence": 1, "mean": [0, 0, 2, 1], "std": [5, 5, 1, 1]}
SQUARE = {"x": [0, 1000], "y": [0, 1000]}


def test_two_certain_sensors_equal_the_kalman_filter_and_smoother_on_the_stacked_measurement():
    sensors = {
        "plane": {**SURE, "noise_std": 2},
        "line": {**SURE, "kind": "linear", "columns": ["s"], "matrix": [[1, 1, 0, 3]], "noise_std": 0.7},
    }
    model = Model(time={"end": 20}, motion=MOTION, sensors=sensors, initial=[ONE])
    table, move = simulate(model, rng=0).detections, compile_model(model).one_step.survivor
    kalman = KalmanFilter(4, 3)
    kalman.x, kalman.P, kalman.F, kalman.Q = (
        np.array([0, 0, 2, 1.0]),
        np.diag([25, 25, 1, 1.0]),
        move.affine[0],
        move.covariance,
    )
    kalman.H, kalman.R = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 3.0]]), np.diag([4, 4, 0.49])
    means, covariances, _, _ = kalman.batch_filter(table.groupby("time")[["x", "y", "s"]].sum().to_numpy())
    result = GaussianCPHD(model).run(table)
    np.testing.assert_allclose([scan.states[0] for scan in result.history], means, atol=1e-9)
    np.testing.assert_allclose([scan.covariances[0] for scan in result.history], covariances, atol=1e-9)
    np.testing.assert_allclose(
        result.tracks().iloc[:, 3:], kalman.rts_smoother(means, covariances)[0], atol=1e-6
    )
    assert result.linked()["track_id"].eq(1).all() and result.scans["detections"].eq(2).all()


def test_one_sensor_under_sensors_equals_the_lone_one(backend, plane):
    plane = plane.replace({"time.end": 25, "sensor.detection_probability": 0.6})
    named = plane.replace(
        {"sensor": None, "clutter": None, "sensors": {"a": {**dict(plane.sensor), "clutter": plane.clutter}}}
    )
    table = simulate(plane, rng=0).detections.query("time != 7")
    ours, theirs = backend(named).run(table.assign(sensor="a")), backend(plane).run(table)
    for name in ("estimates", "cardinality", "scans"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), check_exact=True)
    pd.testing.assert_frame_equal(ours.tracks(), theirs.tracks(), check_exact=True)


@pytest.mark.parametrize(
    ("rows", "schedule", "silence"),
    [
        ("", None, 1),
        ("1,a,,\n", None, 0.4),
        ("1,a,,\n1,b,,\n", None, 0.4 * 0.2),
        ("", {}, 0.2),
        ("", {"every": 2, "first": 2}, 1),
        ("", {"windows": [[0, 1]]}, 0.2),
    ],
)
def test_a_sensor_that_looked_and_saw_nothing_is_evidence_and_one_that_did_not_is_none(
    backend, write, rows, schedule, silence
):
    sensors = {
        "a": {**SURE, "detection_probability": 0.6, "noise_std": 1},
        "b": {**SURE, "detection_probability": 0.8, "noise_std": 1, "schedule": schedule},
    }
    model = Model(
        time={"start": 0, "end": 1}, motion=MOTION, sensors=sensors, initial=[{**ONE, "existence": 0.5}]
    )
    (scan,) = backend(model).run(write(f"time,sensor,x,y\n{rows}")).history
    stepped = backend(model).step(1, {row.split(",")[1]: [] for row in rows.split()})
    assert scan.updated.mean == pytest.approx(silence / (1 + silence)) == stepped.updated.mean


@pytest.fixture(scope="module")
def mixed():
    """A radar, a camera that looks every other scan, and a bearing."""
    sensors = {
        "ear": {
            "kind": "bearing",
            "position": [0, 500],
            "noise_std": 0.01,
            "detection_probability": 0.9,
            "clutter": {"rate": 1, "region": {"bearing": [0, 3.14]}},
        },
        "radar": {
            "kind": "range_bearing",
            "noise_std": [3, 0.005],
            "detection_probability": 0.8,
            "clutter": {"rate": 2, "region": {"range": [200, 1400], "bearing": [0.1, 1.5]}},
        },
        "camera": {
            "kind": "position",
            "noise_std": 2,
            "detection_probability": 0.9,
            "clutter": {"rate": 2, "region": SQUARE},
            "schedule": {"every": 2},
        },
    }
    speeds = {"kind": "uniform", "std": {"vx": 3, "vy": 3}}
    spawn = {
        "kind": "bernoulli",
        "probability": 0.03,
        "components": [{"transition": "motion", "std": [3, 3, 4, 4]}],
    }
    model = Model(
        time={"start": 0, "end": 20},
        motion={**MOTION, "survival_probability": 0.995},
        sensors=sensors,
        spawn=spawn,
        initial=[{**speeds, "rate": 4}],
        birth=[{**speeds, "rate": 0.05}],
        smc={"particles": 1500},
    )
    return simulate(model, rng=2)


@pytest.mark.slow
def test_sensors_of_several_kinds_work_in_steps_tracks_and_live_tracks(backend, mixed, tmp_path):
    result, tracker, live = (
        backend(mixed.model).run(mixed.detections),
        backend(mixed.model),
        backend(mixed.model).live(1),
    )
    assert mixed.detections.query("sensor == 'camera'")["time"].unique().tolist() == list(range(1, 21, 2))
    reported = []
    for (time, rows), expected in zip(mixed.detections.groupby("time"), result.history, strict=True):
        np.testing.assert_array_equal(tracker.step(time, rows).states, expected.states)
        reported += live.step(time, rows)
        live.save(tmp_path / "live.npz")
        live = type(tracker).load_live(tmp_path / "live.npz", mixed.model) if time == 9 else live
    np.testing.assert_allclose(
        np.concatenate([scan.states for scan in reported + live.flush()]), result.live(1).iloc[:, 3:]
    )
    assert (
        reported[-1].detections.shape == (len(reported[-1].ids), 3)
        and (reported[-1].detections >= 0).any(axis=0).all()
    )
    errors = [
        score(table, mixed.truth, cutoff=50)["ospa_position"]
        for table in (result.estimates, result.live(1), result.tracks())
    ]
    assert errors[2] < 10 and max(errors[1:]) < errors[0] < 25
    assert result.intensity(20).expected() == pytest.approx(result.history[-1].updated.mean)


def test_each_sensors_numbers_are_fitted(mixed):
    rough = mixed.model.replace({"sensors.radar.clutter.rate": 6, "sensors.radar.detection_probability": 0.5})
    fixed = [
        "motion",
        "spawn",
        "birth",
        "initial",
        "sensors.ear",
        "sensors.camera",
        "sensors.radar.noise_std",
    ]
    table = GaussianCPHD(rough).fit(mixed.detections, fixed=fixed).parameters
    assert table["parameter"].tolist() == [
        "sensors.radar.detection_probability",
        "sensors.radar.clutter.rate",
    ]
    assert (
        (2 * table["low"] - table["estimate"] < [0.8, 2]) & (2 * table["high"] - table["estimate"] > [0.8, 2])
    ).all()


def test_two_bearings_give_under_a_fifth_of_ones_error():
    both = load_scenario("two-bearings")
    alone, errors = both.model.replace({"sensors.east": None}), []
    for seed in range(3):
        scene = simulate(both, rng=seed)
        results = (
            GaussianCPHD(both.model).run(scene.detections),
            GaussianCPHD(alone).run(scene.detections.query("sensor == 'west'")),
        )
        errors.append(
            [score(result.estimates, scene.truth, cutoff=both.cutoff)["ospa_position"] for result in results]
        )
    two, one = np.mean(errors, axis=0)
    assert two < one / 5


@pytest.mark.slow
def test_a_study_shows_the_count_following_the_break_up():
    study = compare("break-up", backends="gm", models=["birth", "zip"], runs=2, jobs=1)
    errors = study.per_scan.query("time >= 120").groupby("model")["count_error_absolute"].mean()
    assert errors["zip"] < 2 and errors["birth"] > 2 * errors["zip"]
    assert study.floor["left_to_gain"][0] > 0


def test_what_names_no_sensor_is_refused(mixed, write):
    tracker, header = GaussianCPHD(mixed.model), "time,sensor,bearing,range,x,y\n1,ear,1,,,\n"
    with pytest.raises(InputError, match=r"row 3: sensor is 'rader', .* did you mean 'radar'"):
        tracker.run(write(header + "1,rader,1,500,,\n"))
    with pytest.warns(TrackingWarning, match="row 3: range is missing"):
        tracker.run(write(header + "1,radar,1,,,\n"))
    for points, message in (({"eye": []}, "there is no sensor 'eye'"), ([[1, 2]], "say whose points")):
        with pytest.raises(InputError, match=message):
            tracker.step(1, points)
    for changes, message in (
        ({"clutter": {"rate": 1, "region": SQUARE}}, "each of the sensors has its own"),
        ({"sensors.ear.report_rate": 1, "sensors.ear.detection_probability": None}, "needs a lone sensor"),
    ):
        with pytest.raises(InputError, match=message):
            mixed.model.replace(changes)
