"""RMSE, MOTA, IDF1 and the parents' F1."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from comparisons import score


def table(rows):
    return pd.DataFrame(rows, columns=["time", "id", "parent", "x"])


def test_mota_and_idf1_are_those_of_motmetrics(seed=0):
    motmetrics = pytest.importorskip("motmetrics")
    rng = np.random.default_rng(seed)
    paths = rng.uniform(0, 12, (8, 2)) + rng.normal(0, 0.6, (40, 8, 2)).cumsum(axis=0)
    times, ids = np.indices((40, 8)).reshape(2, -1)
    truth = pd.DataFrame(paths.reshape(-1, 2), columns=["x", "y"]).assign(time=times, id=ids + 1)
    # Noisy tracks that change their ids now and then, with misses and a false track.
    changes = (rng.random((40, 8)) < 0.05).cumsum(axis=0).ravel()
    tracks = truth.assign(id=truth["id"] + 10 * changes, x=truth["x"] + rng.normal(0, 0.8, 320))
    false = pd.DataFrame({"time": np.arange(40), "id": 999, "x": 6.0, "y": 6.0})
    tracks = pd.concat([tracks[rng.random(320) > 0.15], false])

    accumulator = motmetrics.MOTAccumulator(auto_id=True)
    for time in range(40):
        theirs, ours = (each[each["time"] == time] for each in (truth, tracks))
        squares = ((theirs[["x", "y"]].to_numpy()[:, None] - ours[["x", "y"]].to_numpy()) ** 2).sum(axis=2)
        accumulator.update(theirs["id"], ours["id"], np.where(squares <= 1.5**2, squares, np.nan))
    names = ["mota", "idf1", "num_switches"]
    expected = motmetrics.metrics.create().compute(accumulator, metrics=names).iloc[0]
    found = score(tracks, truth, link_radius=1.5)[["mota", "idf1", "identity_switches"]]
    assert found.tolist() == pytest.approx(expected.tolist(), rel=1e-12)


@pytest.mark.parametrize("order", [1, 2])
def test_rmse_is_over_the_pairs_within_the_cutoff(order):
    truth = pd.DataFrame({"time": [1, 1, 2], "x": [0, 100, 0]})
    estimates = pd.DataFrame({"time": [1, 1, 2], "x": [3, 150, 4]})
    assert score(estimates, truth, cutoff=10, order=order)["rmse"] == pytest.approx(np.sqrt(12.5))
    assert "rmse" not in score(estimates, truth, cutoff=1)


def family(split_at, parent=1, daughter_is_far=False):
    """Two targets at 0 and 100, and from a time a third that leaves the first."""
    rows = [(time, target, None, x) for time in range(10) for target, x in ((1, 0), (2, 100))]
    return table(rows + [(time, 3, parent, 50 * daughter_is_far + 2 * time) for time in range(split_at, 10)])


@pytest.mark.parametrize(
    ("tracks", "division_f1", "parent_f1"),
    [
        (family(3), 1, 1),
        (family(7), 0, 1),
        (family(3, parent=2), 0, 0),
        (family(3, daughter_is_far=True), 0, 0),
    ],
)
def test_a_right_parent_counts_even_at_the_wrong_scan(tracks, division_f1, parent_f1):
    scores = score(tracks, family(3), link_radius=1)
    assert (scores["division_f1"], scores["parent_f1"]) == (division_f1, parent_f1)


def test_a_parent_that_goes_on_as_the_daughter_is_right_too():
    tracks = family(3)
    late = tracks["time"] >= 3
    tracks.loc[late, ["id", "parent"]] = [
        {1: (3, 1), 2: (2, np.nan), 3: (1, np.nan)}[target] for target in tracks["id"][late]
    ]
    assert score(tracks, family(3), link_radius=1)["parent_f1"] == 1


def lineage(*branches):
    """Each branch is (id, parent, first time, last time, x)."""
    return table(
        [
            (time, own, parent, x)
            for own, parent, first, last, x in branches
            for time in range(first, last + 1)
        ]
    )


WITH_NEW_IDS = lineage(
    (1, None, 0, 2, 0), (2, 1, 3, 6, 10), (3, 1, 3, 19, 200), (4, 2, 7, 19, 20), (5, 2, 7, 19, 30)
)
WITH_KEPT_IDS = lineage(
    (1, None, 0, 2, 0), (1, None, 3, 6, 10), (3, 1, 3, 19, 200), (1, None, 7, 19, 20), (5, 1, 7, 19, 30)
)


@pytest.mark.parametrize("tracks", [WITH_NEW_IDS, WITH_KEPT_IDS])
@pytest.mark.parametrize("truth", [WITH_NEW_IDS, WITH_KEPT_IDS])
def test_parents_are_right_whichever_branch_keeps_the_id(tracks, truth):
    assert score(tracks, truth, link_radius=1)["parent_f1"] == 1


@pytest.mark.parametrize("truth", [WITH_NEW_IDS, WITH_KEPT_IDS])
def test_a_sister_from_an_earlier_split_is_the_wrong_parent(truth):
    tracks = WITH_KEPT_IDS.assign(parent=WITH_KEPT_IDS["parent"].mask(WITH_KEPT_IDS["id"] == 5, 3))
    assert score(tracks, truth, link_radius=1)["parent_recall"] <= 0.5


def test_a_split_that_is_found_twice_counts_once():
    truth = lineage((1, None, 0, 19, 0), (2, 1, 3, 19, 10))
    tracks = lineage((1, None, 0, 19, 0), (2, 1, 3, 9, 10), (3, 1, 12, 19, 10))
    scores = score(tracks, truth, link_radius=1)
    assert (scores["parent_precision"], scores["parent_recall"]) == (0.5, 1)


def test_mota_matches_as_many_pairs_as_there_can_be():
    truth = lineage((1, None, 0, 0, 0), (2, None, 0, 0, 0.9))
    # The nearest pair would leave the others out.
    tracks = lineage((1, None, 0, 0, 0.9), (2, None, 0, 0, 1.8))
    assert score(tracks, truth, link_radius=1)["mota"] == 1


@pytest.mark.parametrize("truth", [WITH_NEW_IDS, WITH_KEPT_IDS])
def test_a_missed_split_does_not_spoil_the_one_before(truth):
    tracks = WITH_KEPT_IDS.assign(parent=WITH_KEPT_IDS["parent"].mask(WITH_KEPT_IDS["id"] == 5))
    scores = score(tracks, truth, link_radius=1)
    assert (scores["parent_precision"], scores["parent_recall"]) == (1, 0.5)


@pytest.mark.parametrize("places", list(permutations([0, 10, 20])))
@pytest.mark.parametrize("first_split", [8, 9, 10])
def test_a_split_into_three_may_be_found_in_two_steps(places, first_split):
    truth = lineage((1, None, 0, 19, 0), (2, 1, 10, 19, 10), (3, 1, 10, 19, 20))
    kept, first, second = places
    tracks = lineage(
        (1, None, 0, first_split, 0),
        (1, None, first_split + 1, 19, kept),
        (2, 1, first_split, 19, first + 0.1),
        (3, 1, first_split + 1, 19, second),
    )
    assert score(tracks, truth, link_radius=1)["parent_f1"] == 1


def test_ids_do_not_decide_between_branches_that_match_equally_often():
    first_family = [(1, None, 0, 0, 10), (1, None, 1, 2, 0)]
    swapped = [(3, 1, 1, 1, 20), (3, 1, 2, 2, 40), (2, None, 1, 1, 40), (2, None, 2, 2, 20)]
    tracks = lineage(*first_family, *swapped, (2, None, 0, 0, 50), (4, 2, 1, 2, 60))
    for kept, other in permutations([40, 60]):
        second_family = [(2, None, 0, 0, 50), (2, None, 1, 2, kept), (4, 2, 1, 2, other)]
        for rows in ([(3, 1, 1, 2, 20), *second_family], [*second_family, (3, 1, 1, 2, 20)]):
            assert score(tracks, lineage(*first_family, *rows), link_radius=2)["parent_f1"] == 1
