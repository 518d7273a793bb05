"""The compiled searches against plain, slow equivalents."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment

from cphd.numerics.angles import wrap
from cphd.numerics.boxes import ascending, points_in_boxes
from cphd.numerics.gating import gate
from cphd.numerics.gaussians import collapse
from cphd.numerics.matching import best_matching
from cphd.numerics.triangular import factors_of


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 1000])
def test_sorting_is_stable(count):
    keys = np.random.default_rng(count).integers(0, 20, count).astype(float)
    np.testing.assert_array_equal(ascending(keys), np.argsort(keys, kind="stable"))


@pytest.mark.parametrize("count", [0, 64, 200, 3000])
@pytest.mark.parametrize("periods", [[0.0], [7.0], [0.0, 0.0], [0.0, 7.0], [7.0, 5.0, 0.0]])
def test_boxes_hold_exactly_their_points(count, periods):
    rng, periods = np.random.default_rng(count), np.array(periods)
    points, centres = rng.standard_cauchy((count, len(periods))), rng.normal(0, 4, (60, len(periods)))
    radii = rng.choice([-1, 0.1, 1, 3, 50, np.inf], centres.shape)
    starts, members = points_in_boxes(centres, radii, points, periods)
    inside = (abs(wrap(points - centres[:, None], periods)) <= radii[:, None])[..., :2].all(axis=2)
    for box, expected in enumerate(inside):
        assert sorted(members[starts[box] : starts[box + 1]]) == np.flatnonzero(expected).tolist()


@pytest.mark.parametrize("floor", [-np.inf, -12.0])
def test_gating_keeps_exactly_the_pairs_above_the_floor(floor):
    rng = np.random.default_rng(0)
    patches, roots = np.array([0, 1, 30, 31, 80]), rng.normal(size=(4, 3, 3))
    expected, weights, points = rng.normal(0, 4, (80, 3)), rng.random(80), rng.normal(0, 5, (300, 3))
    spreads = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(3)
    own = np.repeat(spreads, np.diff(patches), axis=0)
    dense = np.array(
        [stats.multivariate_normal(m, s).logpdf(points) for m, s in zip(expected, own, strict=True)]
    )
    dense = dense.T + np.log(weights)
    pairs = gate(
        expected.T.copy(), weights, patches, spreads, points, np.zeros(3), np.empty(0), floor, np.inf
    )
    for z, row in enumerate(dense):
        span = slice(pairs.starts[z], pairs.starts[z + 1])
        assert pairs.sources[span].tolist() == np.flatnonzero(row > floor).tolist()
        np.testing.assert_allclose(
            pairs.shares[span], np.exp(row[row > floor] - pairs.log_explained[z]), atol=1e-12
        )


def test_factors_of_singular_matrices_multiply_back():
    roots = np.random.default_rng(0).normal(size=(50, 5, 2)) * np.array([1e6, 1, 0, 1e-6, 1])[:, None]
    matrices = roots @ roots.transpose(0, 2, 1)
    factors = factors_of(matrices)
    np.testing.assert_allclose(factors @ factors.transpose(0, 2, 1), matrices, rtol=1e-6)


def test_collapsing_keeps_the_first_two_moments():
    rng = np.random.default_rng(0)
    weights, means, roots = rng.random(9), rng.normal(size=(9, 3)), rng.normal(size=(9, 3, 3))
    covariances = roots @ roots.transpose(0, 2, 1)
    total, mean, covariance = (
        x[0] for x in collapse(np.array([0] * 8 + [-1]), 1, weights, means, covariances)
    )
    assert total == pytest.approx(weights[:8].sum())
    np.testing.assert_allclose(mean, np.average(means[:8], 0, weights[:8]))
    spread = np.cov(means[:8].T, aweights=weights[:8], bias=True)
    np.testing.assert_allclose(covariance, np.average(covariances[:8], 0, weights[:8]) + spread)


@pytest.mark.parametrize("seed", range(30))
def test_matching_gains_as_much_as_scipys(seed):
    rng = np.random.default_rng(seed)
    dense = rng.integers(1, 6 + seed**2, (40, 40)) * (rng.random((40, 40)) < rng.uniform(0.01, 0.4)) / 3
    rows, columns = np.nonzero(dense)
    matches = best_matching(rows.copy(), columns.copy(), dense[rows, columns], 40)
    matched = np.flatnonzero(matches >= 0)
    assert len(set(matches[matched])) == len(matched)
    best = dense[linear_sum_assignment(dense, maximize=True)].sum()
    assert dense[matched, matches[matched]].sum() == pytest.approx(best)
