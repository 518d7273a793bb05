"""Regularisation keeps moments, shapes and the model's support, and acts only where it is needed."""

import numpy as np
import pytest
from scipy import stats

from comparisons import simulate
from cphd import InputError, Model
from cphd.models.transition import Transition
from smc_cphd import ParticleCPHD
from smc_cphd.linearity import is_linear_across
from smc_cphd.partition import CloudMotion, partition
from smc_cphd.regularisation import shrink
from smc_cphd.sorting import sort_clouds
from smc_cphd.support import infer_support


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def smoothed(states, rng, renewal=0.0, discrete=(), is_linear=False):
    """The leaves of equally weighted states (d, n), and one draw from each state's kernel."""
    width, count = states.shape
    weights = np.ones(count)
    centres = states.copy()
    is_discrete = np.isin(np.arange(width), discrete)
    motion = CloudMotion(np.full((1, width), renewal), np.array([is_linear]))
    leaves = partition(weights, centres, np.array([0, count]), motion, is_discrete, 1.0)
    np.testing.assert_array_equal(centres, states[:, leaves.order])
    kernels = shrink(weights, centres, leaves)
    for kernel, own in zip(kernels, np.split(centres, leaves.bounds[1:-1], axis=1), strict=True):
        varies = kernel.diagonal() > 0
        if varies.any():
            own[varies] += rng.multivariate_normal(np.zeros(width), kernel, own.shape[1]).T[varies]
    return leaves, centres


def ring(count, rng):
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.array([np.cos(angles), np.sin(angles)]) * rng.normal(1, 0.01, count)


def test_kernels_keep_the_mean_and_the_covariance(rng):
    states = rng.gamma(2.0, size=(3, 2000)) * [[1], [1e3], [1e-3]]
    weights = rng.random(2000)
    mean = np.average(states, 1, weights)
    covariance = np.cov(states, aweights=weights, ddof=0)
    motion = CloudMotion(renewals=np.zeros((1, 3)), is_linear=np.array([False]))
    leaves = partition(weights, states, np.array([0, 2000]), motion, np.zeros(3, bool), 1.0)
    kernels = shrink(weights, states, leaves)
    added = np.average(kernels, 0, np.add.reduceat(weights, leaves.bounds[:-1]))
    assert len(kernels) > 1 and (added.diagonal() > 0).all()
    np.testing.assert_allclose(np.average(states, 1, weights), mean)
    np.testing.assert_allclose(np.cov(states, aweights=weights, ddof=0) + added, covariance)


def test_a_gaussian_cloud_is_one_leaf_with_silvermans_bandwidth(rng):
    leaves, _ = smoothed(rng.multivariate_normal([5, 0], [[4, 1.9], [1.9, 1]], 3000).T.copy(), rng)
    assert leaves.squared_bandwidths == pytest.approx([3000 ** (-1 / 3)])


def test_particles_stay_on_a_ring_and_closer_as_they_grow(rng):
    few, many = (np.hypot(*smoothed(ring(count, rng), rng)[1]).std() for count in (1000, 30_000))
    assert few < 0.03  # one kernel for the whole ring would give 0.22
    assert many < 0.011


def test_a_cloud_that_is_not_bent_keeps_its_lumps_only_if_it_is_large(rng):
    lumps = np.repeat(rng.exponential(size=(6, 20)), 20, axis=1)
    assert len(smoothed(lumps, rng)[0].clouds) > 1
    assert len(smoothed(lumps, rng, is_linear=True)[0].clouds) == 1
    assert np.hypot(*smoothed(ring(30_000, rng), rng, is_linear=True)[1]).std() < 0.012


def test_a_bend_is_seen_in_any_units_and_beside_a_constant_column(rng):
    before = rng.normal(size=(3, 400)) * [[1e6], [1e-4], [0]] + [[7e9], [1], [2]]
    after = np.array([before[0] + 1e9 * before[1], before[1], before[2]])
    after[1, 200:] += 1e4 * (before[1, 200:] - 1) ** 2
    assert is_linear_across(before, after, np.array([0, 200, 400])).tolist() == [True, False]


def test_there_is_no_kernel_where_process_noise_parts_the_particles(rng):
    states = ring(3000, rng)
    leaves, drawn = smoothed(states, rng, renewal=0.1**2)
    assert leaves.squared_bandwidths.tolist() == [0]
    np.testing.assert_array_equal(drawn, states)


def test_the_values_of_a_discrete_column_are_never_mixed(rng):
    kinds = rng.choice([0.1, 0.7, 3.0], 3000, p=[0.7, 0.298, 0.002])
    states = np.array([rng.normal(10 * kinds), kinds])
    leaves, drawn = smoothed(states, rng, discrete=[1])
    np.testing.assert_array_equal(drawn[1], kinds[leaves.order])
    assert (drawn[0] != states[0, leaves.order]).mean() > 0.99


