"""Whole filters against a CPHD on a fine one-dimensional grid, which enumerates the associations.

The oracle shares no code with the product: each case gives its densities twice, once as a model and once as
plain functions.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

from cphd import Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD
from tests.oracles.grid_cphd import COUNTS, DX, Densities, X, inflated, normal, poisson, predict, update

SCANS = [[-2.1, 2.6], [-2.9, 1.8, 3.9, -8.0], [], [3.1, -1.5, 5.0]]
SEEDS = 16
MODEL = Model.from_dict(
    {
        "motion": {"kind": "random_walk", "dimensions": 1, "noise_std": 0.8, "survival_probability": 0.9},
        "sensor": {"kind": "position", "noise_std": 0.5, "detection_probability": 0.8},
        "clutter": {"rate": 2, "region": {"x": [-10, 10]}},
        "spawn": {
            "kind": "zero_inflated_poisson",
            "probability": 0.2,
            "rate": 1.5,
            "components": [{"std": 1, "offset": [1], "weight": 3}, {"std": 1.5, "transition": [[0.5]]}],
        },
        "birth": [{"kind": "gaussian", "rate": 0.2, "mean": [4], "std": 2}],
        "initial": [
            {"kind": "gaussian", "existence": 0.9, "mean": [-2], "std": 1},
            {"kind": "gaussian", "rate": 0.7, "mean": [2], "std": 1},
        ],
        "gm": {"prune": 0, "merge": 0},
    }
)


def summary(predicted, updated, log_likelihood, first, second):
    return [*predicted[:7], *updated[:7], log_likelihood, first, second]


@cache
def exact(name):
    """Per scan: both cardinalities, the log-likelihood, and the intensity's first and second moments."""
    case, rows = CASES[name][1], []
    count = np.convolve([0.1, 0.9], poisson(COUNTS, 0.7))[: len(COUNTS)]
    intensity = (0.9 * normal(X, -2, 1) + 0.7 * normal(X, 2, 1)) * DX
    for scan in SCANS:
        predicted, intensity = predict(case, count, intensity)
        count, intensity, log_likelihood = update(case, predicted, intensity, scan)
        rows.append(summary(predicted, count, log_likelihood, intensity @ X, intensity @ X**2))
    return np.array(rows)


def measured(tracker):
    rows = []
    for time, points in enumerate(SCANS, 1):
        scan = tracker.step(time, points)
        intensity = tracker._stream.state.posterior.intensity
        if isinstance(tracker, GaussianCPHD):
            x, variances = intensity.means[:, 0], intensity.covariances[:, 0, 0]
        else:
            x, variances = intensity.states[0], 0
        counts = ([c.probability(n) for n in COUNTS] for c in (scan.predicted, scan.updated))
        moments = intensity.weights @ x, intensity.weights @ (x**2 + variances)
        rows.append(summary(*counts, scan.log_likelihood, *moments))
    return np.array(rows)


def spawn_law(kind, **keys):
    return {"spawn": {"kind": kind, "components": MODEL.spawn.components, **keys}}


def own_sensor(function, **keys):
    parts = {"kind": "function", "columns": ["x"], "function": function, **keys}
    return {f"sensor.{key}": value for key, value in parts.items()}


def own_motion(function, **keys):
    parts = {"kind": "function", "columns": ["x"], "function": function, "dimensions": None, **keys}
    return {f"motion.{key}": value for key, value in parts.items()}


def logistic(x):
    return 1 / (1 + np.exp(-x))


def two_humps(new, old):
    return (normal(new, old - 1, 0.3) + normal(new, old + 1, 0.3)) / 2


def draw_two_humps(states, dt, rng):
    return states + rng.choice([-1, 1], states.shape) + rng.normal(0, 0.3, states.shape)


