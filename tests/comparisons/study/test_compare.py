import os
import time
import warnings

import numba
import numpy as np
import pandas as pd
import pytest

from comparisons import compare, load_scenario, ospa, simulate
from cphd import InputError, TrackingWarning
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

METRICS = ["ospa_position", "ospa_velocity", "hellinger_predicted", "hellinger_updated", "count_error"]


def with_sensor(model, function):
    sensor = {"kind": "function", "function": function, "columns": ["x", "y"], "noise_std": 5}
    return model.replace({"sensor": sensor | {"detection_probability": 0.95}})


@pytest.fixture(scope="module")
def study(small_model):
    return compare(small_model, runs=6, seed=3, jobs=1)


def test_summary_leads_with_the_agreed_columns(study):
    leading = [*METRICS, "cpu_seconds"]
    assert list(study.summary)[:14] == ["backend", "model", *leading, *(f"{name}_se" for name in leading)]
    assert study.summary["backend"].tolist() == ["gm", "smc"]
    assert (study.summary[[f"{name}_se" for name in leading]] > 0).all(axis=None)


def test_a_run_can_be_repeated_by_hand_from_its_seed(study, small_model):
    for row in study.per_run.query("run == 4").itertuples():
        drawn = simulate(small_model, rng=row.seed)
        tracker = (
            GaussianCPHD(small_model) if row.backend == "gm" else ParticleCPHD(small_model, rng=row.seed + 1)
        )
        result = tracker.run(drawn.detections)
        pairs = list(zip(result.history, drawn.truth_states, strict=True))
        distances = [ospa(scan.states[:, :2], truth[:, :2], cutoff=100) for scan, truth in pairs]
        assert row.ospa_position == pytest.approx(np.mean(distances))
        assert row.count_error == pytest.approx(np.mean([s.updated.mode - len(truth) for s, truth in pairs]))
        assert row.log_likelihood * 12 == pytest.approx(result.log_likelihood)


@pytest.mark.slow
def test_results_do_not_depend_on_jobs_but_on_the_seed(study, small_model, results_of):
    parallel = compare(small_model, runs=6, seed=3, jobs=2)
    pd.testing.assert_frame_equal(results_of(parallel), results_of(study), check_exact=True)
    other = compare(small_model, runs=6, seed=4, jobs=1)
    assert set(other.per_run["ospa_position"]).isdisjoint(study.per_run["ospa_position"])


def test_results_do_not_depend_on_the_other_filters(study, small_model):
    models = {"other": small_model.replace({"clutter.rate": 9}), "same": small_model}
    among_others = compare(small_model, backends=["smc"], models=models, runs=6, seed=3, jobs=1).per_run
    expected = study.per_run.query("backend == 'smc'")[METRICS]
    np.testing.assert_array_equal(among_others.query("model == 'same'")[METRICS], expected)


@pytest.mark.parametrize("backend", ["gm", "smc"])
def test_two_identical_filters_have_no_winner(small_model, backend):
    twins = compare(small_model, backends=backend, models="bernoulli,bernoulli", runs=6, jobs=1)
    assert twins.summary["model"].tolist() == ["bernoulli", "bernoulli #2"]
    advice = twins.recommend().iloc[0]
    assert not advice.clear_winner
    assert "identical" in advice.text


def test_a_filter_may_have_other_state_columns_than_the_world(small_model):
    walker = small_model.replace(
        {
            "motion": {"kind": "random_walk", "noise_std": 8, "survival_probability": 0.98},
            "spawn.components": [{"std": [10, 10]}],
            "initial": [{"kind": "gaussian", "existence": 1, "mean": [0, 0], "std": [10, 10]}],
        }
    )
    summary = compare(small_model, backends="gm", models=[small_model, walker], runs=3, jobs=1).summary
    assert summary["ospa_velocity"].isna().tolist() == [False, True]
    assert (summary["ospa_position"] < 50).all()