def test_columns_are_told_apart_by_what_the_motion_does_to_them(rng):
    before = np.array([*rng.normal(size=(3, 500)), rng.integers(0, 900, 500), rng.choice([0.2, 0.5], 500)])
    after = before.copy()
    after[[0, 2]] = before[[0, 2]] ** 2  # with noise, copied, computed, whole numbers, and a few values
    motion = Transition(lambda states: states, np.diag([1.0, 0, 0, 0, 0]))
    support = infer_support([motion], before, after[None])
    assert support.is_discrete.tolist() == [False, False, False, True, True]
    assert support.is_bounded.tolist() == [False, False, True, False, False]


def test_copies_of_a_few_particles_do_not_make_a_column_discrete(rng):
    copies = np.repeat(rng.normal(size=(1, 20)), 100, axis=1)
    motion = Transition(lambda states: states, np.zeros((1, 1)))
    assert not infer_support([motion], copies, copies[None]).is_discrete.any()


def test_sorting_keeps_each_clouds_particles_and_puts_neighbours_together(rng):
    states = np.vstack([rng.normal(size=(2, 4005)), np.full(4005, 0.3)])
    weights = 1 + rng.random(4005)
    before = np.vstack([weights, states])
    sort_clouds(weights, states, np.array([0, 5, 4005]))
    after = np.vstack([weights, states])
    np.testing.assert_array_equal(after[:, :5], before[:, :5])
    np.testing.assert_array_equal(after[:, after[0].argsort()], before[:, before[0].argsort()])
    assert np.median(np.hypot(*np.diff(states[:2]))) < 0.15  # 1.7 in a random order


@pytest.mark.parametrize("proposal", ["steered", "bootstrap"])
def test_a_sampler_is_given_only_states_that_it_could_have_made(proposal):
    given = []

    def reflected(states, dt, rng):
        given.append(states.copy())
        level = abs(states[:, 0] + rng.normal(0, 0.003, len(states)))
        kind = np.where(rng.random(len(states)) < 0.1, 1.5 - states[:, 1], states[:, 1])
        return np.column_stack([level, kind])

    model = Model(
        time={"step": 1, "start": 0, "end": 25},
        motion={
            "kind": "function",
            "columns": ["x", "kind"],
            "function": lambda states: states,
            "sampler": reflected,
            "noise_std": [0.003, 0.3],
            "survival_probability": 1,
        },
        sensor={"kind": "position", "columns": ["x"], "noise_std": 2, "detection_probability": 1},
        initial={"kind": "gaussian", "existence": 1, "mean": [0, 0.25], "std": [1, 0]},
    )
    scans = simulate(model, rng=0).detections
    given.clear()
    tracker = ParticleCPHD(model, rng=0, proposal=proposal)
    for time in range(1, 26):
        tracker.step(time, scans[scans["time"] == time][["x"]].to_numpy())
    states = np.concatenate(given[1:])  # the first are the prior's
    assert states[:, 0].min() >= 0
    assert set(states[:, 1]) == {0.25, 1.25}

    tracks = ParticleCPHD(model, rng=0, proposal=proposal).run(scans).tracks()
    assert len(tracks) == 25 and (tracks["x"] > 0).all() and tracks["kind"].between(0.25, 1.25).all()


@pytest.mark.parametrize("strength", [0, 1])
def test_a_failing_motion_names_the_regularisation_only_if_it_is_on(strength):
    model = Model(
        motion={
            "kind": "function",
            "columns": ["x"],
            "function": lambda states: states * np.nan,
            "noise_std": 1,
            "survival_probability": 1,
        },
        sensor={"kind": "position", "noise_std": 1, "detection_probability": 1},
        initial={"kind": "gaussian", "existence": 1, "mean": [0], "std": 1},
        smc={"regularisation": strength},
    )
    with pytest.raises(InputError, match="returned nan") as caught:
        ParticleCPHD(model, rng=0).step(1, [[0.0]])
    assert ("smc.regularisation" in str(caught.value)) == bool(strength)


def test_an_unknown_constant_has_the_exact_posterior(rng):
    model = Model(
        motion={
            "kind": "function",
            "columns": ["x", "rate"],
            "function": lambda states: states @ [[1, 0], [1, 1]],
            "noise_std": 0,
            "survival_probability": 1,
        },
        sensor={"kind": "position", "columns": ["x"], "noise_std": 1, "detection_probability": 1},
        initial={"kind": "gaussian", "existence": 1, "mean": [0, 0], "std": 1},
    )
    design = np.column_stack([np.ones(60), np.arange(1, 61)])
    values = design @ [0.5, -0.8] + rng.normal(size=60)
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)  # of Bayesian linear regression
    mean = covariance @ design.T @ values

    last = [
        ParticleCPHD(model, rng=seed).run(values.reshape(60, 1, 1).tolist()).history[-1] for seed in range(12)
    ]
    errors = np.array([scan.states[0, 1] - mean[1] for scan in last]) / covariance[1, 1] ** 0.5
    variances = np.array([scan.covariances[0, 1, 1] for scan in last]) / covariance[1, 1]
    assert errors.std() < 0.5  # with no regularisation a few particles are left, and it is over 1
    assert abs(errors.mean()) < 5 * stats.sem(errors)
    assert abs(variances.mean() - 1) < 5 * stats.sem(variances)
