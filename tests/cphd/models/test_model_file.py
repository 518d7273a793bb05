import pickle

import numpy as np
import pytest

import cphd
from cphd import InputError, Model
from gm_cphd import GaussianCPHD

DYNAMICS = (
    "def drift(states, dt):\n    return states + dt\n\ndef one(states):\n    return 1 + 0 * states[:, 0]\n"
)
OWN = """
[motion]
kind = "function"
function = "code/dynamics.py:drift"
columns = ["depth"]
noise_std = 0
survival_probability = "code/dynamics.py:one"

[sensor]
kind = "position"
noise_std = 1
detection_probability = 0

[[initial]]
kind = "gaussian"
existence = 1
mean = [10]
std = 0
"""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"clutter.rat": 1}, "clutter.rat: unknown key; did you mean 'rate'"),
        ({"senser": {}}, "senser: unknown key; did you mean 'sensor'"),
        ({"spawn.kind": "bernouli"}, "spawn.kind: .*did you mean 'bernoulli'"),
        ({"motion.kind": None}, "motion.kind: this key is required"),
        ({"motion.noise_std": None}, "motion.noise_std: this key is required"),
        ({"motion.noise_std": [1, 2, 3]}, "motion.noise_std: has 3 entries, but needs 2"),
        ({"motion.survival_probability": 1.2}, "motion.survival_probability: .*between 0 and 1"),
        ({"motion.survival_probability": True}, "motion.survival_probability: must be a number"),
        ({"initial.0.existence": -0.1}, "initial.0.existence: .*between 0 and 1"),
        ({"initial.0.rate": 1}, "initial.0: give exactly one of rate and existence"),
        ({"initial.0.mean": [1, 2]}, "initial.0.mean: has 2 entries, but needs 4, for x, y, vx, vy"),
        ({"sensor.noise_std": float("nan")}, "sensor.noise_std: .*finite"),
        ({"sensor.noise_std": {"x": 1, "yy": 1}}, "sensor.noise_std: .*did you mean 'y'"),
        (
            {"sensor.noise_std": None, "sensor.noise_covariance": [[1, 2], [2, 1]]},
            "noise_covariance: .*semi-definite",
        ),
        (
            {"sensor.noise_std": None, "sensor.noise_covariance": [[1, 0.5], [0, 1]]},
            "noise_covariance: .*symmetric",
        ),
        (
            {"sensor.noise_std": None, "sensor.noise_covariance": [[1, 0], [0]]},
            "noise_covariance: .*equally long",
        ),
        (
            {"sensor.detection_probability": {"kind": "radial", "peak": 2, "scale": 1}},
            "probability.peak: .*0 and 1",
        ),
        ({"clutter.region.y": [5, 5]}, "clutter.region.y: the upper bound"),
        ({"clutter.region.y": None}, "clutter.region: needs bounds for y"),
        ({"clutter": None}, "birth: uniform birth fills clutter.region"),
        ({"birth.0.std": None}, "birth.0.std: needs a value for vx, vy"),
        ({"birth.3.rate": 1}, "birth.3.rate: '3' must be an index"),
        ({"spawn.components.0.transition": [[1, 0], [0, 1]]}, "spawn.components.0.transition: has 2 entries"),
        (
            {"spawn.kind": "tabulated", "spawn.probability": None, "spawn.probabilities": [0.5, 0.4]},
            "sum to 1",
        ),
        ({"smc.particles": 10**9}, "smc.particles: must be less than or equal to"),
        ({"cardinality.max_targets": 10**9}, "cardinality.max_targets: must be less than or equal to"),
        ({"time.end": -1}, "time: end .* must come after start"),
    ],
)
def test_a_wrong_key_is_refused_by_name(plane, changes, message):
    with pytest.raises(InputError, match=message):
        plane.replace(changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2", "reads version 1, not 2"),
        ("[motion", "not valid TOML"),
        ("", "motion: this key"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "wrong.toml").write_text(text)
    with pytest.raises(InputError, match=f"wrong.toml: .*{message}"):
        Model.from_toml(tmp_path / "wrong.toml")


def test_parts_built_in_python_equal_the_file_and_survive_writing(plane, tmp_path):
    built = Model(
        time=cphd.Time(start=0),
        motion=cphd.ConstantVelocity(noise_std=0.3, survival_probability=0.99),
        sensor=cphd.PositionSensor(noise_std=1, detection_probability=np.float64(0.95)),
        clutter=cphd.Clutter(rate=2, region={"x": (0, 1000), "y": (0, 1000)}),
        spawn=cphd.BernoulliSpawn(
            probability=0.02,
            components=[cphd.SpawnComponent(std=np.array([3, 3, 4, 4]), transition="motion")],
        ),
        birth=cphd.UniformBirth(rate=0.02, std={"vx": 5, "vy": 5}),
        initial=[cphd.GaussianBirth(existence=1, mean=[100, 500, 5, 0], std=[2, 2, 1, 1])],
    )
    built.to_toml(tmp_path / "model.toml")
    assert built == plane == Model.from_toml(tmp_path / "model.toml")
    with pytest.raises(ValueError, match="frozen"):
        built.clutter.rate = 3


def test_functions_in_a_file_are_found_from_it_follow_a_copy_and_travel_by_value(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "dynamics.py").write_text(DYNAMICS)
    (tmp_path / "model.toml").write_text(OWN)
    Model.from_toml(tmp_path / "model.toml").to_toml(tmp_path / "elsewhere" / "model.toml")
    sent = pickle.dumps(Model.from_toml(tmp_path / "elsewhere" / "model.toml"))
    (tmp_path / "code" / "dynamics.py").unlink()
    assert GaussianCPHD(pickle.loads(sent)).run([[], [], []]).estimates["depth"].tolist() == [11, 12, 13]
    with pytest.raises(InputError, match=r"motion.function: cannot read .*dynamics.py"):
        Model.from_toml(tmp_path / "model.toml")


def test_a_description_changes_with_the_numbers_that_a_function_captured(plane):
    def described(level):
        return plane.replace({"motion.survival_probability": lambda x: level + 0 * x[:, 0]}).describe()

    assert described(0.5) == described(0.5) != described(0.6)


def test_a_lambda_cannot_be_written_and_nothing_is_left_behind(plane, tmp_path):
    with pytest.raises(InputError, match="top level of a Python file"):
        plane.replace({"motion.survival_probability": lambda x: x[:, 0]}).to_toml(tmp_path / "model.toml")
    assert not list(tmp_path.iterdir())
