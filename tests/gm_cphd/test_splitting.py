"""Splitting against conserved moments, closed forms, and Bayes' rule on a grid."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import cphd
from cphd.models.transition import Transition
from cphd.numerics.gaussians import Moments
from gm_cphd import GaussianCPHD
from gm_cphd.nonlinearity import of_motion
from gm_cphd.records import Prediction
from gm_cphd.splitting import LIBRARY, SplitAllowance, split, split_where_nonlinear

GRID = np.linspace(-12, 12, 1200)
CELL = GRID[1] - GRID[0]


def components_of(weights, means, covariances):
    neither = np.zeros(len(weights), bool)
    return Prediction(np.array(weights), means, covariances, np.arange(len(weights)), neither, neither)


def moments_of(weights, means, covariances):
    mean = np.average(means, axis=0, weights=weights)
    between = np.cov(means.T, aweights=weights, ddof=0)
    return mean, between + np.average(covariances, axis=0, weights=weights)


def one_target(motion=lambda x, dt: x, sensor=lambda x: x, *, mean=0.0, std=1.0, noise=0.3, detection=1.0):
    return cphd.Model(
        time=cphd.Time(step=1, start=0),
        motion=cphd.FunctionMotion(function=motion, columns=["x"], noise_std=noise, survival_probability=1),
        sensor=cphd.FunctionSensor(
            function=sensor, columns=["z"], noise_std=0.3, detection_probability=detection
        ),
        initial=[cphd.GaussianBirth(existence=1, mean=[mean], std=[std])],
    )


def grid_posteriors(model, scans, detection=np.ones_like):
    """The probability of each cell after each scan, which is one detection or None for a miss."""
    start = model.initial[0]
    cells = stats.norm.pdf(GRID, start.mean, start.std)
    moves = stats.norm.pdf(GRID[:, None], model.motion.function(GRID, 1.0), model.motion.noise_std)
    for z in scans:
        cells = moves @ cells
        if z is None:
            cells *= 1 - detection(GRID)
        else:
            cells *= detection(GRID) * stats.norm.pdf(z, model.sensor.function(GRID), 0.3)
        cells /= cells.sum()
        yield cells


def distance_from_grid(model, scans, **grid_options):
    """The greatest gap between the two distribution functions, averaged over the scans."""
    tracker = GaussianCPHD(model)
    gaps = []
    for time, cells in enumerate(grid_posteriors(model, scans, **grid_options), 1):
        z = scans[time - 1]
        tracker.step(time, [] if z is None else [[z]])
        mixture = tracker.intensity()
        deviations = np.sqrt(mixture.covariances[:, 0, 0])
        below = stats.norm.cdf(GRID[:, None] + CELL / 2, mixture.states[:, 0], deviations) @ mixture.weights
        gaps.append(np.abs(below - cells.cumsum()).max())
    return np.mean(gaps)


def unsplit(model):
    return model.replace({"gm.split": False})


@pytest.mark.parametrize("entry", range(len(LIBRARY.sizes)))
def test_every_split_keeps_the_moments_and_the_shape(entry):
    covariance = np.array([[4.0, 1.0], [1.0, 2.0]])
    whole = components_of([0.7], np.array([[1.0, -2.0]]), covariance[None])
    direction = np.linalg.cholesky(covariance) @ [0.6, 0.8]
    pieces = split(whole, np.array([0]), direction[None], np.array([entry]))
    mean, spread = moments_of(pieces.weights, pieces.means, pieces.covariances)
    assert pieces.weights.sum() == pytest.approx(0.7)
    np.testing.assert_allclose(mean, [1, -2])
    np.testing.assert_allclose(spread, covariance)
    assert (np.linalg.eigvalsh(pieces.covariances) > 0).all()
    below = stats.norm.cdf(GRID[:, None], pieces.means[:, 0], pieces.covariances[:, 0, 0] ** 0.5)
    np.testing.assert_allclose(below @ pieces.weights / 0.7, stats.norm.cdf(GRID, 1, 2), atol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_each_components_pieces_keep_its_moments_and_its_discrete_column(seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(5, 3, 3))
    factors[:, 1] = 0
    whole = components_of(rng.uniform(0.5, 1, 5), rng.normal(size=(5, 3)), factors @ factors.mT)
    measure = partial(of_motion, Transition(lambda x: x**2, 0.01 * np.eye(3)))
    pieces = split_where_nonlinear(whole, measure, SplitAllowance(limit=1e-3, room=60))
    assert 5 < len(pieces.weights) <= 65
    assert (pieces.means[:, 1] == whole.means[pieces.ancestors, 1]).all()
    assert not pieces.covariances[:, 1].any()
    for k in range(5):
        own = pieces.ancestors == k
        mean, spread = moments_of(pieces.weights[own], pieces.means[own], pieces.covariances[own])
        assert pieces.weights[own].sum() == pytest.approx(whole.weights[k])
        np.testing.assert_allclose(mean, whole.means[k], atol=1e-10)
        np.testing.assert_allclose(spread, whole.covariances[k], atol=1e-10)


@pytest.mark.parametrize("bend", [lambda x, y: y**2, lambda x, y: x * y + y, lambda x, y: y**3])
def test_the_loss_is_that_of_the_best_linear_fit_by_quadrature(bend):
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    x, y = (axis.ravel() for axis in np.meshgrid(2 * nodes, 0.5 * nodes))
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    joint = np.cov([x, y, bend(x, y)], aweights=weights, ddof=0)
    by_y = joint[1, 2] ** 2 / joint[1, 1]
    unexplained = joint[2, 2] - by_y

    transition = Transition(lambda s: np.column_stack([0 * s[:, 0], bend(*s.T)]), 0.1 * np.eye(2))
    found = of_motion(transition, Moments(np.zeros((1, 2)), np.diag([4, 0.25])[None]))
    assert found.losses[0] == pytest.approx(np.log1p(unexplained / (by_y + 0.1)) / 2)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_split_is_along_the_bend_and_not_the_widest_axis_in_any_units(unit):
    scales = np.array([unit, 1.0])
    transition = Transition(lambda s: s + s[:, 1:] ** 2 * scales, np.diag(scales**2))
    found = of_motion(transition, Moments(np.zeros((1, 2)), np.diag((scales * [50, 1]) ** 2)[None]))
    np.testing.assert_allclose(np.abs(found.directions(np.array([0]))) / scales, [[0, 1]], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "scans"),
    [
        (one_target(motion=lambda x, dt: 3 * np.sin(x), std=1.5), [1.0, 2.4, 1.5]),
        (one_target(sensor=lambda x: x**2 / 2, mean=0.5, std=1.5), [2.0, 2.3, 1.8]),
        (one_target(sensor=lambda x: x**3 / 4, std=1.5), [1.0, 0.7, 1.5]),
    ],
    ids=["folding motion", "two-peaked sensor", "odd sensor"],
)
@pytest.mark.parametrize("form", ["unscented", "extended"])
def test_the_posterior_is_the_grids(model, scans, form):
    assert distance_from_grid(model.replace({"gm.form": form}), scans) < 0.04


def test_a_lower_limit_comes_closer_to_the_grid():
    model = one_target(sensor=lambda x: x**2 / 2, mean=0.5, std=1.5)
    off, coarse, fine = (
        distance_from_grid(model.replace({"gm.split": limit}), [2.0, 2.3]) for limit in (False, 0.1, 0.001)
    )
    assert off > coarse > 2 * fine


def test_misses_push_a_target_out_of_view_and_merging_does_not_bring_it_back():
    view = cphd.FieldOfView(region={"x": (0, 100)}, inside=0.9)
    model = one_target(std=2.0, noise=0.1, detection=view)
    distance = partial(distance_from_grid, scans=[None] * 5, detection=lambda x: 0.9 * (x > 0))
    assert distance(model) < 0.04
    assert distance(unsplit(model)) > 0.4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_chaotic_map_converges_to_the_grid(seed):
    model = one_target(motion=lambda x, dt: 3 * np.sin(x), sensor=lambda x: x / 4, noise=0.1)
    rng = np.random.default_rng(seed)
    state = rng.normal()
    scans = []
    for _ in range(30):
        state = rng.normal(3 * np.sin(state), 0.1)
        scans.append(rng.normal(state / 4, 0.3))
    assert distance_from_grid(model, scans) < distance_from_grid(unsplit(model), scans) / 2
    assert distance_from_grid(model.replace({"gm.split": 2e-4, "gm.max_components": 1000}), scans) < 0.05


def test_the_least_limit_that_a_float_can_hold_is_taken():
    model = one_target(motion=lambda x, dt: x**2).replace({"gm.split": 5e-324})
    assert np.isfinite(GaussianCPHD(model).step(1, [[1.0]]).states).all()


def test_a_linear_function_is_never_split():
    model = one_target(motion=lambda x, dt: 0.9 * x + 1e6, std=100.0)
    tracker = GaussianCPHD(model)
    tracker.step(1, [[1e6]])
    assert len(tracker.intensity().weights) == 1


def test_a_linear_model_ignores_the_setting(plane):
    scans = [[[10, 20], [80, 50]], [[11, 20], [79, 51]], [[12, 21]]]
    on, off = (GaussianCPHD(plane.replace({"gm.split": limit})).run(scans) for limit in (1e-9, False))
    assert on.estimates.equals(off.estimates)


def test_a_target_in_many_pieces_keeps_its_id_and_is_estimated_at_their_mean():
    model = cphd.Model(
        time=cphd.Time(step=1, start=0),
        motion=cphd.RandomWalk(noise_std=0.1, survival_probability=1),
        sensor=cphd.RangeBearingSensor(noise_std=[0.5, 0.1], detection_probability=1),
        initial=[cphd.GaussianBirth(existence=1, mean=[0, 5000], std=[400, 50])],
    )
    tracker = GaussianCPHD(model)
    for time in range(1, 6):
        scan = tracker.step(time, [[5000, 0.03]])
        mixture = tracker.intensity()
        mean, spread = moments_of(mixture.weights, mixture.states, mixture.covariances)
        assert len(mixture.weights) > 5
        assert scan.ids.tolist() == [1]
        assert scan.states[0, 0] == pytest.approx(mean[0], abs=0.1 * spread[0, 0] ** 0.5)


@pytest.mark.parametrize("change", [{"gm.max_components": 2}, {"cardinality.estimates": "heaviest"}])
def test_nothing_is_split_with_no_room_for_pieces_or_under_the_papers_rule(change):
    tracker = GaussianCPHD(one_target(sensor=lambda x: x**2, std=2.0).replace(change))
    tracker.step(1, [[2.0]])
    assert len(tracker.intensity().weights) == 1


def test_a_checkpoint_of_pieces_resumes_exactly(tmp_path):
    model = one_target(sensor=np.square, mean=0.5, std=2.0).replace({"gm.split": 0.001})
    tracker = GaussianCPHD(model)
    tracker.step(1, [[2.0]])
    tracker.save(tmp_path / "filter.npz")
    resumed = GaussianCPHD.load(tmp_path / "filter.npz", model)
    np.testing.assert_array_equal(resumed.step(2, [[2.2]]).states, tracker.step(2, [[2.2]]).states)


@pytest.mark.parametrize("limit", [False, 0.01])
def test_the_setting_survives_a_model_file(plane, limit, tmp_path):
    plane.replace({"gm.split": limit}).to_toml(tmp_path / "model.toml")
    assert repr(cphd.Model.from_toml(tmp_path / "model.toml").gm.split) == repr(limit)


@pytest.mark.parametrize("limit", [True, 0, -1, np.nan, np.inf, "on"])
def test_a_wrong_setting_is_refused(plane, limit):
    with pytest.raises(cphd.InputError, match=r"gm\.split.*above 0, or false"):
        plane.replace({"gm.split": limit})
