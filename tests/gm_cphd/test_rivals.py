"""Inference on scenes that a plain model gets wrong, and the fit of spawning that births could swallow."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cphd
from comparisons import score, simulate
from cphd.files.scans import read_scans
from cphd.files.writing import append_csv
from cphd.fitting.resolution import rounding_of
from cphd.models.compiled import compile_model
from gm_cphd import GaussianCPHD, infer, link

pytestmark = pytest.mark.filterwarnings("ignore::cphd.TrackingWarning")


def table_of(points, times=None):
    """From positions (scans, targets, 2), which are NaN where a target is not seen."""
    scans, who = np.indices(points.shape[:2]).reshape(2, -1)
    table = pd.DataFrame(points.reshape(-1, 2), columns=["x", "y"])
    return (
        table.assign(time=scans if times is None else times[scans], who=who).dropna().reset_index(drop=True)
    )


def fit_and_links(table, **options):
    """The fit, the linked table, and the share of the true links that it has."""
    fit = infer(table.drop(columns="who"), **options)
    linked = GaussianCPHD(fit.model).run(table).linked()
    ids = linked.sort_values("time")["track_id"].astype(float).groupby(linked["who"])
    return fit, linked, (ids.diff() == 0).sum() / (len(table) - table["who"].nunique())


def grid(count, spacing):
    return spacing * np.column_stack(np.divmod(np.arange(count), 5))


def test_targets_that_move_among_stuck_ones_get_a_mode(seed=0):
    rng = np.random.default_rng(seed)
    steps = rng.standard_normal((20, 20, 2)) * np.where(np.arange(20) < 4, 5.0, 0.0)[:, None]
    fit, _, found = fit_and_links(
        table_of(grid(20, 200) + steps.cumsum(axis=0) + rng.normal(0, 0.1, steps.shape))
    )
    assert list(fit.model.motion.modes) == ["slow", "fast"]
    assert found == 1


@pytest.mark.slow
def test_runs_of_misses_become_a_hidden_mode_and_no_spawns(seed=0):
    rng = np.random.default_rng(seed)
    points = grid(15, 100) + rng.normal(0, 1, (40, 15, 2)).cumsum(axis=0)
    for target, first in enumerate(rng.integers(3, 28, 15)):
        points[first : first + 8, target] = np.nan
    fit, _, found = fit_and_links(table_of(points))
    assert "hidden" in fit.model.motion.modes and fit.model.spawn is None
    assert found == 1


@pytest.mark.slow
def test_targets_that_enter_by_one_door_are_not_each_others_daughters(seed=0):
    world = cphd.Model(
        time=cphd.Time(start=0, end=80),
        motion=cphd.ConstantVelocity(noise_std=0.1, survival_probability=0.96),
        sensor=cphd.PositionSensor(noise_std=0.1, detection_probability=0.99),
        birth=cphd.GaussianBirth(rate=0.8, mean=[0, 0, 2, 0], std=[2, 2, 0.5, 1]),
    )
    assert infer(simulate(world, rng=seed).detections).model.spawn is None


@pytest.mark.slow
def test_irregular_scans_of_drifting_targets_are_not_taken_for_reports(seed=0):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0.6, 1.4, 30).cumsum()
    starts = np.column_stack([rng.uniform(-400, 100, 90), rng.uniform(0, 40, 90)])
    points = starts + times[:, None, None] * [13, 0] + rng.normal(0, 0.1, (30, 90, 2))
    points[(points[:, :, 0] < 0) | (points[:, :, 0] > 100)] = np.nan
    fit, _, found = fit_and_links(table_of(points, times))
    assert fit.model.sensor.report_rate is None
    assert fit.model.birth[0].mean["vx"] == pytest.approx(13, abs=0.5)
    assert found > 0.98


@pytest.mark.slow
def test_of_aliased_motions_the_slowest_is_taken(seed=0):
    angles = 2 * np.pi * (np.arange(8) + 0.45 * np.arange(25)[:, None]) / 8
    points = 50 * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    assert fit_and_links(table_of(points + np.random.default_rng(seed).normal(0, 0.2, points.shape)))[2] == 1


@pytest.mark.parametrize("resolution", [0.01, 0.65])
def test_the_noise_does_not_fall_below_the_rounding(resolution):
    places = np.rint(np.random.default_rng(0).uniform(0, 900, (1, 60, 2)) / resolution) * resolution
    fit, _, found = fit_and_links(table_of(np.tile(places, (6, 1, 1))))
    assert found == 1
    assert np.min(list(pd.Series(fit.model.sensor.noise_std))) >= resolution / 2 * (1 - 1e-5)


@pytest.mark.parametrize("pause", [86_400, 1e9])
def test_a_long_pause_parts_two_recordings_and_is_mentioned(pause, seed=0):
    points = grid(3, 50) + np.random.default_rng(seed).normal(0, 0.3, (30, 3, 2))
    fit, linked, _ = fit_and_links(table_of(points, np.arange(30) + pause * (np.arange(30) >= 18)))
    assert linked.groupby("track_id").size().tolist() == [18] * 3 + [12] * 3
    assert any("time jumps from 17" in note for note in fit.notes)


def test_a_group_that_moves_otherwise_gets_a_model_of_its_own(seed=0):
    rng = np.random.default_rng(seed)
    wells = [
        table_of(grid(count, 300) + rng.normal(0, step, (12, count, 2)).cumsum(axis=0)).assign(well=name)
        for name, count, step in (("a", 12, 0.3), ("b", 10, 0.3), ("c", 10, 9))
    ]
    table = pd.concat(wells, ignore_index=True)
    fit = infer(table, group="well")
    assert list(fit.group_models) == ["c"]
    assert link(table, group="well").groupby("track_id").size().tolist() == [12] * 32
    with pytest.raises(cphd.InputError, match="there is no group 'd'"):
        GaussianCPHD(fit.model).run_groups(table, "well", models={"d": fit.model})


@pytest.mark.slow
def test_a_fit_widens_the_daughters_spread_before_it_gives_spawning_up(seed=0):
    world = cphd.Model(
        time=cphd.Time(start=0, end=50),
        motion=cphd.RandomWalk(noise_std=1, survival_probability=0.98),
        sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.95),
        clutter=cphd.Clutter(rate=3, region={"x": (0, 900), "y": (0, 900)}),
        spawn=cphd.Division(probability=0.03, separation=20, components=[{"std": 1}]),
        birth=cphd.UniformBirth(rate=0.1),
        initial=cphd.UniformBirth(rate=40),
    )
    scene = simulate(world, rng=seed)
    guess = world.replace({"spawn": cphd.Division(probability=0.01, separation=4, components=[{"std": 0.5}])})
    fit = GaussianCPHD(guess).fit(scene.scans)
    row = fit.parameters.set_index("parameter").loc["spawn.probability"]
    assert abs(np.log(row["estimate"] / 0.03)) < 1.25 * np.log(row["high"] / row["low"]) < 1  # five errors
    assert score(GaussianCPHD(fit.model).run(scene.scans).tracks(), scene.truth)["division_f1"] > 0.7


def dividing_points(rng, count, step=0.7):
    """(40, 2 count, 2): each target divides once, and goes on as its first daughter."""
    steps = rng.normal(0, step, (40, 2 * count, 2))
    points = np.tile(grid(count, 100), (2, 1)) + steps.cumsum(axis=0)
    for mother, scan in enumerate(rng.integers(3, 15, count)):
        angle = rng.uniform(0, 2 * np.pi)
        half = 4 * np.array([np.cos(angle), np.sin(angle)])
        sister = count + mother
        points[:, sister] += points[scan, mother] - points[scan, sister] - half
        points[:scan, sister] = np.nan
        points[scan:, mother] += half
    return points


def with_runs_of_misses(rng, points):
    for target, first in enumerate(rng.integers(18, 30, points.shape[1])):
        points[first : first + 6, target] = np.nan
    return points


@pytest.mark.slow
@pytest.mark.parametrize("known", [None, {"spawn": {"kind": "bernoulli"}}])
def test_targets_that_hide_keep_their_lineages(known, seed=0):
    rng = np.random.default_rng(seed)
    fit, linked, _ = fit_and_links(table_of(with_runs_of_misses(rng, dividing_points(rng, 15))), known=known)
    assert "hidden" in fit.model.motion.modes
    assert 13 <= linked["parent_track_id"].nunique() <= 17


@pytest.mark.slow
def test_a_group_that_hides_gets_modes_and_the_others_rows_have_none(tmp_path, seed=0):
    rng = np.random.default_rng(seed)
    walks = [grid(count, 100) + rng.normal(0, 1, (40, count, 2)).cumsum(axis=0) for count in (25, 15)]
    wells = [
        table_of(walks[0]).assign(well="a"),
        table_of(with_runs_of_misses(rng, walks[1])).assign(well="b"),
    ]
    table = pd.concat(wells, ignore_index=True)
    fit = infer(table, group="well")
    tracks = GaussianCPHD(fit.model).run_groups(table, "well", models=fit.group_models).tracks()
    assert tracks.groupby("well")["id"].nunique().to_dict() == {"a": 25, "b": 15}
    with open(tmp_path / "tracks.csv", "wb") as file:
        append_csv(tracks, file, header=True)
    written = pd.read_csv(tmp_path / "tracks.csv")
    assert (written["mode"].isna() == (written["well"] == "a")).all()


def test_an_axis_that_alone_is_rounded_has_its_own_least_noise(seed=0):
    rng = np.random.default_rng(seed)
    points = rng.normal(0, 0.05, (20, 10, 2)).cumsum(axis=0) + np.arange(10)[:, None] * 10.5
    points[..., 1] = points[..., 1].round()
    fit, _, found = fit_and_links(table_of(points))
    assert fit.model.sensor.noise_std["x"] < 0.2 < 0.499 < fit.model.sensor.noise_std["y"]
    assert found == 1


@pytest.mark.parametrize("is_geodetic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_few_slices_of_a_stack_do_not_break_tracks(is_geodetic, seed=0):
    rng = np.random.default_rng(seed)
    table = table_of(grid(10, 100) + rng.normal(0, 0.5, (20, 10, 2)).cumsum(axis=0))
    # Each target sways about the boundary between two slices.
    table["z"] = 12.5 * np.rint(table["who"] % 3 + 0.5 + rng.normal(-0.15, 0.1, len(table)))
    if is_geodetic:
        table = table.assign(lat=50 + table.pop("y") / 111e3, lon=table.pop("x") / 71e3, alt=table.pop("z"))
    fit, linked, found = fit_and_links(table)
    assert (found, linked["track_id"].nunique()) == (1, 10)
    assert fit.model.sensor.noise_std["z"] >= 6.24


def test_exact_lanes_are_not_taken_for_rounding(seed=0):
    rng = np.random.default_rng(seed)
    along = rng.uniform(0, 5, 12) + rng.normal(0, 0.3, (20, 12)).cumsum(axis=0)
    points = np.stack([along, np.tile(3.5 * np.arange(12), (20, 1))], axis=2)
    points[rng.random((20, 12)) < 0.05] = np.nan
    table = table_of(points)
    reader = compile_model(infer(table).model)
    assert rounding_of(reader, read_scans(table, reader).points).std_of("y") < 0.01


@pytest.mark.slow
def test_targets_that_stop_and_go_keep_their_lineages(seed=0):
    rng = np.random.default_rng(seed)
    is_moving = ((rng.random((40, 28)) < 0.1).cumsum(axis=0) + np.arange(28)) % 2
    points = dividing_points(rng, 14, np.where(is_moving, 1.5, 0.1)[:, :, None])
    fit, linked, _ = fit_and_links(table_of(points))
    assert list(fit.model.motion.modes) == ["slow", "fast"]
    assert 12 <= linked["parent_track_id"].nunique() <= 14


@pytest.mark.slow
def test_targets_that_rest_exactly_and_then_wander_keep_their_tracks(seed=0):
    rng = np.random.default_rng(seed)
    is_moving = ((rng.random((30, 10)) < 0.1).cumsum(axis=0) + np.arange(10)) % 2
    steps = rng.normal(0, 2, (30, 10, 2)) * is_moving[:, :, None]
    table = table_of(grid(10, 100) + rng.random((10, 2)) + steps.cumsum(axis=0))
    assert fit_and_links(table, known={"motion": {"dimensions": 2}})[2] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("largest", "other", "known"),
    [
        (np.cumsum(np.resize([0.6, 1.0, 1.45], 20)), 600 * np.arange(15), None),
        (np.arange(20), 5 * np.arange(5), None),
        (10 * np.arange(20), 50 * np.arange(10), {"time": {"step": 10}}),
    ],
)
def test_a_slower_group_keeps_its_tracks(largest, other, known, seed=0):
    rng = np.random.default_rng(seed)
    wells = [
        table_of(grid(6, 100) + rng.normal(0, 1, (len(times), 6, 2)).cumsum(axis=0), times).assign(well=well)
        for well, times in enumerate([largest, other])
    ]
    linked = link(pd.concat(wells), group="well", known=known)
    assert linked.groupby("track_id").size().tolist() == [20] * 6 + [len(other)] * 6


@pytest.mark.slow
def test_a_few_targets_that_hide_are_not_taken_for_daughters(seed=0):
    rng = np.random.default_rng(seed)
    _, linked, _ = fit_and_links(table_of(with_runs_of_misses(rng, dividing_points(rng, 4))))
    assert (linked["track_id"].nunique(), linked["parent_track_id"].nunique()) == (12, 4)


@pytest.mark.slow
def test_no_lineage_crosses_a_pause_that_no_target_survives(seed=0):
    times = np.arange(40) + 1e6 * (np.arange(40) >= 30)
    table = table_of(dividing_points(np.random.default_rng(seed), 10), times)
    linked = link(table, known={"spawn": {"kind": "bernoulli"}})
    assert linked["parent_track_id"][table["time"] > 30].isna().all()
    assert linked["parent_track_id"][table["time"] < 30].nunique() == 10


@pytest.mark.slow
def test_groups_may_be_scanned_at_other_intervals_and_in_turn(seed=0):
    rng = np.random.default_rng(seed)
    schedules = {
        "a": 10 * np.arange(20),
        "b": 3 + 10 * np.arange(15),
        "c": 50 * np.arange(12),
        "d": [1, 8, 23],
    }
    wells = [
        table_of(grid(6, 100) + rng.normal(0, 1, (len(times), 6, 2)).cumsum(axis=0), np.array(times))
        for times in schedules.values()
    ]
    table = pd.concat([well.assign(well=name) for name, well in zip(schedules, wells, strict=True)])
    fit = infer(table, group="well")
    assert (fit.model.time.step, fit.group_models["c"].time.step) == (10, 50)
    assert fit.notes[-1].endswith("between scans: c, d.")
    linked = GaussianCPHD(fit.model).run_groups(table, "well", models=fit.group_models).linked()
    assert linked.groupby("track_id").size().tolist() == np.repeat([20, 15, 12, 3], 6).tolist()


def test_a_stated_birth_chooses_the_motion_that_has_its_columns(seed=0):
    points = grid(5, 100) + np.random.default_rng(seed).normal(0, 1, (10, 5, 2)).cumsum(axis=0)
    birth = {"kind": "gaussian", "rate": 0.1, "mean": [0, 0], "std": [5, 5]}
    fit, _, found = fit_and_links(table_of(points), known={"birth": birth})
    assert (fit.model.motion.kind, found) == ("random_walk", 1)


def test_clutter_alone_gets_no_advice_about_a_model_that_nobody_wrote(seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"time": np.arange(20).repeat(6), "x": rng.random(120), "y": rng.random(120)})
    with warnings.catch_warnings(action="error"):
        assert link(table)["track_id"].isna().all()


def test_several_births_may_be_all_that_is_stated(seed=0):
    points = grid(5, 100) + np.random.default_rng(seed).normal(0, 1, (10, 5, 2)).cumsum(axis=0)
    fit, _, found = fit_and_links(table_of(points), known={"birth": 2 * [{"kind": "uniform", "rate": 0.1}]})
    assert (len(fit.model.birth), found) == (2, 1)
