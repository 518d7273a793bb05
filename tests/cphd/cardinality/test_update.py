"""The update against enumeration of associations, high precision, and the PHD filter's closed form."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cphd.cardinality import Cardinality, birth_law, update

NONE = np.empty(0)


def logs(values):
    with np.errstate(divide="ignore"):
        return np.log(np.array(values, dtype=float))


def enumerated(prior, miss, explained, clutter):
    """Every way of giving each target a detection of its own, or none."""
    joint, origins, missed = np.zeros(len(prior)), np.zeros(len(explained)), 0.0
    for n, probability in enumerate(prior):
        for choice in itertools.product(range(-1, len(explained)), repeat=n):
            taken = [z for z in choice if z >= 0]
            if len(set(taken)) == len(taken):
                terms = (explained[z] if z in taken else clutter[z] for z in range(len(explained)))
                weight = probability * miss ** (n - len(taken)) * math.prod(terms)
                joint[n] += weight
                origins[taken] += weight
                missed += weight * (n - len(taken))
    return joint, origins, missed


masses = st.one_of(st.just(0.0), st.floats(1e-6, 10))


@given(
    st.lists(st.one_of(st.just(0.0), st.floats(1e-6, 1)), min_size=1, max_size=5).filter(any),
    st.one_of(st.sampled_from([0.0, 1.0]), st.floats(1e-4, 1)),
    st.lists(st.tuples(masses, masses), max_size=4),
)
def test_matches_enumeration(prior, miss, detections):
    prior = np.array(prior) / sum(prior)
    explained, clutter = [a for a, _ in detections], [k for _, k in detections]
    joint, origins, missed = enumerated(prior, miss, explained, clutter)
    arguments = (Cardinality(0, prior), miss, logs(explained), logs(clutter), 1.5)
    if not joint.any():
        assert update(*arguments).log_likelihood == -math.inf
        return
    result, total = update(*arguments), joint.sum()
    np.testing.assert_allclose(
        [result.posterior.probability(n) for n in range(len(prior))], joint / total, atol=1e-12
    )
    np.testing.assert_allclose(result.origins, origins / total, atol=1e-12)
    assert result.missed == pytest.approx(missed / total, abs=1e-12)
    assert result.log_likelihood == pytest.approx(math.log(total) - 1.5, abs=1e-10)
    # The gain bounds how much any detection's explained mass was magnified.
    assert (result.origins <= np.exp(result.log_gain + logs(explained).clip(-700)) * (1 + 1e-9) + 1e-15).all()


def precise(prior, miss, log_explained, log_clutter):
    """The unnormalised posterior of Vo, Vo and Cantoni, from plain symmetric functions in high precision."""
    symmetric = [mpmath.mpf(1)]
    for a, k in zip(map(mpmath.exp, log_explained), map(mpmath.exp, log_clutter), strict=True):
        symmetric = [k * x + a * y for x, y in zip([*symmetric, 0], [0, *symmetric], strict=True)]
    factorials = [mpmath.factorial(n) for n in range(int(prior.counts[-1]) + 1)]
    return [
        p
        * factorials[n]
        * mpmath.fsum(
            mpmath.mpf(miss) ** (n - j) / factorials[n - j] * e for j, e in enumerate(symmetric[: n + 1])
        )
        for n, p in zip(prior.counts.tolist(), prior.probabilities, strict=True)
    ]


@pytest.mark.parametrize(
    ("prior", "miss", "strong", "weak"),
    [
        (Cardinality(980, np.hanning(43)[1:-1] / np.hanning(43).sum()), 0.1, 890, 60),
        (Cardinality(0, np.full(300, 1 / 300)), 0.05, 12, 30),  # far broader than a Poisson law
        (Cardinality(300, np.ones(1)), 0.01, 3, 5),  # nearly every target missed
        (Cardinality(1, np.array([0.5, 0.5])), 0.1, 250, 0),  # far more good detections than targets
        (Cardinality(60, np.array([0.5, 0.5])), 0.0, 2, 70),  # certain detection forces poor matches
    ],
)
def test_large_and_surprising_scans_match_high_precision(prior, miss, strong, weak):
    rng = np.random.default_rng(3)
    log_explained = np.concatenate([rng.normal(-12, 1, strong), rng.normal(-40, 5, weak)])
    log_clutter = np.full(strong + weak, -11.0)
    result, joint = (
        update(prior, miss, log_explained, log_clutter, 0.0),
        precise(prior, miss, log_explained, log_clutter),
    )
    total = mpmath.fsum(joint)
    found = [result.posterior.probability(n) for n in prior.counts]
    np.testing.assert_allclose(found, [float(value / total) for value in joint], atol=1e-10)
    assert result.log_likelihood == pytest.approx(float(mpmath.log(total)), rel=1e-12)
    assert result.missed + result.origins.sum() == pytest.approx(result.posterior.mean, rel=1e-11)


@pytest.mark.parametrize("rate", [0.01, 1000.0, 20_000.0])
def test_a_poisson_prior_gives_the_phd_filter(rate):
    log_explained = np.random.default_rng(4).normal(-8, 3, int(1.2 * rate) + 3) - math.log(rate)
    log_clutter = np.full(len(log_explained), -11.0)
    result = update(birth_law(rate, NONE), 0.1, log_explained, log_clutter, 7.0)
    mass = rate * np.exp(log_explained)
    np.testing.assert_allclose(result.origins, mass / (mass + math.exp(-11)), rtol=1e-8)
    assert result.missed == pytest.approx(0.1 * rate, rel=1e-8)
    assert result.log_likelihood == pytest.approx(
        np.log(mass + math.exp(-11)).sum() - 7 - 0.9 * rate, rel=1e-10
    )


def test_a_certain_target_takes_a_detection_ten_thousand_sigma_away():
    result = update(Cardinality(1, np.ones(1)), 0.0, np.array([-5e7, -6e7]), np.array([-9.0, -9.0]), 1.0)
    np.testing.assert_allclose(result.origins, [1, 0])
    assert result.log_likelihood == pytest.approx(-5e7 - 10)
