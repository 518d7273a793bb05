"""The prediction against the paper's formula in exact arithmetic, and against simulated families."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cphd import InputError, cardinality
from cphd.cardinality import Cardinality, birth_law, offspring_law

PRIOR = [0.05, 0.15, 0.3, 0.25, 0.25]
POISSON, ONE = np.empty(0), np.array([0.0, 1.0])
SPAWNS = [
    ("bernoulli", 0.3, 1.0),
    ("bernoulli", 1.0, 1.0),
    ("poisson", 1.0, 0.7),
    ("poisson", 1.0, 0.0),
    ("zip", 0.2, 2.5),
    ("zip", 0.2, 0.0),
]


def predict(prior, offspring, births=None, **options):
    return cardinality.predict(prior, offspring, births or birth_law(0.0, POISSON), **options)


def law_of(kind, survival, probability, rate):
    values = (np.array([value]) for value in (1.0, survival, probability, rate))
    return offspring_law(*values, ONE if kind == "bernoulli" else POISSON)


def dense(cardinality, size):
    return np.array([cardinality.probability(n) for n in range(size)])


def paper_coefficient(kind, i, survival, probability, rate):
    """b_i of the paper's Section IV, with the limit taken where it writes 1 / rate."""
    s, p, r = (
        sympy.Float(value, 50) if value else sympy.Integer(0) for value in (survival, probability, rate)
    )
    if kind == "bernoulli":
        return [(1 - s) * (1 - p), s * (1 - p) + (1 - s) * p, 2 * s * p, 0][min(i, 3)]
    with_event = sympy.exp(-r) * ((1 - s) * r**i + (i * s * r ** (i - 1) if i else 0))
    return p * with_event + (1 - p) * [1 - s, s, 0][min(i, 2)]


@pytest.mark.parametrize("survival", [0.0, 0.9, 1.0])
@pytest.mark.parametrize(("kind", "probability", "rate"), SPAWNS)
def test_matches_the_papers_bell_formula(kind, probability, rate, survival):
    b = [paper_coefficient(kind, i, survival, probability, rate) for i in range(10)]
    exact = [
        sum(
            sympy.bell(n, j, b[1 : n - j + 2])
            * sum(sympy.ff(m, j) * sympy.Float(PRIOR[m], 50) * b[0] ** (m - j) for m in range(j, len(PRIOR)))
            for j in range(min(n + 1, len(PRIOR)))
        )
        / sympy.factorial(n)
        for n in range(9)
    ]
    predicted, _ = predict(Cardinality(0, np.array(PRIOR)), law_of(kind, survival, probability, rate))
    np.testing.assert_allclose(dense(predicted, 9), np.array(exact, dtype=float), rtol=1e-12, atol=1e-28)


def assert_matches_counts(cardinality, counts):
    frequencies = np.bincount(counts) / len(counts)
    expected = dense(cardinality, len(frequencies))
    errors = np.sqrt(expected * (1 - expected) / len(counts))
    assert (abs(frequencies - expected) <= 4.5 * errors + 2 / len(counts)).all()


@pytest.mark.parametrize("survival", [0.0, 0.9, 1.0])
@pytest.mark.parametrize(("kind", "probability", "rate"), SPAWNS)
def test_matches_a_simulated_branching_process_with_birth(kind, probability, rate, survival):
    rng, runs = np.random.default_rng(1), 200_000
    parents = rng.choice(len(PRIOR), runs, p=PRIOR)
    events = rng.binomial(parents, probability)
    daughters = events if kind == "bernoulli" else rng.poisson(rate * events)
    counts = rng.binomial(parents, survival) + daughters + rng.poisson(0.4, runs) + (rng.random(runs) < 0.6)
    law = law_of(kind, survival, probability, rate)
    assert_matches_counts(
        predict(Cardinality(0, np.array(PRIOR)), law, birth_law(0.4, np.array([0.6])))[0], counts
    )


def test_state_dependent_fates_are_averaged_jointly():
    rng, runs = np.random.default_rng(2), 200_000
    weights, survival = np.array([1.0, 2.0, 1.0]), np.array([0.1, 0.9, 1.0])
    spawning, rate = np.array([0.9, 0.05, 0.5]), np.array([3.0, 0.5, 0.0])
    kinds = rng.choice(3, (runs, 3), p=weights / weights.sum())
    left = (rng.random(kinds.shape) < survival[kinds]) + (
        rng.random(kinds.shape) < spawning[kinds]
    ) * rng.poisson(rate[kinds])
    law = offspring_law(weights, survival, spawning, rate, POISSON)
    assert_matches_counts(predict(Cardinality(3, np.ones(1)), law)[0], left.sum(axis=1))


@pytest.mark.parametrize("targets", [1000, 20_000])
def test_many_targets_match_a_convolution_of_closed_forms(targets):
    predicted, cut = predict(Cardinality(targets, np.ones(1)), law_of("poisson", 0.95, 1.0, 0.04))
    survivors = np.arange(targets + 1)
    for n in predicted.counts[len(predicted.counts) // 4 :: 40][:5]:
        exact = stats.binom.pmf(survivors, targets, 0.95) @ stats.poisson.pmf(n - survivors, 0.04 * targets)
        assert predicted.probability(n) == pytest.approx(exact, rel=1e-9, abs=1e-27)
    assert cut < 1e-10
    assert len(predicted.probabilities) < 25 * np.sqrt(predicted.variance)


def test_the_cap_reports_what_it_cuts_off():
    predicted, cut = predict(
        Cardinality(0, np.ones(1)), np.array([0.0, 1.0]), birth_law(5.0, POISSON), max_targets=4
    )
    assert cut == pytest.approx(stats.poisson.sf(4, 5.0))
    np.testing.assert_allclose(dense(predicted, 5), stats.poisson.pmf(range(5), 5.0) / (1 - cut))
    with pytest.raises(InputError, match="max_targets"):
        predict(Cardinality(3, np.ones(1)), np.array([0.0, 0.0, 1.0]), max_targets=4)


laws = st.lists(st.floats(0, 1, allow_subnormal=False), min_size=1, max_size=7).filter(lambda p: sum(p) > 0.1)


@given(st.integers(0, 300), laws, laws, st.floats(0, 30))
def test_moments_follow_walds_identities_for_any_offspring_law(offset, prior, offspring, rate):
    prior = Cardinality(offset, np.array(prior) / sum(prior))
    offspring = Cardinality(0, np.array(offspring) / sum(offspring))
    predicted, _ = predict(prior, offspring.probabilities, birth_law(rate, POISSON))
    variance = prior.mean * offspring.variance + prior.variance * offspring.mean**2 + rate
    assert predicted.mean == pytest.approx(prior.mean * offspring.mean + rate, rel=1e-10, abs=1e-12)
    assert predicted.variance == pytest.approx(variance, rel=1e-8, abs=1e-10)


def test_summaries_of_a_window():
    cardinality = Cardinality(4, np.array([0.2, 0.5, 0.3]))
    assert (cardinality.mode, cardinality.probability(3), cardinality.probability(6)) == (5, 0, 0.3)
    assert [cardinality.quantile(q) for q in (0.1, 0.5, 0.9, 1.0)] == [4, 5, 6, 6]
