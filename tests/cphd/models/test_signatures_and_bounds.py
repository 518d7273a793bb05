"""Which arguments a user's function is given, and that its states are within their bounds."""

import functools
import warnings

import numpy as np
import pytest

import cphd
from comparisons import simulate
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

BASE = cphd.Model(
    time=cphd.Time(start=10, step=2, end=30),
    motion=cphd.FunctionMotion(function=lambda x: x, columns=["x"], noise_std=0.1, survival_probability=1),
    sensor=cphd.PositionSensor(noise_std=0.1, detection_probability=1),
    initial=cphd.GaussianBirth(existence=1, mean=[0], std=0),
)
ODE = cphd.OdeMotion(derivative=np.negative, columns=["x"], diffusion_std=0.1, survival_probability=1)


def with_gain(function):
    @functools.wraps(function)
    def wrapper(states, dt):
        return function(states, dt, 7)

    return wrapper


def with_default(function):
    return functools.wraps(function)(lambda states, step=1.0: function(states, step))


def with_keyword(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments, gain=7))


def handing_on(function):
    return functools.wraps(function)(lambda *arguments: function(*arguments))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x + 1, 1),
        (lambda x, t: x + t, 2),
        (lambda x, dt, t: x + dt * t, 20),
        (lambda x, dt=5, time=5: x + dt * time, 20),
        (lambda x, dt, gain=3: x + dt * gain, 6),
        (lambda x, dt, gain=3, time=0: x + gain * time, 30),
        (lambda x, dt, *, time: x + time, 10),
        (functools.partial(lambda x, dt, time: x + time, time=4), 4),
        (with_gain(lambda x, dt, gain: x + gain), 7),
        (handing_on(lambda x, dt, time: x + time), 10),
        (with_default(lambda x, dt: x + dt), 2),
        (with_keyword(lambda x, dt, *, gain: x + gain * dt), 14),
        (with_keyword(lambda x, dt, gain: x + gain * dt), 14),
        (np.exp, 1),
    ],
)
def test_a_motion_gets_what_it_asks_for(function, expected):
    assert GaussianCPHD(BASE.replace({"motion.function": function})).forecast(12).states.item() == expected


def test_samplers_and_daughters_get_the_time_of_the_states_that_they_are_given():
    daughter = {"function": lambda x, dt, time: 0 * x - time, "std": 0}
    sampled = {**daughter, "sampler": lambda x, dt, rng, time: 0 * x - 100 * time}
    model = BASE.replace({"motion.sampler": lambda x, dt, rng, time: x + time, "time.end": 14})
    for component, factor in ((daughter, 1), (sampled, 100)):
        spawning = model.replace({"spawn": cphd.BernoulliSpawn(probability=1, components=[component])})
        last = simulate(spawning, rng=0).truth.query("time == 14")["x"]
        assert sorted(last) == sorted([22, 12 - 10 * factor, -12 * factor, -12 * factor])


@pytest.mark.parametrize(
    ("key", "function", "accepted"),
    [
        (
            "motion.function",
            lambda x, dt, time, mass: x,
            r"f\(states\) or f\(states, dt\) or f\(states, dt, time\)",
        ),
        ("motion.sampler", lambda x, rng: x, r"f\(states, dt, rng\) or f\(states, dt, rng, time\)"),
        ("motion.noise_std", lambda: 1, r"f\(states\) or f\(states, dt\) or"),
        ("sensor.noise_std", lambda x, dt, time: x, r"f\(states\) or f\(states, time\)"),
        ("motion.derivative", lambda t, y: y, r"f\(states\) or f\(states, time\)"),
        ("motion.derivative", lambda x, dt: x, r"f\(states\) or f\(states, time\)"),
        ("motion.diffusion_std", lambda x, dt, time: x, r"f\(states\) or f\(states, time\)"),
    ],
)
def test_wrong_arguments_are_refused_with_the_accepted_ones(key, function, accepted):
    model = BASE.replace({"motion": ODE}) if key.startswith("motion.d") else BASE
    with pytest.raises(cphd.InputError, match=f"{key}: the function takes .* but must be {accepted}"):
        model.replace({key: function})


