"""Functions that fail at states which only the filter visits."""

import math

import numpy as np
import pandas as pd
import pytest

import cphd
from cphd.tracking.smoothing import filter_forwards
from gm_cphd import GaussianCPHD


def nan_far_out(states):
    return np.where(np.abs(states) < 100, states, np.nan)


def raises_far_out(states):
    return np.array([[x + 0 * math.exp(10 * abs(x))] for x in states[:, 0]])


def huge_far_out(states):
    return np.where(np.abs(states) < 100, states, 1e200 * states)


def scene(stray_weight, **changes):
    """One sure target, and a wide component whose sigma points lie far out."""
    model = cphd.Model(
        time=cphd.Time(step=1, start=0),
        motion=cphd.FunctionMotion(
            function=lambda states, dt: states, columns=["x"], noise_std=1, survival_probability=1
        ),
        sensor=cphd.FunctionSensor(function=np.copy, columns=["z"], noise_std=1, detection_probability=0.9),
        clutter=cphd.Clutter(rate=0.01, region={"z": (-50, 50)}),
        initial=[
            cphd.GaussianBirth(existence=1, mean=[0], std=[1]),
            cphd.GaussianBirth(rate=stray_weight, mean=[0], std=[1000]),
        ],
    )
    return model.replace(changes)


def failing_at(key, function):
    return {
        "motion.function": {key: lambda states, dt: function(states)},
        "sensor.function": {key: function},
    }.get(key, {key: lambda states: 0.9 + 1e-9 * function(states)[:, 0]})


FAILURES = [nan_far_out, raises_far_out, huge_far_out]
KEYS = ["motion.function", "sensor.function", "motion.survival_probability", "sensor.detection_probability"]


@pytest.mark.parametrize("split", [None, False])
@pytest.mark.parametrize("function", FAILURES)
@pytest.mark.parametrize("key", KEYS)
def test_a_negligible_component_is_pruned(key, function, split):
    scan = GaussianCPHD(scene(1e-3, **failing_at(key, function), **{"gm.split": split})).step(1, [[1.5]])
    np.testing.assert_allclose(scan.states, [[1.0]], atol=1e-3)  # the Kalman gain is 2 / 3


@pytest.mark.parametrize("function", FAILURES)
@pytest.mark.parametrize("key", KEYS)
def test_any_other_is_an_error_that_says_whose_state_it_was(key, function):
    with pytest.raises(cphd.InputError, match=rf"{key.split('.')[0]}.*The filter made that state"):
        GaussianCPHD(scene(0.5, **failing_at(key, function))).step(1, [[1.5]])


@pytest.mark.parametrize(
    "changes",
    [
        {"birth": [cphd.GaussianBirth(rate=1e-4, mean=[500], std=[1])], "sensor.function": nan_far_out},
        {
            "spawn": cphd.BernoulliSpawn(
                probability=1e-4, components=[{"function": lambda states, dt: states * np.nan, "std": 1}]
            )
        },
    ],
    ids=["birth", "spawn"],
)
def test_a_rare_part_of_the_model_is_not_silently_lost(changes):
    with pytest.raises(cphd.InputError, match="returned nan"):
        GaussianCPHD(scene(1e-3, **changes)).step(1, [[1.5]])


def test_a_component_stays_whole_if_only_its_pieces_leave_the_domain():
    start = [cphd.GaussianBirth(existence=1, mean=[1.8], std=[1])]
    model = scene(1, initial=start, **{"motion.noise_std": 0.01, "sensor.function": np.log})
    model = model.replace({"sensor.noise_std": 0.05})
    split, whole = (GaussianCPHD(model.replace({"gm.split": s})).step(1, [[0.5]]) for s in (None, False))
    np.testing.assert_array_equal(split.states, whole.states)


def one_steady_target():
    return pd.DataFrame({"time": np.arange(1.0, 9), "z": 0.0})


@pytest.mark.parametrize("function", FAILURES)
@pytest.mark.parametrize(
    "spawn", [None, {"kind": "bernoulli", "probability": 1e-3, "components": [{"std": 1}]}]
)
def test_tracks_drop_a_guess_at_which_the_motion_fails(function, spawn):
    model = scene(1e-3, spawn=spawn, **failing_at("motion.function", function))
    result = GaussianCPHD(model).run(one_steady_target())
    for tracks in (result.tracks(), result.live(2)):
        np.testing.assert_allclose(tracks.x, np.zeros(8), atol=1e-6)


def test_a_track_at_which_the_motion_fails_is_an_error_that_says_whose_state_it_was(monkeypatch):
    def diverged(graph, rows, states, about):
        return filter_forwards(graph, rows, states._replace(means=states.means + 500), about)

    monkeypatch.setattr("cphd.tracking.smoothing.filter_forwards", diverged)
    result = GaussianCPHD(scene(1e-3, **failing_at("motion.function", nan_far_out))).run(one_steady_target())
    with pytest.raises(cphd.InputError, match=r"tracks at time 2: motion.*Kalman filter made that state"):
        result.tracks()
