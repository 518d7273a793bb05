import numpy as np
import pytest
from scipy import stats

from comparisons.tables.frames import phase_masks


def test_means_errors_and_paired_intervals_match_scipy_on_the_runs_that_finished(made_up_study):
    rng = np.random.default_rng(0)
    a, b = rng.normal(20, 3, (2, 12, 5))
    b[3] = np.nan
    study = made_up_study({"a": (a, 2), "b": (b, 8)})
    means = a.mean(axis=1), np.delete(b, 3, axis=0).mean(axis=1)
    np.testing.assert_allclose(study.summary["ospa_position"], [m.mean() for m in means])
    np.testing.assert_allclose(study.summary["ospa_position_se"], [stats.sem(m) for m in means])
    np.testing.assert_allclose(study.per_scan["ospa_position_se"][:5], stats.sem(a))
    interval = stats.ttest_rel(np.delete(means[0], 3), means[1]).confidence_interval(0.95)
    np.testing.assert_allclose(
        study.differences[["ospa_position_low", "ospa_position_high"]].iloc[0], interval
    )
    np.testing.assert_allclose(study.cost[["ms_per_scan", "times_cheapest"]], [[2, 1], [8, 4]])
    assert len(study.per_run) == 23


def test_one_run_has_no_standard_error(made_up_study):
    summary = made_up_study({"a": ([7], 1)}).summary
    assert summary["ospa_position"].item() == 7
    assert np.isnan(summary["ospa_position_se"].item())


def test_phases_of_the_papers_timeline():
    times = np.arange(1, 101)
    events = np.zeros((1, 100, 3), int)
    events[0, np.isin(times, (15, 25)), 0] = events[0, np.isin(times, (76, 86)), 2] = 2
    found = {phase: times[mask[0]].tolist() for phase, mask in phase_masks(events).items()}
    assert found["after a spawn"] == [*range(15, 21), *range(25, 31)]
    assert found["after a death"] == [*range(76, 82), *range(86, 92)]
    assert found["quiet"] == [*range(46, 76)]
    assert sorted(time for phase in found.values() for time in phase) == times.tolist()


def test_each_run_has_its_own_phases_and_runs_without_one_drop_out(made_up_study):
    scores = np.tile(np.arange(20.0), (3, 1))
    events = np.zeros((3, 20, 3), int)
    events[0, 2, 0] = events[1, 10, 0] = 1
    row = made_up_study({"a": (scores, 1)}, events=events).phases.set_index("phase").loc["after a spawn"]
    assert (row.ospa_position, row.ospa_position_se) == pytest.approx(((4.5 + 12.5) / 2, 4))