BASE = Densities()
LINEAR = {
    "zip": ({}, BASE),
    "bernoulli": (
        spawn_law("bernoulli", probability=0.3),
        replace(BASE, daughters=lambda x: stats.bernoulli.pmf(COUNTS, 0.3)),
    ),
    "poisson": (spawn_law("poisson", rate=0.3), replace(BASE, daughters=lambda x: poisson(COUNTS, 0.3))),
    "tabulated": (
        spawn_law("tabulated", probabilities=[0.9, 0, 0, 0.1]),
        replace(BASE, daughters=lambda x: 0.9 * (COUNTS == 0) + 0.1 * (COUNTS == 3)),
    ),
    "no spawn": ({"spawn": None}, replace(BASE, daughters=lambda x: COUNTS == 0)),
}
GENERAL = {
    "state-dependent branching": (
        {
            "motion.survival_probability": lambda s: 0.5 + 0.5 * logistic(s[:, 0]),
            "spawn.probability": lambda s: 0.5 * logistic(-s[:, 0]),
            "spawn.rate": lambda s: 2 * logistic(s[:, 0] / 2),
        },
        replace(
            BASE,
            survival=lambda x: 0.5 + 0.5 * logistic(x),
            daughters=lambda x: inflated(0.5 * logistic(-x), 2 * logistic(x / 2)),
        ),
    ),
    "blind zone": (
        {"sensor.detection_probability": {"kind": "blind_zone", "outside": 0.9, "region": {"x": [-2, 2]}}},
        replace(BASE, detection=lambda x: 0.9 * (abs(x) > 2)),
    ),
    "clutter density": (
        {"clutter.density": lambda z: 11 + z[:, 0]},
        replace(BASE, clutter=lambda z: 2 * (11 + z) / 220),
    ),
    "nonlinear sensor": (
        own_sensor(lambda s: s + 2 * np.sin(s)),
        replace(BASE, likelihood=lambda z, x: normal(z, x + 2 * np.sin(x), 0.5)),
    ),
    "heavy-tailed sensor": (
        own_sensor(lambda s: s, log_likelihood=lambda z, s: stats.t.logpdf(z - s, 2, scale=0.5)[:, 0]),
        replace(BASE, likelihood=lambda z, x: stats.t.pdf(z - x, 2, scale=0.5)),
    ),
    "nonlinear motion": (
        own_motion(lambda s, dt: s + np.sin(2 * s)),
        replace(BASE, motion=lambda new, old: normal(new, old + np.sin(2 * old), 0.8)),
    ),
    "two-humped motion": (
        own_motion(lambda s, dt: s, sampler=draw_two_humps),
        replace(BASE, motion=two_humps),
    ),
}
CASES = LINEAR | GENERAL


@pytest.mark.parametrize("name", [*LINEAR, "clutter density"])
@pytest.mark.parametrize("form", ["linear", "extended", "unscented"])
def test_the_unreduced_mixture_is_exact(name, form):
    tolerance = 1e-4 if name == "clutter density" else 1e-7  # that density is normalised numerically
    ours = measured(GaussianCPHD(MODEL.replace(CASES[name][0]), form=form))
    np.testing.assert_allclose(ours, exact(name), rtol=tolerance, atol=tolerance / 10)


def particle_runs(name, particles, **options):
    model = MODEL.replace(CASES[name][0])
    return np.array(
        [measured(ParticleCPHD(model, rng=s, particles=particles, **options)) for s in range(SEEDS)]
    )


def assert_centred_on(runs, expected):
    """All of about 70 means lie within their error; a right filter fails once in 1,000 times."""
    error = runs.std(axis=0, ddof=1) / math.sqrt(len(runs))
    limit = stats.t.isf(0.001 / 2 / expected.size, len(runs) - 1)
    np.testing.assert_array_less(abs(runs.mean(axis=0) - expected), limit * error + 1e-9)


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("proposal", ["steered", "bootstrap"])
def test_particles_are_right_for_general_models(name, proposal):
    assert_centred_on(particle_runs(name, 5000, proposal=proposal), exact(name))


@pytest.mark.parametrize("resampling", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize("proposal", ["steered", "bootstrap"])
def test_particles_converge_to_the_mixture(proposal, resampling):
    mixture = measured(GaussianCPHD(MODEL))
    few, many = (particle_runs("zip", n, proposal=proposal, resampling=resampling) for n in (125, 8000))
    errors = [abs(runs - mixture)[:, :, 7:14].sum(axis=2).mean() for runs in (few, many)]
    assert errors[1] < errors[0] / 4  # 64 times the particles should give an eighth
    assert_centred_on(many, mixture)


def test_the_mixture_follows_smooth_state_dependence_closely():
    name = "state-dependent branching"
    ours, constant = measured(GaussianCPHD(MODEL.replace(CASES[name][0]))), exact("zip")
    assert abs(ours - exact(name))[:, :14].max() < abs(constant - exact(name))[:, :14].max() / 10


@pytest.mark.parametrize("make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0, particles=50_000)])
def test_uniform_birth_has_the_weights_of_a_flat_intensity(make):
    scan = [-9.9, 0.5, 3.0, 10.4]  # on the region's edge, inside, and just outside
    model = MODEL.replace({"initial": [], "birth": [{"kind": "uniform", "rate": 0.6}]})
    ours = make(model).step(1, scan)
    count, _, log_likelihood = update(BASE, poisson(COUNTS, 0.6), 1.0 * (abs(X) < 10), scan)
    assert [ours.updated.probability(n) for n in COUNTS] == pytest.approx(count, abs=1e-4)
    assert ours.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
