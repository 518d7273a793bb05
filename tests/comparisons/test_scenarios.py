import json
import pickle

import numpy as np
import pandas as pd
import pytest

from comparisons.scenarios import Scenario, builtin_scenarios, load_scenario
from comparisons.simulation import simulate
from cphd import InputError, Model

MODEL = """
time = { step = 2.0, start = 10.0, end = 20.0 }
motion = { kind = "constant_velocity", dimensions = 1, noise_std = 0.5, survival_probability = 0.99 }
sensor = { kind = "position", noise_std = 1.0, detection_probability = 0.9 }
clutter = { rate = 2.0, region = { x = [-100, 100] } }
initial = [{ kind = "gaussian", rate = 4.0, mean = [0, 2], std = [5, 3] }]
"""
ZIP = 'kind = "zero_inflated_poisson", probability = 0.02, rate = 3.0'


@pytest.fixture
def load(tmp_path):
    def load(table="", spawn=ZIP, model=MODEL):
        text = f"{model}\nspawn = {{ {spawn}, components = [{{ std = [1, 4] }}] }}\n[scenario]\n{table}"
        (tmp_path / "mine.toml").write_text(text)
        return load_scenario(tmp_path / "mine.toml")

    return load


def test_the_paper_scenario_is_the_shared_case(shared_data):
    scenario = load_scenario("paper")
    assert scenario.model == scenario.variants["zip"] == Model.from_toml(shared_data / "paper" / "model.toml")
    ours = simulate(scenario, rng=0).truth
    theirs = pd.read_csv(shared_data / "paper" / "truth.csv").sort_values(["time", "id"], ignore_index=True)
    pd.testing.assert_frame_equal(ours.astype(float), theirs.astype(float))


def test_the_paper_variants_are_those_of_its_table():
    variants = load_scenario("paper").variants
    assert list(variants) == ["birth", "bernoulli", "poisson", "zip"]
    assert (variants["bernoulli"].spawn.probability, variants["poisson"].spawn.rate) == (0.01, 0.025)
    assert variants["birth"].spawn is None
    assert [(birth.rate, birth.std) for birth in variants["birth"].birth] == [(0.025, (400, 400, 15, 15))]


@pytest.mark.parametrize("name", builtin_scenarios())
def test_built_ins_have_units_daughters_and_stay_in_view(name):
    scenario = pickle.loads(pickle.dumps(load_scenario(name)))
    model, simulation = scenario.model, simulate(scenario, rng=0)
    has_units = name not in ("growth", "lorenz")
    assert json.dumps(scenario.describe()) == json.dumps(load_scenario(name).describe())
    columns = {"time", *model.state_columns, *model.detection_columns} - {"log_drag"}
    assert set(scenario.units) == (columns if has_units else set())
    others = ["one-mode"] if name == "launch" else ["poisson", "zip"]
    assert list(scenario.variants) == ["birth", "bernoulli", *others]
    assert simulation.truth["parent"].notna().any()
    for name, sensor in (model.sensors or {None: model.sensor}).items():
        seen = simulation.detections.dropna()
        seen = seen[seen["sensor"] == name] if name else seen
        region = (sensor.clutter or model.clutter).region
        assert np.all([seen[column].between(*span) for column, span in region.items()], axis=0).mean() > 0.99


@pytest.mark.parametrize(
    ("spawn", "frequency", "daughters"),
    [
        (ZIP, 0.02, 0.06),
        ('kind = "bernoulli", probability = 0.1', 0.1, 0.1),
        ('kind = "poisson", rate = 0.2', 0.2, 0.2),
        ('kind = "poisson", rate = 0.0', 0, 0),
        ('kind = "tabulated", probabilities = [0.9, 0, 0.1]', 0.1, 0.2),
    ],
)
def test_variants_keep_the_frequency_or_the_intensity(load, spawn, frequency, daughters):
    variants = load(spawn=spawn).variants
    zip_ = variants["zip"].spawn
    assert [variants["bernoulli"].spawn.probability, zip_.probability] == pytest.approx([frequency] * 2)
    assert [variants["poisson"].spawn.rate, zip_.probability * zip_.rate] == pytest.approx([daughters] * 2)
    (birth,) = variants["birth"].birth
    assert (birth.rate, birth.mean, birth.std) == (pytest.approx(4 * daughters), {"vx": 2}, {"vx": 5})


def test_state_dependent_spawning_has_no_derived_variants(load):
    spawn = 'kind = "poisson", rate = { kind = "radial", peak = 0.1, scale = 5.0 }'
    assert list(load(spawn=spawn).variants) == ["poisson"]