def test_a_second_argument_named_time_is_still_the_interval_and_warns():
    with pytest.warns(cphd.TrackingWarning, match=r"is given the interval dt.*f\(states, dt, time\)"):
        model = BASE.replace({"motion.function": lambda states, time: states + time})
    assert GaussianCPHD(model).forecast(12).states.item() == 2


@pytest.mark.parametrize("key", ["motion.derivative", "motion.diffusion_std", "sensor.noise_std"])
def test_a_checkpoint_notices_a_changed_function(key, tmp_path):
    def model_with(scale):
        return BASE.replace({"motion": ODE}).replace({key: lambda states: scale + 0 * states})

    tracker = GaussianCPHD(model_with(0.5))
    tracker.step(12, [[0.1]])
    tracker.save(tmp_path / "saved.npz")
    restored = GaussianCPHD.load(tmp_path / "saved.npz", model_with(0.5))
    assert restored.step(14, [[0.2]]).states == tracker.step(14, [[0.2]]).states
    with pytest.raises(cphd.InputError, match=f"differs at {key}"):
        GaussianCPHD.load(tmp_path / "saved.npz", model_with(0.6))


@pytest.mark.parametrize("kind", ["function", "ode", "random_walk"])
def test_no_function_and_no_table_has_a_state_out_of_bounds(kind):
    extremes = []

    def watched(function):
        def watch(states):
            extremes.extend([states.min(), states.max()])
            return function(states)

        return watch

    noise = watched(lambda x: 0.1 + 0.5 * np.sqrt(x * (1 - x)))
    keys = {
        "function": {"function": watched(np.sqrt), "columns": ["x"], "noise_std": noise},
        "ode": {"derivative": watched(np.negative), "columns": ["x"], "diffusion_std": noise, "substeps": 4},
        "random_walk": {"dimensions": 1, "noise_std": 0.3},
    }[kind]
    model = cphd.Model(
        time=cphd.Time(start=0, end=8),
        motion={
            "kind": kind,
            "bounds": {"x": [0, 1]},
            "survival_probability": watched(lambda x: 1 + 0 * x),
            **keys,
        },
        sensor=cphd.PositionSensor(noise_std=noise, detection_probability=watched(lambda x: 0.9 + 0 * x)),
        clutter=cphd.Clutter(rate=0.2, region={"x": (-1, 2)}),
        spawn=cphd.BernoulliSpawn(probability=0.05, components=[{"function": watched(np.sqrt), "std": 0.5}]),
        birth=cphd.UniformBirth(rate=0.01),
        initial=cphd.GaussianBirth(existence=1, mean=[0.9], std=0.5),
    )
    scene = simulate(model, rng=0)
    tables = [scene.truth]
    with warnings.catch_warnings(action="ignore", category=cphd.TrackingWarning):
        for tracker in (GaussianCPHD(model), ParticleCPHD(model, rng=0, particles=300)):
            result = tracker.run(scene.detections)
            tables += [result.estimates, result.tracks(), result.live(2), result.intensity().table]
            extremes.extend(result.forecast(12).states.ravel())
    assert (min(extremes), max(extremes)) == (0, 1)
    for table in tables:
        assert len(table) and table["x"].between(0, 1).all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"y": [0, 1]}, "motion.bounds: there is no column 'y'"),
        ({"x": [1, 0]}, "motion.bounds.x: the upper bound"),
        ({"x": [0, np.nan]}, "motion.bounds.x: the upper bound"),
        ({"x": [0, None]}, "motion.bounds.x: must be .* inf for an open end"),
        ([0, 1], "motion.bounds: must be a table"),
        ({"x": [1, 2]}, "initial.0.mean: lies outside motion.bounds"),
    ],
)
def test_bad_bounds_are_refused_by_name(bounds, message):
    with pytest.raises(cphd.InputError, match=message):
        BASE.replace({"motion.bounds": bounds})


def test_a_division_needs_its_own_midpoint_noise_if_the_motions_varies():
    division = cphd.Division(probability=0.1, components=[{"std": 1}])
    with pytest.raises(cphd.InputError, match=r"spawn\.midpoint_std: this key is required"):
        BASE.replace({"motion": ODE, "spawn": division})
    assert BASE.replace({"motion": ODE, "spawn": division, "spawn.midpoint_std": 1}).spawn.midpoint_std == 1
