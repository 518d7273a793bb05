"""What differs on Windows, imitated."""

import os
import time

import numpy as np

from comparisons import compare, load_scenario, simulate
from cphd import Model


def test_a_coarse_cpu_clock_still_gives_every_run_a_cost(small_model, monkeypatch):
    exact = time.thread_time
    monkeypatch.setattr(time, "thread_time", lambda: exact() // 0.0156 * 0.0156)
    assert (compare(small_model, backends="gm", runs=8, jobs=1).per_run["cpu_seconds"] > 0).all()


def test_a_stored_cost_of_zero_can_be_reported(made_up_study, tmp_path):
    study = made_up_study({"a": (np.arange(6), 0.0), "b": (np.arange(6) + 1, 1.0)})
    assert "Accuracy against cost" in study.report(tmp_path).read_text(encoding="utf-8")


def test_a_function_on_another_drive_is_named_by_its_whole_path(small_model, tmp_path, monkeypatch):
    def relpath(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    (tmp_path / "own.py").write_text("def chance(states):\n    return 0.9 + 0 * states[:, 0]\n")
    model = small_model.replace({"sensor.detection_probability": f"{tmp_path}/own.py:chance"})
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", relpath)
        model.to_toml(tmp_path / "other" / "model.toml")
    assert Model.from_toml(tmp_path / "other" / "model.toml") == model


def test_a_truths_hash_ignores_the_systems_line_endings(small_model, tmp_path, monkeypatch):
    simulate(small_model, rng=0).truth.to_csv(tmp_path / "truth.csv", index=False)
    small_model.to_toml(path := tmp_path / "scene.toml")
    path.write_text(path.read_text() + '\n[scenario]\ntruth = "truth.csv"\n')
    here = load_scenario(path).describe()
    monkeypatch.setattr(os, "linesep", "\r\n")
    assert load_scenario(path).describe() == here
