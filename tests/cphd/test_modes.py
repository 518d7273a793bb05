"""Switching modes as users meet them: in models, tables, files, fits and simulations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cphd
from comparisons import load_scenario, simulate
from cphd.pictures import tracks_figure
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

BACKENDS = pytest.mark.parametrize(
    "make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0, particles=2000)], ids=["gm", "smc"]
)
MODEL = cphd.Model(
    time=cphd.Time(start=0, end=30),
    motion=cphd.SwitchingMotion(
        modes={"moving": cphd.ConstantVelocity(noise_std=0.6), "moored": cphd.Stationary(noise_std=0.02)},
        transition=[[0.9, 0.1], [0.2, 0.8]],
        survival_probability=0.999,
    ),
    sensor=cphd.PositionSensor(noise_std=0.1, detection_probability=0.95),
    clutter=cphd.Clutter(rate=0.5, region={"x": (-100, 100), "y": (-100, 100)}),
    initial=cphd.UniformBirth(rate=1, std=1),
)
# It sails for ten scans, lies still for ten, and sails on.
STOP_AND_GO = [[[min(time, 10), max(time - 20, 0) * 0.8]] for time in range(1, 31)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"motion.transition": [[0.9, 0.2], [0, 1]]}, r"motion\.transition\.0: must sum to 1, not 1\.1"),
        ({"motion.transition": [[1]]}, r"motion\.transition: has 1 entries, but needs 2, for moving, moored"),
        (
            {"motion.modes.moored": cphd.RandomWalk(noise_std=1)},
            r"modes\.moored: its columns are \(x, y\), but",
        ),
        ({"motion.modes.moored.noise_std": [1, 2, 3]}, r"motion\.modes\.moored\.noise_std: has 3 entries"),
        ({"motion.modes.moored.survival_probability": 0.5}, r"moored\.survival_probability: remove it"),
        ({"motion.survival_probability": None}, r"motion\.survival_probability: this key is required"),
        ({"initial.0.modes": {"mored": 1}}, r"initial\.0\.modes: there is no mode 'mored'; did you mean"),
        ({"initial.0.modes": {"moored": 0.5}}, r"initial\.0\.modes: must sum to 1"),
        (
            {"sensor.noise_std": cphd.ByMode(values={"moving": 1})},
            r"noise_std\.values: needs a value for moored",
        ),
        (
            {"sensor.detection_probability": cphd.ByMode(values={"moving": 1, "moored": 2})},
            r"detection_probability\.values\.moored: a probability must lie",
        ),
        (
            {
                "motion": cphd.ConstantVelocity(noise_std=1, survival_probability=1),
                "initial.0.modes": {"a": 1},
            },
            "the motion has no modes",
        ),
    ],
)
def test_a_wrong_model_is_refused_by_name(changes, message):
    with pytest.raises(cphd.InputError, match=message):
        MODEL.replace(changes)


@BACKENDS
def test_every_table_says_when_a_target_lies_still(make):
    result = make(MODEL).run(STOP_AND_GO)
    for table in (result.estimates, result.tracks(), result.live(1)):
        assert list(table.columns[-3:]) == ["mode", "p_moving", "p_moored"]
        assert (table["p_moving"] + table["p_moored"]).to_numpy() == pytest.approx(1)
        modes = table.set_index("time")["mode"]
        assert set(modes.loc[13:20]) == {"moored"}
        assert set(modes.loc[3:10]) | set(modes.loc[22:]) == {"moving"}
    assert result.tracks()["id"].nunique() == 1
    assert result.history[-1].states.shape == (1, 4)
    assert result.track_covariances.shape[1:] == (4, 4)
    assert list(result.tracks(uncertainty=True).columns[-4:]) == ["std_x", "std_y", "std_vx", "std_vy"]


def test_the_picture_marks_the_points_that_are_not_in_the_first_mode():
    result = GaussianCPHD(MODEL).run(STOP_AND_GO)
    (marks,) = [line for line in tracks_figure(result).axes[0].lines if line.get_label().strip() == "moored"]
    assert marks.get_xydata() == pytest.approx(
        result.tracks().query("mode == 'moored'")[["x", "y"]].to_numpy()
    )


@BACKENDS
def test_a_model_and_a_live_tracker_go_through_files(make, tmp_path):
    model = MODEL.replace({"sensor.noise_std": cphd.ByMode(values={"moving": [0.1, 0.2], "moored": 0.1})})
    model.to_toml(tmp_path / "model.toml")
    assert cphd.Model.from_toml(tmp_path / "model.toml") == model
    live = make(model).live(lag=1)
    for time, points in enumerate(STOP_AND_GO[:14], 1):
        live.step(time, points)
    live.save(tmp_path / "live.npz")
    restored = type(make(model)).load_live(
        tmp_path / "live.npz", cphd.Model.from_toml(tmp_path / "model.toml")
    )
    (ours,), (theirs,) = (each.step(15, STOP_AND_GO[14]) for each in (restored, live))
    assert np.array_equal(ours.mode_probabilities, theirs.mode_probabilities)
    assert ours.mode_probabilities[0, 1] > 0.5


@pytest.mark.parametrize(("kind", "name"), [(GaussianCPHD, "gm"), (ParticleCPHD, "smc")])
def test_stored_live_trackers_with_modes_open(kind, name):
    live = kind.load_live(Path(__file__).parent / "stored" / f"live-modes-{name}-4.npz", MODEL)
    (scan,) = live.step(15, STOP_AND_GO[14])
    assert (scan.time, scan.ids.tolist()) == (14, [1])
    assert scan.mode_probabilities[0, 1] > 0.5


def test_the_simulated_truth_switches_by_the_chain_and_moves_by_its_new_mode():
    truth = simulate(MODEL.replace({"initial.0.rate": 500}), rng=0).truth.sort_values(["id", "time"])
    counts = pd.crosstab(truth.groupby("id")["mode"].shift(), truth["mode"])
    for old, new, chance in (("moving", "moored", 0.1), ("moored", "moving", 0.2)):
        total = counts.loc[old].sum()
        assert counts.loc[old, new] / total == pytest.approx(
            chance, abs=5 * (chance * (1 - chance) / total) ** 0.5
        )
    assert (truth["vx"] == 0).equals(truth["mode"] == "moored")


def test_a_script_can_set_modes(tmp_path):
    MODEL.to_toml(tmp_path / "scene.toml")
    with open(tmp_path / "scene.toml", "a") as file:
        file.write(
            '[scenario]\ntargets = [{ state = [0, 0, 1, 0], manoeuvres = [{ time = 4, mode = "moored" }] }]'
        )
    truth = simulate(load_scenario(tmp_path / "scene.toml"), rng=0).truth
    assert truth["x"].tolist() == [1, 2, 3] + [4] * 27
    assert truth["mode"].tolist() == ["moving"] * 3 + ["moored"] * 27


def test_a_constant_turn_goes_round_a_circle():
    motion = cphd.ConstantTurn(turn_rate=np.pi / 8, noise_std=0, dimensions=3, survival_probability=1)
    start = cphd.GaussianBirth(existence=1, mean=[0, 0, 0, np.pi, 0, 2], std=0)
    model = MODEL.replace({"motion": motion, "initial": [start], "clutter": None})
    assert GaussianCPHD(model).forecast(4).states[0] == pytest.approx([8, 8, 8, 0, np.pi, 2], abs=1e-12)


@pytest.mark.slow
def test_fit_finds_the_transition_and_each_modes_noise():
    world = MODEL.replace({"time.end": 200, "initial.0.rate": 8, "motion.modes.moored.noise_std": 0.1})
    guess = world.replace(
        {
            "motion.transition": [[0.7, 0.3], [0.05, 0.95]],
            "motion.modes.moving.noise_std": 1.5,
            "motion.modes.moored.noise_std": 0.2,
        }
    )
    fixed = ["sensor", "clutter", "initial", "motion.survival_probability"]
    fit = GaussianCPHD(guess).fit(simulate(world, rng=0).scans, fixed=fixed)
    table = fit.parameters.set_index("parameter")
    truths = {
        "transition.0.1": 0.1,
        "transition.1.0": 0.2,
        "modes.moving.noise_std": 0.6,
        "modes.moored.noise_std": 0.1,
    }
    for key, truth in truths.items():
        row = table.loc[f"motion.{key}"]
        assert (
            abs(row["estimate"] - truth) < 1.25 * (row["high"] - row["low"]) < 2 * truth
        )  # five standard errors
    assert fit.model.motion.transition[0][1] == pytest.approx(
        table.loc["motion.transition.0.1", "estimate"], rel=1e-5
    )


@BACKENDS
@pytest.mark.parametrize("gap", [25, 260])
@pytest.mark.filterwarnings("ignore:detections form a trail")  # the filter itself loses the target
def test_with_no_births_and_no_deaths_no_track_starts_or_ends(make, gap):
    model = cphd.Model(
        motion=cphd.RandomWalk(noise_std=2, survival_probability=1),
        sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.5),
        clutter=cphd.Clutter(rate=0.01, region={"x": (0, 500), "y": (0, 500)}),
        initial=cphd.UniformBirth(rate=2),
    )
    count = gap + 70
    walks = np.array([[100, 200], [400, 200]]) + np.random.default_rng(0).normal(0, 2, (count, 2, 2)).cumsum(
        axis=0
    )
    scans = [walk[[not 20 <= time < 20 + gap, time < count - 25]] for time, walk in enumerate(walks)]
    result = make(model).run(scans)
    for table in (result.tracks(), result.live(1).query("time > 2")):
        assert table.groupby("id")["time"].max().tolist() == [count, count]
        assert table.groupby("id")["time"].diff().max() == 1


@BACKENDS
@pytest.mark.parametrize(
    "initial",
    [
        cphd.UniformBirth(rate=2),
        [cphd.GaussianBirth(existence=1, mean=[x, 200], std=10) for x in (100, 400)],
    ],
    ids=["uniform", "gaussian"],
)
@pytest.mark.filterwarnings("ignore::cphd.TrackingWarning")  # the filter itself may lose the hidden target
def test_in_a_closed_scene_a_target_that_hides_at_first_is_tracked_from_the_first_scan(make, initial):
    model = cphd.Model(
        motion=cphd.RandomWalk(noise_std=2, survival_probability=1),
        sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.5),
        clutter=cphd.Clutter(rate=0.01, region={"x": (0, 500), "y": (0, 500)}),
        initial=initial,
    )
    scans = [[[100, 200], [400, 200]][: 1 + (time > 25)] for time in range(1, 61)]
    tracks = make(model).run(scans).tracks(uncertainty=True)
    assert tracks.groupby("id")["time"].agg(["min", "count"]).to_numpy().tolist() == [[1, 60], [1, 60]]
    first = tracks.query("time == 1").sort_values("x").iloc[1]
    assert first[["x", "y"]].tolist() == pytest.approx([400, 200], abs=1)
    # The walk's variance over 25 steps, combined with that of the initial target where there is one.
    prior = np.inf if isinstance(initial, cphd.UniformBirth) else 10**2 + 2**2
    assert first["std_x"] == pytest.approx((1 / (25 * 2**2) + 1 / prior) ** -0.5, rel=0.05)


def test_a_hidden_mode_keeps_the_target_that_the_filter_loses_without_one():
    walk = cphd.RandomWalk(noise_std=2, survival_probability=1)
    model = cphd.Model(
        motion=walk,
        sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.5),
        clutter=cphd.Clutter(rate=0.01, region={"x": (0, 500), "y": (0, 500)}),
        initial=[cphd.GaussianBirth(existence=1, mean=[x, 200], std=10) for x in (100, 400)],
    )
    scans = [[[100, 200], [400, 200]][: 1 + (not 10 < time < 70)] for time in range(100)]
    with pytest.warns(cphd.TrackingWarning, match="add a mode that is seldom detected"):
        GaussianCPHD(model).run(scans)
    hiding = {
        "motion": cphd.SwitchingMotion(
            modes={"open": walk, "hidden": walk},
            transition=[[0.98, 0.02], [0.02, 0.98]],
            survival_probability=1,
        ),
        "sensor.detection_probability": cphd.ByMode(values={"open": 0.9, "hidden": 0.01}),
    }
    last = GaussianCPHD(model.replace(hiding)).run(scans).history[-1]
    assert sorted(last.states[:, 0]) == pytest.approx([100, 400], abs=1)


@BACKENDS
def test_uniform_births_of_different_speeds_tell_classes_apart(make):
    speeds = {"moving": 10, "moored": 0.3}
    classes = MODEL.replace(
        {
            "motion.transition": np.eye(2),
            "motion.modes": dict.fromkeys(speeds, cphd.ConstantVelocity(noise_std=0)),
            "sensor.noise_std": cphd.ByMode(values={"moving": 1, "moored": 0.5}),
            "sensor.detection_probability": 1,
            "clutter.rate": 0,
            "initial": [
                cphd.UniformBirth(existence=0.5, std=speeds[name], modes={name: 1}) for name in speeds
            ],
        }
    )
    result = make(classes).run([[[50, 0]], [[53, 0]]])
    # The step is N(0, speed^2 + 2 noise^2) in each axis.
    fast, slow = (np.exp(-9 / (2 * variance)) / variance for variance in (10**2 + 2, 0.3**2 + 0.5))
    exact = slow / (slow + fast)
    is_mixture = make is GaussianCPHD
    assert result.estimates["p_moored"].iloc[-1] == pytest.approx(exact, abs=1e-6 if is_mixture else 0.06)
    assert result.tracks()["p_moored"].tolist() == pytest.approx([exact] * 2, abs=1e-6)


@pytest.mark.parametrize(("velocity", "track_count"), [(-4, 1), (6, 2)])
def test_a_hidden_target_is_found_again_only_if_its_velocity_agrees(velocity, track_count):
    walking = cphd.ConstantVelocity(noise_std=0.2)
    model = cphd.Model(
        motion=cphd.SwitchingMotion(
            modes={"open": walking, "hidden": walking},
            transition=[[0.95, 0.05], [0.1, 0.9]],
            survival_probability=0.95,
        ),
        sensor=cphd.PositionSensor(
            noise_std=2, detection_probability=cphd.ByMode(values={"open": 0.95, "hidden": 0.05})
        ),
        clutter=cphd.Clutter(rate=0.1, region={"x": (-500, 500), "y": (-500, 500)}),
        birth=cphd.UniformBirth(rate=0.05, std=5),
    )
    # Whatever its velocity, the later target appears just where the earlier one would be.
    before = [[[-4 * time, 0]] for time in range(10)]
    after = [[[-80 + velocity * time, 0]] for time in range(15)]
    tracks = GaussianCPHD(model).run([*before, *[[]] * 10, *after]).tracks()
    assert tracks["id"].nunique() == track_count


HIDING = cphd.Model(
    motion=cphd.SwitchingMotion(
        modes=dict.fromkeys(["open", "hidden"], cphd.ConstantVelocity(noise_std=0.1)),
        transition=[[0.9, 0.1], [0.1, 0.9]],
        survival_probability=1,
    ),
    sensor=cphd.PositionSensor(
        noise_std=0.5, detection_probability=cphd.ByMode(values={"open": 0.95, "hidden": 0.05})
    ),
    clutter=cphd.Clutter(rate=0.1, region={"x": (-100, 100), "y": (-100, 100)}),
    initial=cphd.UniformBirth(rate=2, std=3),
)


def test_an_initial_target_that_hides_at_first_takes_nothing_from_another():
    scans = [[[time, 0], [3 * time - 90, 50]][: 1 + (time >= 20)] for time in range(1, 31)]
    tracks = GaussianCPHD(HIDING).run(scans).tracks()
    late = tracks.query("id == 2")
    assert late["y"].tolist() == pytest.approx([50] * 30, abs=1)
    assert late["x"].tolist() == pytest.approx(3 * late["time"] - 90, abs=3)


def test_one_initial_target_is_the_origin_of_one_track_and_an_intruder_has_none():
    known = [cphd.GaussianBirth(existence=1, mean=[0, y, 1, 0], std=[2, 2, 0.3, 0.3]) for y in (0, 12)]
    scans = [
        [[time, 0], [time, 5], [time - 60, -70]][: 1 + (time > 15) + (time > 20)] for time in range(1, 41)
    ]
    tracks = GaussianCPHD(HIDING.replace({"initial": known})).run(scans).tracks()
    assert sorted(tracks.query("time == 1")["y"]) == pytest.approx([0, 12], abs=3)


def test_a_checkpoint_refuses_the_same_modes_in_another_order(tmp_path):
    classes = MODEL.replace({"motion.transition": np.eye(2)})
    GaussianCPHD(classes).save(tmp_path / "filter.npz")
    reordered = classes.replace({"motion.modes": dict(reversed(classes.motion.modes.items()))})
    with pytest.raises(cphd.InputError, match="their order"):
        GaussianCPHD.load(tmp_path / "filter.npz", reordered)
