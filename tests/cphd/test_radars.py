"""Doppler, slant range, telescopes, moving platforms and ground sites."""

import numpy as np
import pandas as pd
import pytest

import cphd
from comparisons import simulate
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

BACKENDS = pytest.mark.parametrize(
    "make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0, particles=2000)], ids=["gm", "smc"]
)
RADAR = cphd.Model(
    time=cphd.Time(start=0, end=20),
    motion=cphd.ConstantVelocity(noise_std=0.3, survival_probability=0.999),
    sensor=cphd.RangeBearingSensor(
        angle_unit="degrees", noise_std={"range": 10, "bearing": 0.2}, detection_probability=0.95
    ),
    clutter=cphd.Clutter(rate=2, region={"range": (0, 9000), "bearing": (-180, 180)}),
    initial=[
        cphd.GaussianBirth(existence=1, mean=[x, 3000, 20, -10], std=[50, 50, 5, 5]) for x in (-2000, 2500)
    ],
)
DOPPLER = {
    "sensor.range_rate": True,
    "sensor.noise_std.range_rate": 0.5,
    "clutter.region.range_rate": (-100, 100),
}
TIMES = np.arange(0, 21.0)
TURNING = {
    "time": TIMES,
    "x": 300 * np.sin(TIMES / 9),
    "y": 300 * np.cos(TIMES / 9),
    "heading": (340 + 7 * TIMES) % 360,
}
POSES = {"sensor.pose_columns": {"x": "own_x", "y": "own_y", "heading": "bow"}}
STATE = ["x", "y", "vx", "vy"]


def measurement(model):
    return compile_model(model).primary_sensor.measurement


@pytest.mark.parametrize(
    "sensor",
    [
        cphd.RangeBearingSensor(
            slant=True, path=[[0, 0, 0, 50], [10, 900, -300, 80]], noise_std=1, report_rate=1
        ),
        cphd.RangeBearingSensor(position=[5, 9], velocity=[30, -4], noise_std=1, report_rate=1),
        cphd.RangeAzimuthElevationSensor(
            site=cphd.GroundSite(latitude=40, longitude=10, ellipsoid="wgs84"), noise_std=1, report_rate=1
        ),
    ],
)
def test_a_range_rate_is_the_slope_of_the_range(sensor):
    motion = cphd.ConstantVelocity(dimensions=3, noise_std=1, survival_probability=1)
    measure = measurement(
        cphd.Model(motion=motion, sensor=sensor).replace({"sensor.range_rate": True})
    ).measure
    position, velocity = np.array([4000.0, -900, 2500]), np.array([-70.0, 200, 15])
    before, now, after = (
        measure(np.r_[position + t * velocity, velocity][None], 3 + t)[0] for t in (-1e-3, 0, 1e-3)
    )
    assert now[-1] == pytest.approx((after[0] - before[0]) / 2e-3, abs=1e-4)


@BACKENDS
def test_a_first_detections_range_rate_gives_its_radial_velocity_and_weighs_it(make):
    model = RADAR.replace(DOPPLER | {"initial": cphd.UniformBirth(rate=1, std=20), "clutter.rate": 0.01})
    scan = make(model).step(1, [[3000, 90, 30]])
    assert scan.states[0, [0, 2]] == pytest.approx([3000, 30], abs=1.5)
    assert scan.covariances[0].diagonal()[2:] ** 0.5 == pytest.approx([0.5, 20], rel=0.15)
    # Births are even over range and bearing, but their range rates are N(0, 20^2 + 0.5^2).
    born = 0.999 * 0.95 * np.exp(-(30**2) / 2 / 400.25) / np.sqrt(2 * np.pi * 400.25)
    assert scan.log_likelihood == pytest.approx(
        np.log((born + 0.01 / 200) / 9000 / 360) - 0.999 * 0.95 - 0.01, abs=1e-3
    )


