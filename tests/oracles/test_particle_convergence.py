"""Particles on hard dynamics converge to the answer of a grid, at the Monte Carlo rate."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cphd import Model
from smc_cphd import ParticleCPHD
from tests.oracles.grid_cphd import COUNTS, DX, Densities, X, normal, predict, update

SEEDS = 24


def folded(x):
    """A chaotic map, which stretches by up to 4 and folds."""
    return 5 * np.sin(0.8 * x)


def curved(x):
    return x + 0.05 * x**2


MODEL = Model.from_dict(
    {
        "motion": {
            "kind": "function",
            "columns": ["x"],
            "function": folded,
            "noise_std": 0.1,
            "survival_probability": 0.95,
        },
        "sensor": {
            "kind": "function",
            "columns": ["z"],
            "function": curved,
            "noise_std": 0.5,
            "detection_probability": 0.8,
        },
        "clutter": {"rate": 2, "region": {"z": [-10, 10]}},
        "spawn": {"kind": "bernoulli", "probability": 0.1, "components": [{"function": folded, "std": 0.5}]},
        "birth": [{"kind": "gaussian", "rate": 0.05, "mean": [4], "std": 2}],
        "initial": [{"kind": "gaussian", "existence": 1, "mean": [mean], "std": 0.5} for mean in (-1, 2.5)],
    }
)
DENSITIES = replace(
    Densities(),
    survival=lambda x: 0.95,
    daughters=lambda x: stats.bernoulli.pmf(COUNTS, 0.1),
    motion=lambda new, old: normal(new, folded(old), 0.1),
    spawn=lambda new, old: normal(new, folded(old), 0.5),
    birth=lambda x: 0.05 * normal(x, 4, 2),
    likelihood=lambda z, x: normal(z, curved(x), 0.5),
)
SCANS = [
    [-3.1, 5.2],
    [-0.9, -2.3, 7.7],
    [-3.6, 0.4],
    [0.9, 4.4, -6.0, 2.0],
    [],
    [-2.2, 3.3, 5.6],
    [-3.5, 4.1],
]


@pytest.fixture(scope="module")
def exact_counts():
    count = 1.0 * (COUNTS == 2)
    intensity = (normal(X, -1, 0.5) + normal(X, 2.5, 0.5)) * DX
    counts = []
    for scan in SCANS:
        count, intensity, _ = update(DENSITIES, *predict(DENSITIES, count, intensity), scan)
        counts.append(count)
    return np.array(counts)


def count_errors(exact_counts, particles):
    """(seeds, scans, counts)"""
    runs = [ParticleCPHD(MODEL, rng=seed, particles=particles).run(SCANS).history for seed in range(SEEDS)]
    return (
        np.array([[[scan.updated.probability(n) for n in COUNTS] for scan in run] for run in runs])
        - exact_counts
    )


def test_the_count_distribution_converges_at_the_monte_carlo_rate(exact_counts):
    few, many = (abs(count_errors(exact_counts, n)).sum(axis=2).mean(axis=1) for n in (500, 32_000))
    # 64 times the particles give an eighth of the error, unless a bias is left.
    ratio = many.mean() / few.mean()
    error = ratio * np.hypot(stats.sem(many) / many.mean(), stats.sem(few) / few.mean())
    assert error < 0.03  # so that a slower rate would show
    assert ratio < 1 / 8 + 4 * error


def test_the_count_distribution_has_no_bias(exact_counts):
    errors = count_errors(exact_counts, 16_000)[:, :, 1:5]
    limit = stats.t.isf(1e-4 / errors[0].size, SEEDS - 1)
    np.testing.assert_array_less(abs(errors.mean(axis=0)), limit * stats.sem(errors))
