"""One certain target and one detection, where the sensor bends or wraps within a cloud: against a grid."""

import numpy as np
import pytest
from scipy import stats

from cphd import Model
from smc_cphd import ParticleCPHD

SEEDS, NOISE, STEP = 200, 0.1, 0.6


def bearing(states):
    return np.arctan2(states[:, :1], states[:, 1:])


def ripples(states):
    return np.sin(2 * states[:, :1]) + 0.3 * states[:, 1:]


@pytest.mark.parametrize(
    ("measure", "mean", "seen"),
    [
        (bearing, [0, -15], 3.1),
        (bearing, [0.5, 0.5], -2.5),
        (bearing, [0.5, 0.5], 3.1),
        (ripples, [0, 0], 0.9),
    ],
    ids=["across the wrap", "all round the sensor", "all round, at the wrap", "curved"],
)
def test_the_likelihood_and_the_mean_are_the_grids(measure, mean, seen):
    sensor = (
        {"kind": "bearing"}
        if measure is bearing
        else {"kind": "function", "function": measure, "columns": ["z"]}
    )
    model = Model.from_dict(
        {
            "motion": {"kind": "random_walk", "noise_std": STEP, "survival_probability": 1},
            "sensor": {**sensor, "noise_std": NOISE, "detection_probability": 1},
            "initial": [{"kind": "gaussian", "existence": 1, "mean": mean, "std": 1.5}],
            "smc": {"regularisation": 0},
        }
    )
    axis, width = np.linspace(-9, 9, 900, retstep=True)
    offsets = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    errors = seen - measure(offsets + mean)[:, 0]
    errors = np.angle(np.exp(1j * errors)) if measure is bearing else errors
    masses = (
        stats.norm.pdf(offsets, 0, np.hypot(1.5, STEP)).prod(1) * stats.norm.pdf(errors, 0, NOISE) * width**2
    )
    exact = [masses.sum(), *(masses @ (offsets + mean))]

    found = []
    for seed in range(SEEDS):
        tracker = ParticleCPHD(model, rng=seed, particles=4000)
        likelihood, intensity = np.exp(tracker.step(1, [[seen]]).log_likelihood), tracker.intensity()
        found.append([likelihood, *(likelihood * intensity.weights @ intensity.states)])
    error = stats.sem(found)
    assert error[0] < 0.03 * exact[0]  # so that a bias would show
    np.testing.assert_array_less(abs(np.mean(found, axis=0) - exact), 4 * error)