@BACKENDS
def test_a_target_in_the_doppler_notch_is_not_given_up(make):
    notch = cphd.BlindZone(region={"range_rate": (-3, 3)}, outside=0.99)
    crossing = cphd.GaussianBirth(existence=1, mean=[-300, 3000, 30, 0], std=[1, 1, 0.1, 0.1])
    changes = {"sensor.detection_probability": notch, "initial": [crossing], "motion.noise_std": 0.01}
    model = RADAR.replace(DOPPLER | changes | {"motion.survival_probability": 0.98})
    assert len(make(model).step(12, []).ids) == 1
    assert len(make(model.replace({"sensor.detection_probability": 0.99})).step(12, []).ids) == 0


@BACKENDS
def test_a_slant_range_places_a_newborn_at_its_height(make):
    birth = cphd.UniformBirth(rate=1, mean={"z": 4100}, std={"z": 30, "vx": 5, "vy": 5, "vz": 1})
    changes = {"motion.dimensions": 3, "sensor.slant": True, "sensor.position": [0, 0, 100], "initial": birth}
    scan = make(RADAR.replace(changes | {"clutter.rate": 0.01})).step(1, [[5000, 90]])
    assert scan.states[0, :3] == pytest.approx([3000, 0, 4100], abs=6)
    assert scan.covariances[0, 0, 2] == pytest.approx(-(30**2) * 4 / 3, rel=0.2)  # higher means nearer


@BACKENDS
def test_two_telescopes_fix_a_position(make):
    post = {"kind": "azimuth_elevation", "noise_std": 1e-3, "detection_probability": 1}
    model = cphd.Model(
        motion=cphd.RandomWalk(dimensions=3, noise_std=3, survival_probability=1),
        sensors={"a": post, "b": post | {"position": [1000, 0, 0]}},
        initial=cphd.GaussianBirth(existence=1, mean=[10, 990, 1005], std=10),
    )
    seen = {"a": [[0, np.pi / 4]], "b": [[-np.pi / 4, np.arctan(0.5**0.5)]]}
    assert make(model).run([seen] * 4).tracks().iloc[-1][["x", "y", "z"]].tolist() == pytest.approx(
        [0, 1000, 1000], abs=2
    )


@BACKENDS
@pytest.mark.parametrize("more", [{}, DOPPLER], ids=["plain", "doppler"])
def test_a_turning_platform_gives_the_tracks_of_the_same_scene_in_a_fixed_frame(make, more):
    table = simulate(RADAR.replace(more | POSES | {"sensor.path": TURNING}), rng=0).detections
    from_north = table.assign(bearing=(table["bearing"] + table["bow"] + 180) % 360 - 180)
    unturned = {name: TURNING[name] for name in ("time", "x", "y")}
    fixed = make(RADAR.replace(more | {"sensor.path": pd.DataFrame(unturned)[1:]})).run(from_north).tracks()
    for changes in (POSES, {"sensor.path": pd.DataFrame(TURNING)[1:]}):
        tracks = make(RADAR.replace(more | changes)).run(table).tracks()
        np.testing.assert_allclose(tracks[STATE], fixed[STATE], atol=1e-6 if make is GaussianCPHD else 1)


@BACKENDS
def test_poses_pass_through_steps_live_tracks_and_checkpoints(make, tmp_path):
    model = RADAR.replace(POSES | {"sensor.noise_columns": {"range": "sr"}})
    table = simulate(model.replace({"sensor.path": TURNING}), rng=0).detections
    table["sr"] = np.resize([5, 10, 30], len(table))
    result = make(model).run(table)
    assert list(result.detections) == ["time", "range", "bearing", "sr", "own_x", "own_y", "bow"]
    tracker, live, states = make(model), make(model).live(2), []
    for time, rows in table.groupby("time"):
        scan = tracker.step(time, rows)
        states += [each.states for each in live.step(time, rows.iloc[:, 1:].to_numpy())]
        if time == 9:
            live.save(tmp_path / "live.npz")
            live = type(tracker).load_live(tmp_path / "live.npz", tracker.model)
    states += [each.states for each in live.flush()]
    np.testing.assert_allclose(scan.states, result.history[-1].states, atol=1e-6)
    np.testing.assert_allclose(np.concatenate(states), result.live(2)[STATE], atol=1e-6)