def test_the_papers_scenario_has_five_daughters_and_its_phases():
    study = compare("paper", backends="gm", models=["birth", "zip"], runs=5, jobs=1)
    assert study.confirmation["daughters"].tolist() == [5, 5]
    assert study.confirmation["scans_to_confirm"].is_monotonic_decreasing
    just_after = study.per_scan.query("15 <= time <= 20 or 25 <= time <= 30").groupby("model")["count_error"]
    np.testing.assert_allclose(
        study.phases.query("phase == 'after a spawn'")["count_error"], just_after.mean(), atol=1e-12
    )


def test_a_filters_warning_is_given_once_for_all_runs():
    capped = load_scenario("paper").model.replace({"cardinality.max_targets": 3})
    with pytest.warns(TrackingWarning) as caught:
        compare("paper", backends="gm", models={"a": capped, "b": capped}, runs=3, jobs=1)
    (message,) = [str(warning.message) for warning in caught if "max_targets" in str(warning.message)]
    assert message.startswith("In 3 of 3 runs, for GM-CPHD, a; GM-CPHD, b: ")


def test_compilation_that_the_warm_up_misses_is_not_timed(small_model, monkeypatch):
    clock, late = [0.0], numba.njit(lambda x: x)

    def sensor(states, time):
        if time == 10 and not late.signatures:
            late(1.0)
            clock[0] += 1000
        return states[:, :2]

    monkeypatch.setattr(time, "thread_time", lambda: clock[0])
    study = compare(small_model, backends="gm", models=[with_sensor(small_model, sensor)], runs=1, jobs=1)
    assert (clock[0], study.summary["cpu_seconds"].item()) == (1000, 0)


def test_a_failing_filter_is_reported_with_its_seed_and_costs_nothing_else(study, small_model):
    strict = small_model.replace({"clutter": None, "cardinality.max_targets": 8})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mixed = compare(
            small_model, backends="gm", models={"ok": small_model, "strict": strict}, runs=6, seed=3, jobs=1
        )
    assert set(mixed.failures["filter"]) == {"gm strict"}
    first = mixed.failures.iloc[0]
    assert any(f"Run {first.run} (seed {first.seed}) failed" in str(warning.message) for warning in caught)
    with pytest.raises(InputError), warnings.catch_warnings(action="ignore"):
        GaussianCPHD(strict).run(simulate(small_model, rng=int(first.seed)).scans)
    expected = study.per_run.query("backend == 'gm'")[METRICS]
    np.testing.assert_array_equal(mixed.per_run.query("model == 'ok'")[METRICS], expected)


@pytest.mark.slow
def test_a_run_that_kills_its_worker_costs_only_itself(study, small_model):
    doomed = study.per_run["seed"][2]
    its_positions = np.concatenate(simulate(small_model, rng=int(doomed)).truth_states)[:, 0]

    def sensor(states, time):
        if np.isin(states[:, 0], its_positions).any():
            os._exit(1)
        return states[:, :2]

    with pytest.warns(TrackingWarning, match=f"seed {doomed}.*worker process died"):
        survived = compare(with_sensor(small_model, sensor), backends="gm", runs=4, seed=3, jobs=2)
    assert survived.per_run["run"].tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "--runs"),
        ({"runs": 2.5}, "--runs"),
        ({"seed": -1}, "--seed"),
        ({"jobs": 0}, "--jobs"),
        ({"cutoff": float("nan")}, "--cutoff"),
        ({"budget_ms": -1}, "--budget-ms"),
        ({"backends": "gm,ukf"}, "among gm, smc"),
        ({"models": ["zap"]}, "'zap' is neither.*zip"),
        ({"models": []}, "empty"),
        ({"truth": "truth.csv"}, "--detections"),
        ({"jobs": 2, "scheduler": "unused"}, "Leave it out"),
    ],
)
def test_a_wrong_option_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        compare("paper", **options)


def test_a_backend_that_cannot_run_the_model_is_refused_before_any_run(small_model):
    model = with_sensor(small_model, lambda states: states[:, :2]).replace({"gm.form": "linear"})
    with pytest.raises(InputError, match=r"on gm.*--backends"):
        compare(model)
