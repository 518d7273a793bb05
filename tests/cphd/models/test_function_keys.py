"""An error from a user's function cites the key under which the model holds that function."""

import re

import numpy as np
import pytest

from comparisons import simulate
from cphd import InputError, Model
from smc_cphd import ParticleCPHD


def broken(*arguments):
    raise TypeError("broken")


def same(rows):
    return rows


def level(rows):
    return np.full(len(rows), 0.9)


def function_sensor():
    return {
        "kind": "function",
        "columns": ["u", "v"],
        "sees": ["x", "y"],
        "noise_std": 1,
        "function": same,
        "inverse": same,
        "log_likelihood": lambda points, states: (
            -((points - states) ** 2).sum(axis=1) / 2 - np.log(2 * np.pi)
        ),
        "sampler": lambda states, time, rng: rng.normal(states),
        "detection_probability": level,
    }


def scene(sensor_key):
    """A model with a working function wherever one may stand, and with the function sensor at this key."""
    clutter = {"rate": 20, "region": {"u": [-50, 50], "v": [-50, 50]}, "density": level}
    if sensor_key == "sensor":
        sensors = {"sensor": function_sensor(), "clutter": clutter}
    elif sensor_key == "sensors.only":
        sensors = {"sensors": {"only": {**function_sensor(), "clutter": clutter}}}
    else:
        first = {"kind": "position", "noise_std": 1, "detection_probability": 0.9}
        sensors = {"sensors": {"first": first, "second": {**function_sensor(), "clutter": clutter}}}

    def draw(states, dt, rng):
        return rng.normal(states)

    return Model(
        time={"start": 0, "end": 2},
        motion={
            "kind": "function",
            "columns": ["x", "y"],
            "function": same,
            "noise_std": 1,
            "survival_probability": level,
        },
        spawn={
            "kind": "zero_inflated_poisson",
            "probability": level,
            "rate": level,
            "components": [{"std": 1}, {"std": 1, "function": same}, {"std": 1, "sampler": draw}],
        },
        initial={"kind": "gaussian", "rate": 30, "mean": [0, 0], "std": 10},
        birth={"kind": "uniform", "rate": 1},
        smc={"particles": 200},
        **sensors,
    )


def assert_cited(model, key, function=broken):
    model = model.replace({key: function})
    with pytest.raises(InputError, match=rf"(^|\s){re.escape(key)}: the function"):
        ParticleCPHD(model, rng=0).run(simulate(model, rng=0).detections)


@pytest.mark.parametrize("sensor", ["sensor", "sensors.only", "sensors.second"])
@pytest.mark.parametrize(
    "name", ["function", "inverse", "log_likelihood", "sampler", "detection_probability"]
)
def test_a_sensors_functions(sensor, name):
    assert_cited(scene(sensor), f"{sensor}.{name}")


@pytest.mark.parametrize(
    ("sensor", "key"), [("sensor", "clutter.density"), ("sensors.second", "sensors.second.clutter.density")]
)
@pytest.mark.parametrize(
    "density",
    [broken, lambda points: -level(points), lambda points: 0 * level(points)],
    ids=["raises", "negative", "zero"],
)
def test_a_clutter_density(sensor, key, density):
    assert_cited(scene(sensor), key, density)


@pytest.mark.parametrize(
    "key",
    [
        "motion.function",
        "motion.sampler",
        "motion.survival_probability",
        "spawn.probability",
        "spawn.rate",
        "spawn.components.1.function",
        "spawn.components.2.sampler",
    ],
)
def test_the_functions_of_motion_and_spawning(key):
    assert_cited(scene("sensor"), key)


def test_a_refused_model_does_not_change_the_keys_of_the_next():
    with pytest.raises(InputError, match=r"sensors\.only\.sees"):
        scene("sensors.only").replace({"sensors.only.sees": ["x", "height"]})
    assert_cited(scene("sensor"), "sensor.function")
