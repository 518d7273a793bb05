import numpy as np
import pytest

from cphd import InputError

RNG = np.random.default_rng(0)
SCENES = RNG.normal(30, 5, 40)  # what makes one run harder than another, for every filter alike
NOISE = np.resize([0.3, -0.3], 40)


def advice(study, **options):
    return study.recommend(**options).iloc[0]


@pytest.mark.parametrize(("gap", "winner"), [(0.5, "gm a"), (-0.5, "gm b")])
def test_the_winner_follows_the_data_though_the_gap_is_far_below_the_spread_of_runs(
    made_up_study, gap, winner
):
    row = advice(made_up_study({"a": (SCENES, 5), "b": (SCENES + gap + NOISE, 1)}))
    assert (row.most_accurate, row.cheapest_as_good) == (winner, winner)
    assert row.clear_winner
    assert not row.too_few_runs


def test_the_cheapest_is_chosen_only_among_those_that_the_test_cannot_tell_from_the_best(made_up_study):
    filters = {"best": (SCENES, 9), "near": (SCENES + 0.01 + NOISE, 3), "poor": (SCENES + 2 + NOISE, 1)}
    row = advice(made_up_study(filters))
    assert (row.most_accurate, row.cheapest_as_good) == ("gm best", "gm near")
    assert not row.clear_winner
    assert row.too_few_runs
    assert row.text.startswith("Use GM-CPHD, near: no filter is measurably better")
    assert "too few to tell whether GM-CPHD, near and GM-CPHD, best differ" in row.text
    assert row.text.count("ms per scan") == 2  # each filter's figures stand once


@pytest.mark.parametrize(("budget", "choice"), [(10, "gm a"), (4, "gm b"), (2, "gm c"), (0.5, None)])
def test_the_budget_limits_the_choice(made_up_study, budget, choice):
    study = made_up_study({"a": (SCENES, 9), "b": (SCENES + 1, 3), "c": (SCENES + 2, 1)})
    row = advice(study, budget_ms=budget)
    assert row.best_within_budget == choice
    assert row.text.startswith(f"Use GM-CPHD, {choice[-1]}:" if choice else "No filter stays within")


def test_a_budget_must_be_positive(made_up_study):
    with pytest.raises(InputError, match="budget"):
        made_up_study({"a": (SCENES, 1)}).recommend(budget_ms=0)


@pytest.mark.parametrize("runs", [1, 2, 4])
def test_a_handful_of_runs_decides_nothing(made_up_study, runs):
    row = advice(made_up_study({"a": (SCENES[:runs], 1), "b": (SCENES[:runs] + 9, 1)}))
    assert row.too_few_runs
    assert not row.clear_winner
    assert row.cheapest_as_good is None
    assert "too few" in row.text


def test_equally_good_filters_get_a_winner_one_time_in_twenty(made_up_study):
    rng, trials = np.random.default_rng(1), 300
    wins = sum(
        advice(made_up_study({name: (rng.normal(size=8), 1) for name in "ab"})).clear_winner
        for _ in range(trials)
    )
    assert abs(wins - 0.05 * trials) < 3 * np.sqrt(trials * 0.05 * 0.95)


def test_without_truth_the_higher_likelihood_wins_if_it_holds_along_the_recording(made_up_study):
    base = np.tile(RNG.normal(-50, 5, 100), (3, 1))
    one_lucky_stretch = np.where(np.arange(100) < 10, 10.0, 0.0)
    for gain, clear in ((np.ones(100), True), (one_lucky_stretch, False)):
        filters = {"a": (base, 1), "b": (base + gain, 1)}
        row = advice(made_up_study(filters, metric="log_likelihood", recorded=True))
        assert (row.most_accurate, row.clear_winner) == ("gm b", clear)


def test_failures_are_mentioned_and_a_filter_without_results_is_passed_over(made_up_study):
    study = made_up_study({"dead": (SCENES * np.nan, 1), "a": (SCENES, 2), "b": (SCENES + 1, 3)})
    row = advice(study)
    assert row.most_accurate == "gm a"
    assert "failed for GM-CPHD, dead" in row.text
    assert study.summary["runs"].tolist() == [0, 40, 40]


@pytest.mark.parametrize(("rivals_error", "is_warned"), [(30, True), (80, False)])
def test_a_bad_run_is_named_unless_it_was_hard_for_every_filter(made_up_study, rivals_error, is_warned):
    is_bad = np.arange(len(SCENES)) == 7
    filters = {"a": (np.where(is_bad, 90, SCENES), 1), "b": (np.where(is_bad, rivals_error, SCENES + 5), 2)}
    text = advice(made_up_study(filters)).text
    assert text.startswith("Use GM-CPHD, a")
    assert ("did badly in 1 of 40 runs" in text and "With the seed 7," in text) == is_warned