def test_a_path_may_be_a_file_beside_the_model(tmp_path):
    dates = pd.to_datetime(TIMES, unit="s").strftime("%Y-%m-%dT%H:%M:%SZ")
    pd.DataFrame(TURNING | {"time": dates})[::-1].to_csv(
        tmp_path / "ship.csv", sep=";", decimal=",", index=False
    )
    RADAR.to_toml(tmp_path / "model.toml")
    text = (tmp_path / "model.toml").read_text().replace("[sensor]\n", '[sensor]\npath = "ship.csv"\n')
    (tmp_path / "model.toml").write_text(text)
    model = cphd.Model.from_toml(tmp_path / "model.toml")
    np.testing.assert_allclose(pd.DataFrame(model.sensor.path), pd.DataFrame(TURNING))
    model.to_toml(tmp_path / "again.toml")
    assert cphd.Model.from_toml(tmp_path / "again.toml") == model
    assert measurement(model).pose(2.5).heading == pytest.approx(357.5)  # it passes north the short way


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor.noise_columns": {"rang": "s"}}, r"sensor\.noise_columns: there is no column 'rang'"),
        ({"sensor.noise_columns": {"range": "bearing"}}, r"noise_columns\.range: 'bearing' is taken"),
        (
            {"sensor.noise_columns": {"range": "s"}, "sensor.noise_std": len},
            "needs a constant Gaussian noise",
        ),
        ({"sensor.pose_columns": {"yaw": "s"}}, r"sensor\.pose_columns: there is no column 'yaw'"),
        ({"sensor.bias": {"azimuth": 1}}, r"sensor\.bias: there is no column 'azimuth'"),
        ({"sensor.bias": [1, 2, 3]}, r"sensor\.bias: has 3 entries"),
        ({"sensor.slant": True}, r"sensor\.slant: needs 3 position columns"),
        ({"sensor.noise_std.range_rate": 1}, "range_rate = true"),
        (DOPPLER | {"motion.kind": "random_walk"}, r"sensor\.range_rate: needs a motion with a velocity"),
        ({"sensor.path": [[1, 0, 0], [1, 5, 5]]}, r"sensor\.path: its times must increase"),
        ({"sensor.path": [[1, 0, 0, 90]]}, "for a heading, give a table with named columns"),
        ({"sensor.path": "absent.csv"}, r"sensor\.path: absent\.csv: cannot read"),
        ({"clutter.variance": 1}, r"clutter\.variance: must be at least the rate"),
    ],
)
def test_a_wrong_key_is_named(changes, message):
    with pytest.raises(cphd.InputError, match=message):
        RADAR.replace(changes)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("sr", -1, "row 1: sr is .?-1.*must be above 0"), ("bow", np.nan, "row 1: bow is .*heading is missing")],
)
def test_a_wrong_cell_is_named_with_its_row(column, value, message):
    tracker = GaussianCPHD(RADAR.replace(POSES | {"sensor.noise_columns": {"range": "sr"}, "time.end": None}))
    table = pd.DataFrame(
        {"time": 1, "range": [3000, 4000], "bearing": 10, "sr": 5.0, "own_x": 0, "own_y": 0, "bow": 0.0}
    )
    table.loc[1, column] = value
    for call in (tracker.run, lambda rows: tracker.step(1, rows)):
        with pytest.raises(cphd.InputError, match=message):
            call(table)
        with pytest.raises(cphd.InputError, match=f"there is no column {column}"):
            call(table.drop(columns=column))
    with pytest.raises(cphd.InputError, match="pose is missing"):
        tracker.step(1, [[3000, 10]])


def test_doubtful_poses_are_warned_of():
    with pytest.warns(cphd.TrackingWarning, match="poses that differ"):
        GaussianCPHD(RADAR.replace(POSES)).step(1, [[3000, 10, 0, 0, 359], [4000, 20, 0, 0, 4]])
    with pytest.warns(cphd.TrackingWarning, match="at rest in its first scan"):
        GaussianCPHD(RADAR.replace(POSES | DOPPLER)).step(1, [[3000, 10, 5, 0, 0, 0]])
    GaussianCPHD(RADAR.replace(POSES | DOPPLER | {"sensor.velocity": [3, 0]})).step(
        1, [[3000, 10, 5, 0, 0, 0]]
    )


