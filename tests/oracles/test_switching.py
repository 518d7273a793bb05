"""Switching modes, against a sum over all their sequences, filterpy's IMM estimator and the plain motion."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

import cphd
from comparisons import load_scenario, simulate
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

NAMES = ["calm", "wild"]
MATRICES = [np.array([[1, 1], [0, 1.0]]), np.array([[1, 0.5], [0, 0.7]])]
NOISES = [np.diag([0.1, 0.05]), np.diag([0.8, 1.5])]
SWITCHING = np.array([[0.85, 0.15], [0.3, 0.7]])
SURVIVAL, DETECTION, SPAWNING, SENSOR_STD = [0.97, 0.8], [0.9, 0.6], [0.05, 0.3], [0.4, 0.9]
DAUGHTER_MODES, DAUGHTER_NOISE = [0.2, 0.8], np.diag([1.0, 0.5])
INITIAL = [(0.9, [0.0, 1.0], [0.7, 0.3]), (0.8, [6.0, -1.0], [0.0, 1.0])]  # existence, mean, law of modes
CLUTTER = 0.8 / 30
SCANS = [[1.1, 5.2], [2.3, 4.1, -3.0], [3.4]]


def by_mode(values):
    return cphd.ByMode(values=dict(zip(NAMES, values, strict=True)))


def switching_motion(survival):
    modes = {
        name: cphd.LinearMotion(columns=["x", "vx"], transition=matrix, noise_covariance=noise)
        for name, matrix, noise in zip(NAMES, MATRICES, NOISES, strict=True)
    }
    return cphd.SwitchingMotion(modes=modes, transition=SWITCHING, survival_probability=survival)


MODEL = cphd.Model(
    motion=switching_motion(by_mode(SURVIVAL)),
    sensor=cphd.PositionSensor(noise_std=by_mode(SENSOR_STD), detection_probability=by_mode(DETECTION)),
    clutter=cphd.Clutter(rate=0.8, region={"x": (-15, 15)}),
    spawn=cphd.BernoulliSpawn(
        probability=by_mode(SPAWNING),
        components=[
            {"transition": "motion", "covariance": DAUGHTER_NOISE, "modes": by_mode(DAUGHTER_MODES).values}
        ],
    ),
    initial=[
        cphd.GaussianBirth(existence=existence, mean=mean, std=1, modes=by_mode(law).values)
        for existence, mean, law in INITIAL
    ],
    gm={"prune": 0, "merge": 0},
)


def predicted(terms, count):
    """A term is a weight, a mode, a mean and a covariance; `count` is a generating function."""
    total = sum(term[0] for term in terms)
    offspring = Polynomial([0.0])
    moved = []
    for weight, old, mean, covariance in terms:
        own = Polynomial([1 - SURVIVAL[old], SURVIVAL[old]]) * Polynomial([1 - SPAWNING[old], SPAWNING[old]])
        offspring += weight / total * own
        for new, matrix in enumerate(MATRICES):
            spread = matrix @ covariance @ matrix.T
            moved.append(
                (weight * SURVIVAL[old] * SWITCHING[old, new], new, matrix @ mean, spread + NOISES[new])
            )
            moved.append(
                (weight * SPAWNING[old] * DAUGHTER_MODES[new], new, matrix @ mean, spread + DAUGHTER_NOISE)
            )
    return moved, count(offspring)


def updated(terms, count, points):
    """By summing over every set of the detections that targets may have given."""
    total = sum(term[0] for term in terms)
    missed = [(weight * (1 - DETECTION[mode]) / total, mode, *rest) for weight, mode, *rest in terms]
    explaining = [[] for _ in points]
    for (weight, mode, mean, covariance), (index, point) in itertools.product(terms, enumerate(points)):
        variance = covariance[0, 0] + SENSOR_STD[mode] ** 2
        gain = covariance[0] / variance
        mass = weight / total * DETECTION[mode] * norm.pdf(point, mean[0], variance**0.5) / CLUTTER
        explaining[index].append(
            (mass, mode, mean + gain * (point - mean[0]), covariance - np.outer(gain, covariance[0]))
        )
    miss, *masses = (sum(term[0] for term in group) for group in (missed, *explaining))

    posterior = np.zeros(len(count.coef))
    shares = np.zeros(1 + len(points))  # the expected misses, and each detection's probability of being true
    for n, is_true in itertools.product(range(len(posterior)), itertools.product([0, 1], repeat=len(points))):
        k = sum(is_true)
        if k <= n:
            mass = count.coef[n] * math.perm(n, k) * miss ** (n - k) * np.prod(np.power(masses, is_true))
            posterior[n] += mass
            shares += mass * np.array([n - k, *is_true])
    scales = shares / posterior.sum() / [miss, *masses]
    groups = zip(scales, (missed, *explaining), strict=True)
    terms = [(scale * weight, *rest) for scale, group in groups for weight, *rest in group]
    return terms, Polynomial(posterior / posterior.sum())


def moments_by_mode(weights, modes, means, covariances):
    """(K, 7): each mode's mass, and the integrals of x and of x x' over it."""
    squares = (covariances + means[:, :, None] * means[:, None]).reshape(-1, 4)
    return np.eye(2)[modes].T @ (weights[:, None] * np.column_stack([np.ones(len(means)), means, squares]))


@pytest.fixture(scope="module")
def enumerated():
    terms = [(r * law[mode], mode, np.array(mean), np.eye(2)) for r, mean, law in INITIAL for mode in (0, 1)]
    count = Polynomial([0.1, 0.9]) * Polynomial([0.2, 0.8])
    for points in SCANS:
        terms, count = updated(*predicted(terms, count), points)
    return moments_by_mode(*map(np.array, zip(*terms, strict=True))), count.coef


def filtered(tracker):
    for time, points in enumerate(SCANS, 1):
        scan = tracker.step(time, np.array(points)[:, None])
    intensity = tracker.intensity()
    assert np.isin(intensity.mode_probabilities, [0, 1]).all()
    covariances = np.zeros((1, 2, 2)) if intensity.covariances is None else intensity.covariances
    modes = intensity.mode_probabilities.argmax(axis=1)
    return moments_by_mode(intensity.weights, modes, intensity.states, covariances), scan.updated


def test_the_mixture_is_the_sum_over_all_sequences_of_modes(enumerated):
    moments, count = filtered(GaussianCPHD(MODEL))
    assert moments == pytest.approx(enumerated[0], abs=1e-9)
    assert count.probabilities == pytest.approx(enumerated[1][count.counts], abs=1e-9)


def test_particles_converge_to_that_sum(enumerated):
    runs = np.array([filtered(ParticleCPHD(MODEL, rng=seed, particles=8000))[0] for seed in range(16)])
    errors = runs.std(axis=0, ddof=1) / len(runs) ** 0.5
    assert np.all(abs(runs.mean(axis=0) - enumerated[0]) < 6 * errors)
    assert errors[:, 0].max() < 0.01


LONE = cphd.Model(
    motion=switching_motion(1.0),
    sensor=cphd.PositionSensor(noise_std=0.4, detection_probability=1),
    initial=cphd.GaussianBirth(existence=1, mean=[0, 1], std=1, modes={"calm": 0.7, "wild": 0.3}),
)
POINTS = [1.2, 2.0, 3.1, 6.5, 7.0, 6.1, 5.6, 5.0]


def exact_path(points):
    """The smoothed x, vx and probability of "wild" at each scan, by a batch solution for each sequence."""
    count = len(points)
    total, summed = 0.0, np.zeros((count, 3))
    for sequence in itertools.product([0, 1], repeat=count):
        chance = ([0.7, 0.3] @ SWITCHING)[sequence[0]] * np.prod(SWITCHING[sequence[:-1], sequence[1:]])
        mean, factor, means, factors = np.array([0, 1.0]), np.eye(2, 2 * count + 2), [], []
        for scan, mode in enumerate(sequence):
            mean = MATRICES[mode] @ mean
            factor = MATRICES[mode] @ factor + NOISES[mode] ** 0.5 @ np.eye(2, 2 * count + 2, 2 * scan + 2)
            means.append(mean)
            factors.append(factor)
        means, factors = np.array(means), np.array(factors)
        spread = factors[:, 0] @ factors[:, 0].T + 0.16 * np.eye(count)
        chance *= multivariate_normal.pdf(points, means[:, 0], spread)
        states = means + factors @ factors[:, 0].T @ np.linalg.solve(spread, points - means[:, 0])
        total += chance
        summed += chance * np.column_stack([states, sequence])
    return summed / total


def test_one_target_agrees_with_filterpys_imm_within_its_approximation():
    from filterpy.kalman import IMMEstimator, KalmanFilter

    filters = [KalmanFilter(2, 1) for _ in NAMES]
    for kalman, matrix, noise in zip(filters, MATRICES, NOISES, strict=True):
        kalman.x, kalman.F, kalman.Q, kalman.H, kalman.R = (
            np.array([0, 1.0]),
            matrix,
            noise,
            np.eye(1, 2),
            0.16,
        )
    imm = IMMEstimator(filters, np.array([0.7, 0.3]), SWITCHING)
    theirs = []
    for point in POINTS:
        imm.predict()
        imm.update(point)
        theirs.append([*imm.x, imm.mu[1]])
    exact = np.array([exact_path(POINTS[:count])[-1] for count in range(1, len(POINTS) + 1)])
    imm_error = abs(theirs - exact).max(axis=0)
    assert imm_error.max() < 0.4  # the sensor's noise

    scans = [[[point]] for point in POINTS]
    result = GaussianCPHD(LONE.replace({"gm.merge": 0, "gm.prune": 0})).run(scans)
    for table in (result.estimates, result.live(0)):
        assert np.all(abs(table[["x", "vx", "p_wild"]].to_numpy() - theirs).max(axis=0) <= 2 * imm_error)


@pytest.mark.parametrize("backend", ["gm", "smc"])
def test_smoothing_comes_nearer_to_the_exact_path_than_filtering_does(backend):
    # A function makes particles use their own smoother.
    model = LONE.replace({"sensor.detection_probability": lambda states: 1 + 0 * states[:, 0]})
    tracker = GaussianCPHD(model) if backend == "gm" else ParticleCPHD(model, rng=0, particles=20_000)
    result = tracker.run([[[point]] for point in POINTS])
    exact = exact_path(POINTS)
    smoothing, filtering = (
        abs(table[["x", "vx", "p_wild"]].to_numpy() - exact).mean(axis=0)
        for table in (result.tracks(), result.estimates)
    )
    assert np.all(smoothing < filtering / 2)


@pytest.mark.parametrize("make", [GaussianCPHD, lambda model: ParticleCPHD(model, rng=0)], ids=["gm", "smc"])
def test_a_single_mode_gives_exactly_the_plain_motions_result(make):
    plain = load_scenario("turning").model.replace({"time.end": 12})
    motion = cphd.SwitchingMotion(
        modes={"only": plain.motion}, transition=[[1]], survival_probability=plain.motion.survival_probability
    )
    switching = plain.replace({"motion": motion})
    scene = simulate(plain, rng=0)
    assert simulate(switching, rng=0).truth.equals(scene.truth.assign(mode="only"))
    ours, theirs = (make(model).run(scene.scans) for model in (switching, plain))
    for table in (lambda r: r.estimates, lambda r: r.tracks(), lambda r: r.live(1)):
        pd.testing.assert_frame_equal(
            table(ours), table(theirs).assign(mode="only", p_only=1.0), check_exact=True
        )


@pytest.mark.parametrize("duration", [0.3, 1.0, 2.0, 7.5])
def test_the_transition_scales_as_a_chain_in_continuous_time(duration):
    rates = np.array([[-0.3, 0.2, 0.1], [0.5, -0.5, 0.0], [0.0, 0.05, -0.05]])
    model = cphd.Model(
        time=cphd.Time(start=0, regular=False),
        motion=cphd.SwitchingMotion(
            modes=dict.fromkeys("abc", cphd.RandomWalk(noise_std=1)),
            transition=expm(rates),
            survival_probability=1,
        ),
        sensor=cphd.PositionSensor(noise_std=1, detection_probability=1),
        initial=cphd.GaussianBirth(existence=1, mean=[0, 0], std=1, modes={"b": 1}),
    )
    assert GaussianCPHD(model).forecast(duration).mode_probabilities[0] == pytest.approx(
        expm(duration * rates)[1]
    )
    stationary = (
        GaussianCPHD(model.replace({"initial.0.modes": None})).forecast(duration).mode_probabilities[0]
    )
    assert stationary == pytest.approx(expm(1000 * rates)[0])
