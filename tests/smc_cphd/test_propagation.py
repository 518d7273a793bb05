"""Particles that diverge are dropped if their weight is negligible, and are an error otherwise."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cphd import InputError, Model, TrackingWarning
from smc_cphd import ParticleCPHD

pytestmark = pytest.mark.filterwarnings("error")
SEED = 0
PARTICLES = 20_000
FAR_VALUES = [np.nan, -np.inf, 1e200]


def standard_normal_that_diverges_above(edge, far_value, **changes):
    model = Model(
        motion={
            "kind": "function",
            "columns": ["x"],
            "function": lambda states: np.where(states > edge, far_value, states),
            "noise_std": 0.01,
            "survival_probability": 1,
        },
        sensor={"kind": "position", "noise_std": 1000, "detection_probability": 1},
        initial={"kind": "gaussian", "existence": 1, "mean": [0], "std": 1},
    )
    return model.replace({"smc.particles": PARTICLES, **changes})


@pytest.mark.parametrize("far_value", FAR_VALUES)
def test_what_is_left_is_the_truncated_law(far_value):
    edge = 2.6
    model = standard_normal_that_diverges_above(edge, far_value, **{"smc.regularisation": 0})
    tracker = ParticleCPHD(model, rng=SEED)
    with pytest.warns(TrackingWarning, match="diverges for a few particles"):
        tracker.step(1, [[0.0]])
    intensity = tracker.intensity()
    assert intensity.weights.sum() == pytest.approx(1)
    assert intensity.states.max() < edge + 0.1
    tail = intensity.weights[intensity.states[:, 0] > 2].sum()
    expected = stats.truncnorm(-np.inf, edge).sf(2)
    assert tail == pytest.approx(expected, abs=5 * np.sqrt(2 * expected / PARTICLES))


@pytest.mark.parametrize("far_value", FAR_VALUES)
def test_tracks_pass_over_particles_that_diverge(far_value):
    model = standard_normal_that_diverges_above(2.6, far_value)
    with pytest.warns(TrackingWarning, match="diverges for a few particles"):
        result = ParticleCPHD(model, rng=SEED).run(pd.DataFrame({"time": np.arange(1.0, 7), "x": 0.0}))
        tables = result.tracks(uncertainty=True), result.live(2, uncertainty=True)
    for tracks in tables:
        assert len(tracks) == 6
        # The mean and deviation of about a thousand paths through a standard normal.
        np.testing.assert_allclose(tracks["x"], 0, atol=0.3)
        np.testing.assert_allclose(tracks["std_x"], 1, atol=0.3)


@pytest.mark.parametrize("far_value", FAR_VALUES)
def test_more_than_a_negligible_weight_is_an_error(far_value):
    with pytest.raises(InputError, match=r"motion.*(returned|overflows).*The filter made that state"):
        ParticleCPHD(standard_normal_that_diverges_above(1.5, far_value), rng=SEED).step(1, [[0.0]])


@pytest.mark.parametrize("far_value", FAR_VALUES)
def test_all_that_is_left_of_a_dead_target_may_diverge(backend, far_value):
    changes = {
        "motion.function": lambda states: np.where(states > 85, far_value, states + 10),
        "motion.survival_probability": 0.9,
        "sensor.noise_std": 1,
        "sensor.detection_probability": 0.99,
        "time": {"step": 1, "start": 0, "end": 12},
        "smc.particles": 500,
    }
    model = standard_normal_that_diverges_above(85, far_value, **changes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*diverges for a few particles")
        result = backend(model).run(pd.DataFrame({"time": [1, 2, 3], "x": [10, 20, 30]}))
        assert result.tracks()["time"].tolist() == [1, 2, 3]
    assert result.history[-1].updated.mean < 1e-6
