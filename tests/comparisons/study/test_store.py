import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from comparisons import Study, compare, load_study, simulate
from comparisons.report.writing import write_report
from cphd import InputError, TrackingWarning

VERSION_1 = Path(__file__).parent / "version_1"


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(Study, "report", lambda *_: None)  # figures take seconds, and are tested elsewhere


@pytest.fixture
def stored(small_model, tmp_path):
    """Runs a study into one folder; gives it, and how many runs it found already done."""

    def run(model=small_model, **options):
        seen = []
        options = {
            "runs": 4,
            "jobs": 1,
            "out": tmp_path,
            "progress": lambda done, _: seen.append(done),
        } | options
        return compare(model, **options), seen[0]

    return run


def test_an_interrupted_study_resumes_and_grows_to_identical_results(
    stored, small_model, results_of, tmp_path
):
    def interrupt(done, _):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stored(progress=interrupt)
    assert "2 of 4 runs" in str(load_study(tmp_path))
    assert stored()[1] == 2
    grown, found = stored(runs=6)
    assert found == 4
    whole = compare(small_model, runs=6, jobs=1)
    pd.testing.assert_frame_equal(results_of(grown), results_of(whole), check_exact=True)
    pd.testing.assert_frame_equal(load_study(tmp_path).summary, grown.summary, check_exact=True)
    assert stored(runs=3)[0].summary["runs"].tolist() == [3, 3]
    assert stored(runs=6)[1] == 6


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"cutoff": 50}, "cutoff"),
        ({"backends": "gm"}, "filters has 2 entries there and 1 here"),
        ({"sweep": "smc.particles=300"}, "particles"),
    ],
)
def test_other_settings_are_refused_and_the_folder_is_untouched(stored, tmp_path, options, named):
    stored(runs=1)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match=named):
        stored(**options)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_an_edited_model_is_other_settings(stored, small_model):
    stored(runs=1)
    with pytest.raises(InputError, match=r"clutter\.rate is 3\.0 there and 4\.0 here"):
        stored(small_model.replace({"clutter.rate": 4}))


def test_an_edited_recording_is_other_settings(stored, small_model):
    detections = simulate(small_model, rng=0).detections
    stored(runs=1, detections=detections)
    assert stored(runs=1, detections=detections.copy())[1] == 1
    with pytest.raises(InputError, match="detections"):
        stored(runs=1, detections=detections.iloc[:-1])


def test_a_damaged_run_is_done_again(stored, results_of, tmp_path):
    first, _ = stored()
    path = tmp_path / "runs" / "0-000001.npz"
    path.write_bytes(path.read_bytes()[:500])
    with pytest.warns(TrackingWarning, match="damaged"):
        again, found = stored()
    assert found == 3
    pd.testing.assert_frame_equal(results_of(again), results_of(first), check_exact=True)


def test_a_run_copied_from_another_study_is_refused(stored, tmp_path):
    stored(runs=1)
    shutil.copy(VERSION_1 / "runs" / "0-000000.npz", tmp_path / "runs")
    with pytest.raises(InputError, match="another study"):
        load_study(tmp_path)


def test_when_every_run_fails_the_folder_stays_free(stored, small_model):
    with pytest.raises(InputError, match=r"Every run failed.*seed \d+.*end"):
        stored(small_model.replace({"time": {}}))
    assert stored()[0].failures.empty


def test_a_stored_version_1_study_stays_readable():
    expected = pd.read_csv(VERSION_1 / "summary.csv").select_dtypes("number")
    study = load_study(VERSION_1)
    np.testing.assert_allclose(study.summary[expected.columns].astype(float), expected, rtol=1e-12)
    assert study.recommend()["too_few_runs"].item()
    assert (len(study.per_scan), len(study.confirmation)) == (8, 2)
    assert "after a spawn" in set(study.phases["phase"])


@pytest.mark.parametrize(
    ("text", "message"),
    [(json.dumps({"version": 4}), "version 4.*Upgrade"), ("{", "damaged"), ('{"version": 1}', "damaged")],
)
def test_a_newer_or_damaged_manifest_is_refused(tmp_path, text, message):
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_study(tmp_path)


class Drift:
    def __init__(self, speed):
        self.speed = speed

    def __call__(self, states):
        return states + self.speed


def test_a_changed_function_does_not_resume_the_old_study(stored, small_model):
    def drifting(speed):
        motion = {"kind": "function", "function": Drift(speed), "columns": small_model.state_columns}
        return small_model.replace({"motion": motion | {"noise_std": 1, "survival_probability": 0.9}})

    stored(drifting(0))
    assert stored(drifting(0))[1] == 4
    with pytest.raises(InputError, match=r"different settings: .*motion\.function"):
        stored(drifting(3))


def test_the_stored_study_of_version_3_opens_whole(tmp_path):
    sample = Path(__file__).with_name("version_3")
    study = load_study(sample)
    for name in ("summary", "state_errors"):
        stored = pd.read_csv(sample / f"{name}.csv")
        pd.testing.assert_frame_equal(getattr(study, name), stored, check_dtype=False)
    page = write_report(study._tables, tmp_path, None).read_text("utf-8")
    assert "GM-PHD, Bernoulli spawning (Gaussian stand-in)" in page and "Parent F1" in page


def test_the_stored_study_of_version_2_opens_whole(tmp_path):
    sample = Path(__file__).with_name("version_2")
    study = load_study(sample)
    pd.testing.assert_frame_equal(study.summary, pd.read_csv(sample / "summary.csv"), check_dtype=False)
    assert study.floor["runs"].tolist() == [2, 2] and "tracks' OSPA" in study.recommend()["text"][0]
    assert "Where the backends differ most" in write_report(study._tables, tmp_path, None).read_text("utf-8")
