"""Noise by row against filterpy and a direct sum, and clutter in bursts against exact enumeration."""

import itertools
import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import cphd
from comparisons import simulate
from cphd.cardinality import Cardinality, update_in_bursts
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

ONE_TARGET = cphd.Model(
    time=cphd.Time(start=0),
    motion=cphd.ConstantVelocity(noise_std=0.3, survival_probability=1),
    sensor=cphd.PositionSensor(noise_std=4, noise_columns={"x": "sx", "y": "sy"}, detection_probability=1),
    initial=cphd.GaussianBirth(existence=1, mean=[0, 0, 1, 2], std=[5, 5, 1, 1]),
)


def noisy_rows(seed):
    rng = np.random.default_rng(seed)
    times = np.arange(1, 26)
    std = rng.choice([0.05, 1, 15], (25, 2))
    points = times[:, None] * [1.0, 2.0] + std * rng.standard_normal((25, 2))
    table = pd.DataFrame(np.c_[times, points, std], columns=["time", "x", "y", "sx", "sy"])
    table.loc[[3, 7], "sx"] = np.nan
    return table


def filterpy_states(table):
    kalman = pytest.importorskip("filterpy.kalman").KalmanFilter(4, 2)
    kalman.x = np.array([0, 0, 1, 2.0])
    kalman.P = np.diag([25, 25, 1, 1.0])
    kalman.F = np.kron([[1, 1], [0, 1]], np.eye(2))
    kalman.Q = 0.3**2 * np.kron([[1 / 4, 1 / 2], [1 / 2, 1]], np.eye(2))
    kalman.H = np.eye(2, 4)
    noises = [np.diag(row**2) for row in table[["sx", "sy"]].fillna(4).to_numpy()]
    means, covariances, _, _ = kalman.batch_filter(table[["x", "y"]].to_numpy(), Rs=noises)
    return means, covariances, *kalman.rts_smoother(means, covariances)[:2]


def test_the_mixture_and_the_tracks_equal_a_kalman_filter_with_a_varying_noise():
    table = noisy_rows(0)
    means, covariances, smoothed, smoothed_covariances = filterpy_states(table)
    result = GaussianCPHD(ONE_TARGET).run(table)
    online = GaussianCPHD(ONE_TARGET)
    stepped = [online.step(row[0], row[1:]) for row in table.to_numpy()]
    for scans in (result.history, stepped):
        np.testing.assert_allclose([scan.states[0] for scan in scans], means, atol=1e-9)
        np.testing.assert_allclose([scan.covariances[0] for scan in scans], covariances, atol=1e-9)
    columns = list(ONE_TARGET.state_columns)
    np.testing.assert_allclose(result.tracks()[columns], smoothed, atol=1e-9)
    np.testing.assert_allclose(result.track_covariances, smoothed_covariances, atol=1e-9)
    np.testing.assert_allclose(result.live(0)[columns], means, atol=1e-9)


@pytest.mark.parametrize("is_linear", [True, False])
def test_particles_converge_to_that_filter(is_linear, seed=0):
    table = noisy_rows(0)[:8]  # one scene, since the particles that are needed depend on it
    model = ONE_TARGET
    if not is_linear:
        as_function = {"kind": "function", "function": lambda states: states[:, :2], "columns": ["x", "y"]}
        model = model.replace({f"sensor.{key}": value for key, value in as_function.items()})
    means, covariances, _, _ = filterpy_states(table)
    runs = [ParticleCPHD(model, rng=12 * seed + run, particles=8000).run(table) for run in range(12)]
    lasts = np.array([run.history[-1].states[0] for run in runs])
    errors = lasts.std(axis=0, ddof=1) / len(runs) ** 0.5
    assert (abs(lasts.mean(axis=0) - means[-1]) < 7 * errors).all()
    assert (errors < 0.1 * np.diag(covariances[-1]) ** 0.5).all()


def test_each_detection_is_weighed_against_clutter_by_its_own_noise():
    clutter = cphd.Clutter(rate=2, region={"x": (-100, 100), "y": (-100, 100)})
    model = ONE_TARGET.replace({"clutter": clutter, "sensor.detection_probability": 0.8, "gm.prune": 0})
    model = model.replace({"initial.0.std": 0, "motion.noise_std": 10})  # so particles have no sampling error
    rows = np.array([[4, 0, 0.1, 0.1], [-30, 25, 20, 30], [1, 9, 2, np.nan], [60, 60, 1, 1]])
    spread = 10**2 / 4
    odds = [
        0.8 * multivariate_normal([1, 2], np.diag(spread + np.nan_to_num(row[2:], nan=4) ** 2)).pdf(row[:2])
        for row in rows
    ]
    intensity = 2 / 200**2
    exact = -2 + len(rows) * np.log(intensity) + np.log(0.2 + sum(odds) / intensity)
    for tracker in (GaussianCPHD(model), ParticleCPHD(model, rng=0)):
        assert tracker.step(1, rows).log_likelihood == pytest.approx(exact, abs=1e-6)