def test_given_variants_change_keys_and_name_functions(load, tmp_path):
    (tmp_path / "own.py").write_text("def seen(states):\n    return 0.5 + 0 * states[:, 0]\n")
    table = '[scenario.variants.wrong]\nclutter.rate = 9\nsensor.detection_probability = "own.py:seen"'
    scenario = load(table)
    wrong = scenario.variants["wrong"]
    assert (wrong.clutter.rate, wrong.clutter.region) == (9, scenario.model.clutter.region)
    assert wrong.sensor.detection_probability(np.zeros((1, 2))) == [0.5]


def test_scripted_targets_spawn_manoeuvre_and_end(load):
    scenario = load("""targets = [
        { state = [0, 1], end = 14, manoeuvres = [{ time = 12, kick = { vx = 1 } }] },
        { parent = 1, start = 16, kick = [1, -5] },
        { state = { x = 50 }, start = 18, end = 18 }]""")
    assert simulate(scenario, rng=0).truth.fillna(0).to_numpy(float).tolist() == [
        [12, 1, 0, 2, 2],
        [14, 1, 0, 6, 2],
        [16, 2, 1, 11, -3],
        [18, 2, 1, 5, -3],
        [18, 3, 0, 50, 0],
        [20, 2, 1, -1, -3],
    ]


def test_process_noise_makes_scripted_truth_differ_between_runs(load):
    scenario = load("process_noise = true\ntargets = [{ state = [0, 1] }]")
    speeds = [simulate(scenario, rng=seed).truth_states[0][0, 1] for seed in range(300)]
    assert np.std(speeds) == pytest.approx(0.5 * 2, abs=4 / np.sqrt(2 * 300))


def test_truth_from_a_file_travels_and_identifies_the_scenario(load, tmp_path):
    path = tmp_path / "truth.csv"
    path.write_text("time,id,parent,vx,x\n12,a,,1,5\n16.1,a,,1,9\n16.1,b,a,2,8\n")
    scenario = load('truth = "truth.csv"')
    path.write_text("time,id,x\n12,1,5\n")
    simulation = simulate(pickle.loads(pickle.dumps(scenario)), rng=0)
    assert [states.tolist() for states in simulation.truth_states] == [[[5, 1]], [], [[9, 1], [8, 2]], [], []]
    assert simulation.truth_parents[2].tolist() == [0, 1]
    assert load('truth = "truth.csv"').describe() != scenario.describe()
    with pytest.raises(InputError, match=r"truth\.csv.*add vx"):
        simulate(load('truth = "truth.csv"'), rng=0)


def test_another_world_keeps_the_variants_and_moves_the_truth():
    scenario = load_scenario("paper")
    simulate(scenario, rng=0)
    other = scenario.with_model(scenario.model.replace({"time.end": 20}))
    assert other.variants == scenario.variants
    assert other.describe() != scenario.describe()
    assert len(simulate(other, rng=0).truth_states) == 20


def test_a_model_is_a_scenario_with_one_variant():
    model = load_scenario("paper").model
    assert Scenario.from_model(model).variants == {"zip": model}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("cutof = 3", "scenario.cutof.*did you mean 'cutoff'"),
        ("units = { vy = 'm' }", "scenario.units.*'vy'"),
        ("targets = [{ state = [1] }]", "scenario.targets.0.state: has 1"),
        ("targets = [{ state = [1, 'a'] }]", "scenario.targets.0.state"),
        ("targets = [{ start = 12 }]", "exactly one of state and parent"),
        ("targets = [{ state = [1, 1], start = 0 }]", "start: 0 comes before"),
        ("targets = [{ parent = 1, start = 12 }]", "targets.0.parent"),
        ("targets = [{ state = [1, 1], end = 12 }, { parent = 1, start = 18 }]", "not alive"),
        ("truth = 'a.csv'\ntargets = [{ state = [1, 1] }]", "either"),
        ("truth = 'absent.csv'", "absent.csv"),
        ("variants.mine = { clutter.rat = 1 }", "variants.mine.clutter.rat.*'rate'"),
        ("variants.mine = { remove = ['spwan'] }", "no key 'spwan'"),
    ],
)
def test_mistakes_name_the_file_and_key(load, table, message):
    with pytest.raises(InputError, match=rf"mine\.toml.*{message}"):
        load(table)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'blind-zone'"):
        load_scenario("blindzone")
