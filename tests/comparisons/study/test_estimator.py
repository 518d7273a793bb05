"""The floor's estimates, against a search of a grid."""

import numpy as np
import pytest

from comparisons.bounds.estimator import bayes_estimate


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cutoff", [2.0, 50.0])
def test_no_place_has_a_lower_expected_loss(order, cutoff):
    rng = np.random.default_rng(0)
    places = np.concatenate([rng.gamma(2, 0.3, 700), rng.normal(9, 0.3, 300)])
    weights = rng.random(1000)

    def loss(place):
        return np.minimum(abs(places - place), cutoff) ** order @ weights

    estimate = bayes_estimate(weights, np.column_stack([-places, places]), np.array([1]), cutoff, order)
    assert loss(estimate[1]) < 1.001 * min(map(loss, np.linspace(0, 10, 1001)))
    assert estimate[0] == pytest.approx(-estimate[1])