def enumerated(prior, miss, explained, densities, rate, shape):
    """The posterior count, the expected misses, each detection's origin and the likelihood."""
    rate, shape = mpmath.mpf(rate), mpmath.mpf(shape)
    posterior = [mpmath.mpf(0)] * len(prior)
    shares = np.zeros(1 + len(explained), object)
    for is_true in itertools.product([0, 1], repeat=len(explained)):
        true = sum(is_true)
        false = len(explained) - true
        # j! times the negative binomial probability of j
        count = mpmath.rf(shape, false) * (shape / (shape + rate)) ** shape * (rate / (shape + rate)) ** false
        places = mpmath.fprod(np.where(is_true, explained, densities).tolist())
        for n in range(true, len(prior)):
            mass = prior[n] * math.perm(n, true) * mpmath.mpf(miss) ** (n - true) * places * count
            posterior[n] += mass
            shares += [mass * value for value in (n - true, *is_true)]
    total = sum(posterior)
    return (
        [float(each / total) for each in posterior],
        (shares / total).astype(float),
        float(mpmath.log(total)),
    )


@pytest.mark.parametrize("shape", [0.02, 1.0, 7.5, 1e9])
@pytest.mark.parametrize(("count", "rate"), [(0, 3.0), (1, 0.01), (6, 2.0), (9, 400.0)])
def test_the_negative_binomial_update_equals_enumeration(shape, count, rate):
    rng = np.random.default_rng(count)
    prior = rng.dirichlet(np.ones(8))
    explained = np.exp(rng.normal(-3, 3, count))
    densities = np.exp(rng.normal(-5, 1, count))
    with mpmath.workdps(50):
        posterior, shares, log_likelihood = enumerated(prior, 0.3, explained, densities, rate, shape)
    ours, _ = update_in_bursts(
        Cardinality(0, prior), 0.3, np.log(explained), np.log(rate * densities), rate, shape
    )
    assert ours.posterior.offset == 0
    np.testing.assert_allclose(ours.posterior.probabilities, posterior, atol=1e-9)
    np.testing.assert_allclose([ours.missed, *ours.origins], shares, atol=1e-9)
    assert ours.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)


def test_a_burst_far_past_the_mean_has_the_negative_binomial_likelihood():
    count, rate, shape = 3000, 2.0, 0.5
    nothing = np.full(count, -np.inf)
    ours, factor = update_in_bursts(
        Cardinality(0, np.ones(1)), 1.0, nothing, np.full(count, np.log(rate)), rate, shape
    )
    exact = math.lgamma(shape + count) - math.lgamma(shape) + shape * np.log(shape / (shape + rate))
    assert ours.log_likelihood == pytest.approx(exact + count * np.log(rate / (shape + rate)), abs=1e-7)
    assert factor == pytest.approx((shape + count) / (shape + rate))


BURSTY = cphd.Model(
    time=cphd.Time(start=0, end=300),
    motion=cphd.RandomWalk(noise_std=1, survival_probability=1),
    sensor=cphd.PositionSensor(noise_std=1, detection_probability=0.9),
    clutter=cphd.Clutter(rate=6, variance=60, region={"x": (-300, 300), "y": (-300, 300)}),
    initial=[cphd.GaussianBirth(existence=1, mean=[x, 0], std=2) for x in (-50, 50)],
)


def test_the_simulator_draws_the_stated_mean_and_variance(seed=0):
    scene = simulate(BURSTY.replace({"initial": None, "time.end": 20_000}), rng=seed)
    counts = np.array([len(points) for points in scene.scans.points])
    for values, truth in ((counts, 6), ((counts - 6) ** 2, 60)):
        assert values.mean() == pytest.approx(truth, abs=5 * values.std() / len(values) ** 0.5)


def test_fit_finds_the_variance_of_the_clutter(seed=0):
    guess = BURSTY.replace({"clutter.rate": 3, "clutter.variance": 3})
    fit = GaussianCPHD(guess).fit(simulate(BURSTY, rng=seed).scans, fixed=["motion", "sensor"])
    table = fit.parameters.set_index("parameter")
    for key, truth in (("clutter.rate", 6), ("clutter.variance", 60)):
        row = table.loc[key]
        width = np.log(row["high"] / row["low"])
        assert abs(np.log(row["estimate"] / truth)) < 1.25 * width < 1.5  # five standard errors
    assert fit.model.clutter.variance == pytest.approx(table.loc["clutter.variance", "estimate"], rel=1e-5)
