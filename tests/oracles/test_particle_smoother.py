"""Tracks from particles against filterpy's smoother, a grid, and enumeration."""

import itertools

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.stats import norm

from cphd import Model
from cphd.numerics.association import NO_TRACK, LinkHypotheses, link_marginals
from smc_cphd import ParticleCPHD

pytestmark = pytest.mark.filterwarnings("error")
SEEDS = range(8)
GRID = np.linspace(-30, 30, 1201)


def smoothed(model, scans, columns):
    """States and variances (seeds, scans, columns) of the one track."""
    results = [ParticleCPHD(model, rng=seed, particles=3000).run(scans) for seed in SEEDS]
    tables = [result.tracks(uncertainty=True) for result in results]
    assert all(table["id"].tolist() == [1] * len(scans) for table in tables)
    deviations = [table[[f"std_{name}" for name in columns]] for table in tables]
    return np.array([table[columns] for table in tables]), np.array(deviations) ** 2


def assert_agree(samples, expected, bias):
    """Within five standard errors over the seeds, beyond the bias allowed to kernels of finite width."""
    error = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    np.testing.assert_array_less(abs(samples.mean(axis=0) - expected), 5 * error + bias)


@pytest.mark.parametrize("noise", [0.5, 0.0], ids=["low rank", "none"])
def test_a_linear_model_gives_the_rts_smoother(noise):
    kalman, rng = KalmanFilter(2, 1), np.random.default_rng(0)
    kalman.F, kalman.H = np.array([[1.0, 1], [0, 1]]), np.eye(1, 2)
    kalman.Q, kalman.P, kalman.x = (
        noise**2 * np.outer([0.5, 1], [0.5, 1]),
        np.diag([4.0, 1]),
        np.array([0.0, 1]),
    )
    model = Model(
        motion={"kind": "constant_velocity", "dimensions": 1, "noise_std": noise, "survival_probability": 1},
        # As a function, so that no Gaussian shortcut is taken.
        sensor={
            "kind": "function",
            "function": lambda x: x[:, :1],
            "columns": ["z"],
            "noise_std": 1,
            "detection_probability": 0.8,
        },
        initial={"kind": "gaussian", "existence": 1, "mean": [0, 1], "std": [2, 1]},
    )
    values = [None if k in (1, 7, 8) else 1.5 * k + rng.normal() for k in range(1, 16)]
    means, covariances = kalman.rts_smoother(*kalman.batch_filter(values)[:2])[:2]
    variances = np.einsum("nii->ni", covariances)
    states, spreads = smoothed(model, [[] if z is None else [z] for z in values], ["x", "vx"])
    assert_agree(states, means, 0.02 * variances**0.5)
    assert_agree(spreads, variances, 0.05 * variances)


def on_grid(prior, step_density, likelihoods, moved=GRID):
    move, filtered = step_density(GRID[:, None] - moved), []
    for likelihood in likelihoods:
        prior = likelihood * (move @ prior)
        filtered.append(prior / prior.sum())
    later, posteriors = np.ones(len(GRID)), []
    for belief, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        posteriors.append(belief * later / (belief @ later))
        later = move.T @ (likelihood * later)
    return np.array(filtered), np.array(posteriors[::-1])


def walker(sensor, error, **motion):
    own = {"columns": ["x"], "noise_std": 0.5, "survival_probability": 1, "function": lambda x: x + 1}
    return Model(
        motion={"kind": "function", **own, **motion},
        sensor={
            "kind": "function",
            "function": sensor,
            "columns": ["z"],
            "noise_std": error,
            "detection_probability": 1,
        },
        initial={"kind": "gaussian", "existence": 1, "mean": [0], "std": 8},
    )


def test_smoothing_settles_a_mirror_image_as_a_grid_does():
    values = [8.0, 8.1, 7.6, 6.3, 5.2, 3.9, 3.1, 1.8, 1.1, 0.4, 1.2, 2.3]
    likelihoods = norm.pdf(np.array(values)[:, None], abs(GRID), 0.7)
    filtered, exact = on_grid(norm.pdf(GRID, 0, 8), norm(1, 0.5).pdf, likelihoods)
    assert 0.3 < filtered[0, GRID > 0].sum() < 0.7
    means = exact @ GRID
    variances = exact @ GRID**2 - means**2
    states, spreads = smoothed(walker(np.abs, 0.7), [[z] for z in values], ["x"])
    assert_agree(states[..., 0], means, 0.03 * variances**0.5)
    assert_agree(spreads[..., 0], variances, 0.08 * variances)