def from_the_ground(**keys):
    site = cphd.GroundSite(latitude=40, longitude=10, ellipsoid="wgs84", **keys)
    sensor = cphd.AzimuthElevationSensor(site=site, noise_std=1e-5, detection_probability=0.9)
    return cphd.Model(motion=cphd.Orbit(noise_std=0.01, survival_probability=1), sensor=sensor)


def test_a_sidereal_site_is_where_astropy_puts_it():
    # From astropy 8.0.3, by ITRS to TEME. It knows UT1 and the pole's motion, which we leave out.
    expected = {
        "1999-06-01T03:20:00Z": [3090910.6, -3792739.6, 4077983.8],
        "2016-12-01T18:00:00Z": [4832744.0, -763647.4, 4077987.5],
        "2024-03-14T10:00:00Z": [4340500.9, -2258019.3, 4077984.1],
    }
    for date, place in expected.items():
        ours = measurement(from_the_ground(epoch="sidereal")).place(pd.Timestamp(date).timestamp())
        assert np.linalg.norm(ours - place) < 0.9 * 357 + 15  # UT1 - UTC at the site's speed, and the pole


def test_dates_with_no_epoch_keep_their_frame_with_a_warning():
    date = "2024-03-14T10:00:00Z"
    with pytest.warns(cphd.TrackingWarning, match='set epoch = "sidereal"'):
        GaussianCPHD(from_the_ground()).step(date, [])
    with pytest.warns(cphd.TrackingWarning, match="needs dates"):
        GaussianCPHD(from_the_ground(epoch="sidereal")).run([[]])
    for epoch in (0, "sidereal", date):
        GaussianCPHD(from_the_ground(epoch=epoch)).step(date, [])
    time = pd.Timestamp(date).timestamp()
    assert np.array_equal(*(measurement(from_the_ground(**keys)).place(time) for keys in ({}, {"epoch": 0})))
    assert np.array_equal(
        measurement(from_the_ground(epoch=date)).place(time), measurement(from_the_ground()).place(0)
    )


def test_plots_with_their_own_times_get_advice_that_works():
    targets = [
        cphd.GaussianBirth(existence=1, mean=[x, 3000, 20, -10], std=5) for x in range(-4000, 4000, 1000)
    ]
    scene = simulate(RADAR.replace({"initial": targets, "motion.survival_probability": 1}), rng=0)
    model = RADAR.replace({"time": {}, "initial": cphd.UniformBirth(rate=8, std=30)})
    plots = scene.detections.assign(time=scene.detections["time"] + scene.detections["bearing"] / 360)
    with pytest.raises(cphd.InputError, match="give report_rate in place of detection_probability: the mean"):
        GaussianCPHD(model).run(plots)
    advised = model.replace({"sensor.detection_probability": None, "sensor.report_rate": 0.9})
    assert GaussianCPHD(advised).run(plots).tracks().groupby("id").size().gt(10).sum() == 8
    with pytest.warns(cphd.TrackingWarning, match="on no track.*give report_rate"):
        GaussianCPHD(model.replace({"time.regular": False})).run(plots).tracks()


def test_a_track_from_a_birth_that_is_wide_beside_its_range_starts_at_its_detection():
    birth = cphd.GaussianBirth(rate=1, mean=[0, 6000, 0, 0], std=[2000, 2000, 30, 30])
    model = RADAR.replace({"initial": birth, "time": {}})
    first = GaussianCPHD(model).run([[[5000, 30]]] * 3).live(0).iloc[0]
    assert first[["x", "y"]].tolist() == pytest.approx([2500, 4330], abs=5)


def test_a_doubtful_path_is_warned_of():
    with pytest.warns(cphd.TrackingWarning, match="no use for 'hdg'"):
        RADAR.replace({"sensor.path": pd.DataFrame(TURNING).rename(columns={"heading": "hdg"})})
    dated = RADAR.replace(
        {"sensor.path": TURNING | {"time": pd.to_datetime(1.7e9 + TIMES, unit="s").to_numpy()}}
    )
    assert dated.sensor.path["time"][1] == 1.7e9 + 1
    with pytest.warns(cphd.TrackingWarning, match="the sensor is taken to rest"):
        GaussianCPHD(dated).step(1, [])
