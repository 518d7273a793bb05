import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from comparisons import compare, load_study
from cphd_cli import main

# A sensor that breaks on targets far to the east, and stalls in late runs while the file `slow` exists.
SENSOR = """
import glob, os, time

def measure(states):
    while os.path.exists("slow") and len(glob.glob("out/model/runs/0-*")) >= 3:
        time.sleep(0.05)
    if os.path.exists("fragile") and states[:, 0].min() > 0:
        raise OverflowError("too far east")
    return states
"""
MODEL = """
time = { end = 6 }
motion = { kind = "random_walk", noise_std = 1, survival_probability = 1 }
clutter = { rate = 2, region = { x = [-500, 500], y = [-500, 500] } }
initial = [{ kind = "gaussian", existence = 1, mean = [0, 0], std = [50, 50] }]
smc = { particles = 300 }

[sensor]
kind = "function"
function = "sensor.py:measure"
columns = ["x", "y"]
noise_std = 5
detection_probability = 0.9
"""


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "comparisons.report.figures.save_figures", lambda *_: []
    )  # slow, and tested elsewhere
    Path("sensor.py").write_text(SENSOR)
    Path("model.toml").write_text(MODEL)


def cphd(command):
    with pytest.raises(SystemExit) as stop:
        main(shlex.split(command))
    return stop.value.code


def numbers(study):
    return study.per_run.drop(columns="cpu_seconds")


def test_paper_prints_the_table_and_its_recorded_command_gives_it_again(capsys):
    assert cphd("compare paper --models 'a & b=zip,birth' --runs 2 --seed 5 --jobs 1") == 0
    printed = capsys.readouterr().out
    summary = pd.read_csv("out/paper/summary.csv")
    assert summary["filter"].tolist() == ["gm a & b", "gm birth", "smc a & b", "smc birth"]
    row = next(
        line for line in printed.splitlines() if line.startswith("SMC-CPHD, spontaneous birth")
    ).split()
    assert float(row[3]) == pytest.approx(summary["ospa_position"][3], abs=0.5)
    assert "Hellinger" in printed

    command = json.loads(Path("out/paper/study.json").read_text())["command"]
    assert cphd(f"{command.removeprefix('cphd')} --jobs 1 --out again") == 0
    pd.testing.assert_frame_equal(numbers(load_study("again")), numbers(load_study("out/paper")))


def test_report_redraws_without_the_model(capsys):
    cphd("compare model.toml --runs 2 --jobs 1 --out here")
    page = Path("here/report.html").read_bytes()
    for name in ("here/report.html", "model.toml", "sensor.py"):
        os.remove(name)
    assert cphd("report here") == 0
    assert Path("here/report.html").read_bytes() == page
    assert cphd("report here --budget-ms 1e-9") == 0
    assert "No filter stays within" in capsys.readouterr().out


def test_other_settings_get_a_new_default_folder_but_never_a_named_one(capsys):
    for seed in (1, 2, 1):
        assert cphd(f"compare model.toml --runs 1 --jobs 1 --seed {seed}") == 0
    assert sorted(os.listdir("out")) == ["model", "model-2"]
    Path("sensor.py").write_text(SENSOR.replace("return states", "return states + 1"))
    assert cphd("compare model.toml --runs 1 --seed 1 --out out/model") == 2
    assert "sensor.function" in capsys.readouterr().err


def test_failed_runs_are_named_and_then_tried_again(capsys):
    Path("fragile").touch()
    assert cphd("compare model.toml --runs 8 --jobs 1") == 1
    failures = pd.read_csv("out/model/tables/failures.csv")
    assert 0 < failures["run"].nunique() < 8
    assert f"(seed {failures['seed'][0]}) failed" in capsys.readouterr().err
    assert "too far east" in Path("out/model/report.html").read_text(encoding="utf-8")
    os.remove("fragile")
    assert cphd("compare model.toml --runs 8 --jobs 1") == 0
    assert not Path("out/model/tables/failures.csv").exists()


@pytest.mark.parametrize("command", ["report nowhere", "compare papr", "compare paper --out model.toml"])
def test_a_mistake_exits_with_2_and_names_its_subject(command, capsys):
    assert cphd(command) == 2
    assert command.split()[-1] in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("interruption", ["Ctrl-C", "kill"])
def test_a_stopped_command_leaves_no_workers_and_resumes_to_the_same_results(interruption, capsys):
    Path("slow").touch()
    command = [sys.executable, "-m", "cphd_cli", "compare", "model.toml", "--runs", "30", "--jobs", "2"]
    process = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A background job inherits an ignored Ctrl-C, as these tests do under some CI runners.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and len(list(Path("out/model/runs").glob("0-*"))) < 3:
        time.sleep(0.05)
    if interruption == "kill":
        process.kill()
    else:
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does: to the workers too
    _, errors = process.communicate(timeout=60)  # ends only when the workers have let go of the pipe
    if interruption == "Ctrl-C":
        assert process.returncode == 130
        assert "resumes" in errors
        assert "Traceback" not in errors

    os.remove("slow")
    kept = len(list(Path("out/model/runs").glob("0-*")))
    assert 3 <= kept < 30
    assert cphd("compare model.toml --runs 30 --jobs 1") == 0
    assert f"Runs: {kept}/30" in capsys.readouterr().err
    whole = compare("model.toml", runs=30, jobs=1)
    pd.testing.assert_frame_equal(numbers(load_study("out/model")), numbers(whole), check_exact=True)
