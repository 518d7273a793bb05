import numpy as np
import pandas as pd
import pytest

from comparisons.scenarios import load_scenario
from comparisons.simulation import simulate
from cphd import InputError, Model

WALK = Model.from_dict(
    {
        "time": {"end": 2},
        "motion": {"kind": "random_walk", "dimensions": 1, "noise_std": 2, "survival_probability": 0.8},
        "sensor": {"kind": "position", "noise_std": 0.5, "detection_probability": 0.7},
        "initial": [{"kind": "gaussian", "rate": 20_000, "mean": [0], "std": 0}],
    }
)


def assert_mean(samples, expected):
    samples = np.asarray(samples, dtype=float)
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


def test_survivors_and_daughters_follow_the_model():
    components = [{"std": 0, "offset": [100], "weight": 3}, {"std": 0, "offset": [-100]}]
    spawn = {"kind": "zero_inflated_poisson", "probability": 0.1, "rate": 2.5, "components": components}
    truth = simulate(WALK.replace({"spawn": spawn}), rng=0).truth
    assert not truth.duplicated(["time", "id"]).any()
    before, after = (truth[truth["time"] == time].set_index("id") for time in (1, 2))
    assert_mean(before.index.isin(after.index), 0.8)
    assert_mean((after["x"] - before["x"]).dropna() ** 2, 4)
    daughters = after[~after.index.isin(before.index)]
    daughter_counts = daughters["parent"].value_counts().reindex(before.index, fill_value=0)
    assert_mean(daughter_counts, 0.25)
    assert_mean(daughter_counts > 0, 0.1 * (1 - np.exp(-2.5)))
    jumps = daughters["x"].to_numpy() - before.loc[daughters["parent"], "x"].to_numpy()
    assert abs(jumps) == pytest.approx(100)
    assert_mean(jumps > 0, 0.75)


def test_births_follow_the_model():
    births = [
        {"kind": "uniform", "rate": 2},
        {"kind": "gaussian", "existence": 0.4, "mean": [-100], "std": 3},
    ]
    clutter = {"rate": 0, "region": {"x": [10, 20]}}
    changes = {"motion.survival_probability": 0, "time.end": 2000, "initial": []}
    scans = simulate(WALK.replace({**changes, "birth": births, "clutter": clutter}), rng=1).truth_states
    single, x = [(states < 0).sum() for states in scans], np.concatenate(scans)[:, 0]
    assert max(single) == 1
    assert_mean(single, 0.4)
    assert_mean([(states > 0).sum() for states in scans], 2)
    assert_mean((x[x < 0] + 100) ** 2, 9)
    assert_mean((x[x > 0] - 15) ** 2, 100 / 12)


def test_detection_follows_the_state_and_adds_the_sensor_noise():
    view = {"kind": "field_of_view", "inside": 0.7, "region": {"x": [-1, 1]}}
    groups = [{"kind": "gaussian", "rate": 10_000, "mean": [x], "std": 0} for x in (0, 50)]
    model = WALK.replace({"motion.noise_std": 0, "sensor.detection_probability": view, "initial": groups})
    simulation = simulate(model, rng=2)
    points, visible = simulation.scans.points[0][:, 0], np.sum(simulation.truth_states[0] == 0)
    assert_mean(np.arange(visible) < len(points), 0.7)
    assert_mean(points**2, 0.25)


def test_each_scan_holds_its_own_targets_detections():
    simulation = simulate(WALK.replace({"sensor.noise_std": 0, "time.end": 8}), rng=4)
    for points, states in zip(simulation.scans.points, simulation.truth_states, strict=True):
        assert np.isin(points, states).all()
        assert_mean(np.isin(states, points), 0.7)


def test_clutter_is_poisson_and_uniform():
    model = WALK.replace({"initial": [], "time.end": 2000, "clutter": {"rate": 3, "region": {"x": [2, 4]}}})
    simulation = simulate(model, rng=3)
    counts = np.array([len(points) for points in simulation.scans.points])
    assert_mean(counts, 3)
    assert_mean((counts - 3) ** 2, 3)
    assert_mean(simulation.detections["x"] < 2.5, 0.25)
    assert simulation.truth.empty


def test_a_seed_fixes_the_draw_and_clutter_does_not_disturb_the_targets():
    scenario = load_scenario("blind-zone")
    first = simulate(scenario, rng=5)
    pd.testing.assert_frame_equal(first.detections, simulate("blind-zone", rng=5).detections)
    assert not first.detections.equals(simulate(scenario, rng=6).detections)
    clean = simulate(scenario.with_model(scenario.model.replace({"clutter.rate": 0})), rng=5)
    pd.testing.assert_frame_equal(first.truth, clean.truth)
    assert len(clean.detections.merge(first.detections)) == len(clean.detections) > 0


def test_times_are_written_as_people_would():
    model = WALK.replace({"initial.0.rate": 50, "time": {"step": 0.1, "end": 0.3}})
    assert simulate(model, rng=0).truth["time"].unique().tolist() == [0.1, 0.2, 0.3]
    assert simulate("paper", rng=0).detections["time"].dtype == np.int64


OWN_NOISE = {"kind": "function", "columns": ["x"], "function": abs, "log_likelihood": np.subtract}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time.end": None}, "time.end"),
        ({"time.end": 1.7e12}, "check start, end and step"),
        ({"spawn": {"kind": "poisson", "rate": 1000, "components": [{"std": 1}]}}, "grows"),
        ({"clutter": {"rate": 1e9, "region": {"x": [0, 1]}}}, "clutter.rate"),
        ({f"sensor.{key}": value for key, value in OWN_NOISE.items()}, "sensor.sampler"),
    ],
)
def test_what_cannot_be_simulated_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        simulate(WALK.replace(changes), rng=0)
