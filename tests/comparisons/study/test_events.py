import numpy as np

from comparisons.study.events import TrueSpawn, confirmation_delays, find_events


def arrays(*scans):
    return [np.array(scan, int) for scan in scans]


def test_events_tell_spawns_from_births_and_ignore_gaps():
    ids = arrays([1, 2], [1, 3, 4], [1, 2, 3, 5], [1, 2, 5])
    parents = arrays([0, 0], [0, 1, 1], [0, 0, 1, 0], [0, 0, 0])
    events, spawns = find_events(ids, parents)
    assert events.tolist() == [[0, 0, 0], [2, 0, 0], [0, 1, 1], [0, 0, 1]]
    assert spawns == [TrueSpawn(1, 1, frozenset({3, 4}))]


def delays(family, estimates):
    """Targets 1, 2 and 3 stand at x = 0, 10 and 20; the last two are daughters of the first."""
    ids = arrays(*[family] * len(estimates))
    truth = [(scan[:, None] - 1) * 10.0 for scan in ids]
    found = [np.array(scan, float)[:, None] for scan in estimates]
    return confirmation_delays([TrueSpawn(0, 1, frozenset({2, 3}))], ids, truth, found, 50).tolist()


def test_an_estimate_that_hops_between_relatives_confirms_no_more_of_them():
    assert delays([1, 2, 3], [[10], [0, 10], [0, 20], [10, 20], [0, 10, 20]]) == [2, 5]


def test_an_estimate_beyond_the_cutoff_confirms_nobody():
    np.testing.assert_array_equal(delays([1, 2, 3], [[], [0, 10, 500]]), [2, np.nan])


def test_a_parent_that_ended_needs_no_estimate():
    assert delays([2, 3], [[10], [10, 20]]) == [1, 2]