def test_a_mirror_image_that_is_never_settled_gives_one_side_and_an_error_that_covers_both():
    values = [10.0, 10.4, 9.7, 10.1, 10.6, 10.2]
    likelihoods = norm.pdf(np.array(values)[:, None], abs(GRID), 0.7)
    side = on_grid(norm.pdf(GRID, 0, 8), norm(0, 0.5).pdf, likelihoods)[1] * (GRID > 0) * 2
    states, spreads = smoothed(walker(np.abs, 0.7, function=lambda x: x), [[z] for z in values], ["x"])
    assert (np.ptp(np.sign(states), axis=1) == 0).all()
    assert_agree(abs(states[..., 0]), side @ GRID, 0.02)
    assert_agree(spreads[..., 0], 2 * (side @ GRID) ** 2, 0.15 * 200)  # the heavier side is reported


def test_a_sampler_that_jumps_is_smoothed_as_on_a_grid():
    def jump(states, dt, rng):
        return states + rng.normal(0, 0.5, states.shape) + 8 * (rng.random(states.shape) < 0.2)

    values = [-10.2, -9.1, -10.4, -1.5, -2.8, -1.9, 6.6, 5.3, 6.1]
    likelihoods = norm.pdf(np.array(values)[:, None], GRID, 1.0)
    exact = on_grid(
        norm.pdf(GRID, 0, 8), lambda d: 4 * norm.pdf(d, 0, 0.5) + norm.pdf(d, 8, 0.5), likelihoods
    )[1]
    means = exact @ GRID
    variances = exact @ GRID**2 - means**2
    states, spreads = smoothed(
        walker(lambda x: x, 1.0, sampler=jump, noise_std=3.0), [[z] for z in values], ["x"]
    )
    assert_agree(states[..., 0], means, 0.1 * variances**0.5)
    assert_agree(spreads[..., 0], variances, 0.1 * variances)


def test_a_chaotic_map_is_smoothed_as_on_a_grid():
    def folded(x):
        return 5 * np.sin(0.8 * x)

    values = [1.9, 4.2, -2.6, -4.5, 0.3, 4.0, 2.1, 5.6, -3.2, -1.9, -5.5, 4.1]
    likelihoods = norm.pdf(np.array(values)[:, None], GRID, 1.0)
    _, exact = on_grid(norm.pdf(GRID, 0, 8), norm(0, 0.1).pdf, likelihoods, folded(GRID))
    model = walker(lambda x: x, 1.0, function=folded, noise_std=0.1)
    states, spreads = smoothed(model, [[z] for z in values], ["x"])
    # A row's variance is the mean square error about its state, however many peaks there are.
    squares = (GRID - states) ** 2  # (seeds, scans, grid)
    square_errors = (squares * exact).sum(axis=2)
    # A far peak with a chance of 1 in 500 can hold most of that error. Most runs draw no path through it,
    # so a few seeds cannot measure its part, and the row may lie anywhere from none of that part to all.
    is_near = squares < 6**2 * square_errors[..., None]
    near_errors = (squares * exact * is_near).sum(axis=2)
    ratios = spreads[..., 0] / square_errors
    least = (near_errors / square_errors).mean(axis=0)
    assert_agree(ratios, np.clip(ratios.mean(axis=0), least, 1), 0.1)


def test_links_without_a_loop_are_weighed_exactly():
    owners, detections = np.array([0, NO_TRACK, 0, 1, 1, 2, NO_TRACK]), np.array([0, 0, 1, 1, 2, 2, 2])
    rng = np.random.default_rng(0)
    odds, silent = np.exp(rng.normal(0, 2, 7)), rng.random(3)
    exact, total = np.zeros(7), 0.0
    for chosen in map(np.array, itertools.product([False, True], repeat=7)):
        tracks = owners[chosen & (owners != NO_TRACK)]
        if len(set(tracks)) == len(tracks) and len(set(detections[chosen])) == chosen.sum():
            weight = odds[chosen].prod() * np.delete(silent, tracks).prod()
            exact, total = exact + weight * chosen, total + weight
    np.testing.assert_allclose(
        link_marginals(LinkHypotheses(owners, detections), odds, silent, 3).probabilities, exact / total, 1e-6
    )
