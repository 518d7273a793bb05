"""What the parts mean, checked against values worked out by hand."""

import numpy as np
import pytest
from filterpy.common import Q_discrete_white_noise

from cphd import InputError
from cphd.models.compiled import compile_model

STATES = np.array([[3.0, 4.0, 0.0, 0.0], [300.0, -400.0, 0.0, 0.0]])
RADAR = {"kind": "range_bearing", "noise_std": [1, 0.01], "detection_probability": 0.9}


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_constant_velocity_noise_is_filterpys(plane, dimensions):
    bare = {"clutter": None, "spawn": None, "birth": None, "initial": None}
    move = compile_model(
        plane.replace({**bare, "motion.dimensions": dimensions, "time.step": 2.5})
    ).one_step.survivor
    expected = Q_discrete_white_noise(2, 2.5, 0.09, block_size=dimensions, order_by_dim=False)
    np.testing.assert_allclose(move.covariance, expected)
    assert move.mean(np.ones((1, 2 * dimensions))).tolist() == [[3.5] * dimensions + [1.0] * dimensions]


@pytest.mark.parametrize(
    ("spawn", "probability", "daughters"),
    [
        ({"kind": "bernoulli", "probability": 0.1}, 1 - 0.9**3, 1),
        ({"kind": "poisson", "rate": 0.2}, 1, 0.6),
        ({"kind": "zero_inflated_poisson", "probability": 0.1, "rate": 2}, 1 - 0.9**3, 2),
        ({"kind": "tabulated", "probabilities": [0.8, 0.1, 0, 0.1]}, 1 - 0.8**3, 2),
    ],
)
def test_an_interval_of_three_steps_scales_probabilities_and_rates(plane, spawn, probability, daughters):
    compiled = compile_model(
        plane.replace({"time.regular": False, "spawn": {**spawn, "components": [{"std": 1}]}})
    )
    dynamics = compiled.dynamics(2.0, 5.0)
    laws = dynamics.offspring.laws(STATES[:1], 2.0, dynamics.interval.steps)
    np.testing.assert_allclose(
        np.ravel([laws.survival, laws.spawning, laws.rate]), [0.99**3, probability, daughters]
    )
    np.testing.assert_allclose(dynamics.births.uniform.weights, [0.06])


def test_linear_matrices_take_whole_steps_only(plane):
    motion = {"kind": "linear", "columns": ["x", "y"], "transition": [[2, 0], [0, 1]], "noise_std": 1}
    changes = {"motion": {**motion, "survival_probability": 1}, "spawn": None, "birth": None, "initial": None}
    compiled = compile_model(plane.replace({**changes, "time.regular": False}))
    np.testing.assert_allclose(compiled.dynamics(0, 2).survivor.covariance, np.diag([5, 2]))
    with pytest.raises(InputError, match=r"1\.5 steps"):
        compiled.dynamics(0, 1.5)


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ({"kind": "radial", "peak": 0.8, "scale": 500, "centre": [3, 4]}, [0.8, 0.8 * np.exp(-251425 / 5e5)]),
        ({"kind": "blind_zone", "outside": 0.9, "region": {"x": [0, 10]}}, [0, 0.9]),
        ({"kind": "field_of_view", "inside": 0.7, "region": {"bearing": [2, -2]}}, [0, 0.7]),
        (lambda states, time: (states[:, 0] > time) / 2, [0, 0.5]),
    ],
)
def test_profiles(plane, profile, expected):
    model = plane.replace(
        {"sensor": {**RADAR, "detection_probability": profile}, "clutter": None, "birth": None}
    )
    np.testing.assert_allclose(
        compile_model(model).primary_sensor.detection_probability(STATES, 7.0), expected
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda states: states[:, 0], "returned 300.0, outside 0 to 1"),
        (lambda states: states, r"returned shape \(2, 4\), but \(2,\) is needed"),
        (lambda states: np.full(len(states), np.nan), r"returned nan for \[3.0, 4.0"),
        (lambda states: states[:, 9], "raised IndexError"),
    ],
)
def test_a_users_faulty_function_is_named(plane, function, message):
    with pytest.raises(InputError, match=f"sensor.detection_probability: the function {message}"):
        compile_model(
            plane.replace({"sensor.detection_probability": function})
        ).primary_sensor.detection_probability(STATES, 0.0)


def test_a_clutter_density_is_normalised_and_sampled(plane):
    clutter = compile_model(
        plane.replace({"clutter.density": lambda points: points[:, 0]})
    ).primary_sensor.clutter
    np.testing.assert_allclose(np.exp(clutter.log_intensity(np.array([[250.0, 1.0]]))), 2e-6 * 0.5, rtol=1e-3)
    x = clutter.sample(20_000, np.random.default_rng(0))[:, 0]
    assert abs(x.mean() - 2000 / 3) < 4 * x.std() / np.sqrt(len(x))


def test_clutter_fills_a_sector_through_the_wrap(plane):
    region = {"range": [0, 10], "bearing": [170, -170]}
    clutter = compile_model(
        plane.replace({"sensor": {**RADAR, "angle_unit": "degrees"}, "clutter.region": region})
    ).primary_sensor.clutter
    assert clutter.region.volume == 200
    assert abs(clutter.sample(100, np.random.default_rng(0))[:, 1]).min() >= 170
