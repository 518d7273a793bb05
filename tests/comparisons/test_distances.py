import datetime
import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from comparisons.metrics import gospa, hellinger, ospa
from comparisons.metrics.distances import set_distances
from cphd.errors import InputError

SIZES = list(itertools.product(range(5), repeat=2))


def random_sets(m, n, side=30.0):
    rng = np.random.default_rng([m, n])
    return rng.uniform(0, side, (m, 2)), rng.uniform(0, side, (n, 2))


def ospa_by_permutations(a, b, c, p):
    a, b = sorted([a, b], key=len)
    if not len(b):
        return 0.0
    best = min(
        sum(min(c, np.linalg.norm(x - b[j])) ** p for x, j in zip(a, chosen, strict=True))
        for chosen in itertools.permutations(range(len(b)), len(a))
    )
    return ((best + c**p * (len(b) - len(a))) / len(b)) ** (1 / p)


def gospa_parts_by_partial_assignments(a, b, c, p):
    options = [
        (np.sum(np.linalg.norm(a[list(rows)] - b[list(columns)], axis=1) ** p), len(b) - k, len(a) - k)
        for k in range(min(len(a), len(b)) + 1)
        for rows in itertools.combinations(range(len(a)), k)
        for columns in itertools.permutations(range(len(b)), k)
    ]
    return min(((near, missed * c**p / 2, false * c**p / 2) for near, missed, false in options), key=sum)


@pytest.mark.parametrize("order", [1, 2, 3.5])
def test_ospa_and_gospa_match_enumeration(order):
    for m, n in SIZES:
        a, b = random_sets(m, n)
        assert ospa(a, b, cutoff=12, order=order) == pytest.approx(ospa_by_permutations(a, b, 12, order))
        parts = gospa_parts_by_partial_assignments(a, b, 12, order)
        assert gospa(a, b, cutoff=12, order=order) == pytest.approx((sum(parts) ** (1 / order), *parts))


def test_scans_of_different_sizes_score_together_as_they_do_alone():
    pairs = [random_sets(m, n) for m, n in SIZES]
    together = set_distances([a for a, _ in pairs], [b for _, b in pairs], 12)
    assert together["ospa_position"] == pytest.approx([ospa_by_permutations(a, b, 12, 2) for a, b in pairs])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cutoff", [3, 12, 100])  # most pairs are beyond the first, none beyond the last
def test_ospa_and_gospa_match_stone_soup(cutoff, order):
    metrics = pytest.importorskip("stonesoup.metricgenerator.ospametric")
    from stonesoup.types.state import State

    def powered(one, other):
        return np.linalg.norm(one.state_vector - other.state_vector) ** order

    now = datetime.datetime(2020, 1, 1)
    for m, n in SIZES[1:]:  # Stone Soup takes the time from a state, so it needs at least one
        a, b = random_sets(m, n)
        tracks, truths = ([State(point, timestamp=now) for point in points] for points in (a, b))
        theirs = metrics.OSPAMetric(c=cutoff, p=order).compute_OSPA_distance(tracks, truths).value
        # Stone Soup assigns on the distance, not on its power, so above order 1 it can miss the minimum.
        # Order 1 on a measure that is already raised to the power makes it exact.
        assert ospa(a, b, cutoff=cutoff, order=order) <= theirs + 1e-9
        exact = metrics.OSPAMetric(c=cutoff**order, p=1, measure=powered).compute_OSPA_distance(
            tracks, truths
        )
        assert ospa(a, b, cutoff=cutoff, order=order) ** order == pytest.approx(exact.value)
        parts = metrics.GOSPAMetric(c=cutoff, p=order).compute_gospa_metric(tracks, truths)[0].value
        ours = gospa(a, b, cutoff=cutoff, order=order)._asdict()
        assert ours == pytest.approx({key: parts[key] for key in ours})


def test_empty_sets_and_pairs_beyond_the_cutoff():
    assert ospa([], [], cutoff=5) == 0
    assert ospa([], [[1, 2, 3]], cutoff=5) == ospa([[0, 0]], [[1e6, 0]], cutoff=5) == 5
    assert gospa([], [], cutoff=4) == (0, 0, 0, 0)
    assert gospa([[0, 0]], [[9, 0]], cutoff=4) == (4, 0, 8, 8)
    assert gospa([], [[9, 0]], cutoff=4).missed == 8


@pytest.mark.parametrize(("m", "n", "cutoff"), [(1100, 1000, 1), (1000, 1100, 4), (1050, 1000, 60)])
def test_large_sets_match_the_full_assignment(m, n, cutoff):
    a, b = random_sets(m, n, side=100)
    b[:50] = a[:50]  # distance 0 is still an edge
    cost = np.minimum(cdist(a, b), cutoff) ** 2
    total = cost[linear_sum_assignment(cost)].sum() + cutoff**2 * abs(m - n)
    assert ospa(a, b, cutoff=cutoff) == pytest.approx(np.sqrt(total / max(m, n)), rel=1e-12)


def test_5000_targets_need_no_full_matrix():
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, 10_000, (5000, 2))
    tracemalloc.start()
    distance = ospa(truth + np.array([0.03, 0.04]), truth, cutoff=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert distance == pytest.approx(0.05)
    assert peak < 5000 * 5000 * 8 / 20


def test_hellinger():
    assert hellinger([0.2, 0.8], [0.2, 0.8, 0]) == 0
    assert hellinger([1], [0, 1]) == pytest.approx(1)
    assert hellinger([0.36, 0.64], [0, 1]) == pytest.approx(np.sqrt(1 - 0.8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ospa([[0, 0]], [[0, 0]], cutoff=0), "cutoff"),
        (lambda: ospa([[0, 0]], [[0, 0]], cutoff=np.nan), "cutoff"),
        (lambda: ospa([[0, 0]], [[0, 0]], cutoff=1, order=0.5), "order"),
        (lambda: ospa([[0, 0]], [[0, 0, 0]], cutoff=1), "coordinates"),
        (lambda: ospa([0, 0], [[0, 0]], cutoff=1), "one row per point"),
        (lambda: gospa([[0, 0]], [[0, 0], [np.nan, 0]], cutoff=1), "Row 1 of the second"),
        (lambda: hellinger([0.5, 0.4], [1]), "p is not"),
        (lambda: hellinger([1], [1.5, -0.5]), "q is not"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
