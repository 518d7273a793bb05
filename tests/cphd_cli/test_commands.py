import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import comparisons
from cphd import Model
from cphd.exports import ctc_lineage, napari_tracks
from cphd_cli import main
from cphd_cli.options import parse_columns
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

MODEL = """
time = { end = 40 }
motion = { kind = "random_walk", noise_std = 1.0, survival_probability = 0.999 }
sensor = { kind = "position", noise_std = 0.5, detection_probability = 0.9 }
clutter = { rate = 6.0, region = { x = [0, 400], y = [0, 400] } }
spawn = { kind = "bernoulli", probability = 0.02, components = [{ std = [4, 4] }] }
initial = [{ kind = "gaussian", rate = 5.0, mean = [200, 200], std = 50 }]
"""


@pytest.fixture
def cphd(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder that has scene/{detections.csv, truth.csv, model.toml}."""

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    monkeypatch.chdir(tmp_path)
    (tmp_path / "world.toml").write_text(MODEL)
    run("simulate world.toml --seed 3 --out scene")
    return run


TRACK = "track scene/detections.csv --model scene/model.toml"
FIT = TRACK.replace("track", "fit")


def assert_holds(path, table):
    """The file has the table's columns and, but for the last digit of pandas's own reading, its values."""
    pd.testing.assert_frame_equal(pd.read_csv(path).astype(float), table.astype(float), rtol=1e-15, atol=0)


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "cphd_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert {"track", "fit", "score", "simulate", "compare", "report"} <= set(done.stdout.split())
    assert "typer" in done.stderr
    assert not re.findall(r"numpy|pandas|numba|matplotlib|pydantic", done.stderr)


def test_simulate_writes_the_seeds_draw_and_a_model_that_spans_it(cphd):
    drawn = comparisons.simulate("world.toml", rng=3)
    assert_holds("scene/detections.csv", drawn.detections)
    assert_holds("scene/truth.csv", drawn.truth)
    assert Model.from_toml("scene/model.toml") == Model.from_toml("world.toml").replace({"time.start": 0})


def test_empty_scans_of_an_irregular_simulation_reach_track(cphd):
    quiet = {"time.regular": False, "clutter.rate": 0.5, "sensor.detection_probability": 0.1}
    Model.from_toml("world.toml").replace(quiet).to_toml("world.toml")
    cphd("simulate world.toml --out scene")
    cphd(TRACK)
    counts = [len(points) for points in comparisons.simulate("world.toml", rng=0).scans.points]
    assert pd.read_csv("out/scans.csv")["detections"].tolist() == counts
    assert 0 in counts


@pytest.mark.parametrize(
    ("flags", "backend"),
    [
        ("", GaussianCPHD),
        ("--backend smc --particles 900 --seed 4", lambda m: ParticleCPHD(m, rng=4, particles=900)),
    ],
    ids=["gm", "smc"],
)
def test_track_writes_what_the_library_gives(flags, backend, cphd, tmp_path):
    printed = cphd(f"{TRACK} {flags}").out
    result = backend(Model.from_toml("scene/model.toml")).run("scene/detections.csv")
    tables = {"estimates": result.estimates, "cardinality": result.cardinality, "scans": result.scans}
    for name, table in {**tables, "tracks": result.tracks()}.items():
        assert_holds(f"out/{name}.csv", table)
    assert f"Tracks: {result.tracks()['id'].nunique()}," in printed

    data, graph = napari_tracks(result)
    assert np.array_equal(np.loadtxt("out/napari_tracks.csv", delimiter=",", skiprows=1), data)
    assert (
        json.loads((tmp_path / "out/napari_graph.json").read_text())
        == {str(k): v for k, v in graph.items()}
        != {}
    )
    assert np.array_equal(np.loadtxt("out/res_track.txt"), ctc_lineage(result))
    for name in ("tracks", "count", "family"):
        assert (tmp_path / f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
    assert len(list((tmp_path / "out").iterdir())) == 11


@pytest.mark.slow
def test_a_process_of_its_own_writes_the_same_files_and_reports_errors_plainly(cphd, tmp_path):
    import matplotlib  # noqa: F401  # once it is loaded, pictures are drawn without a second process

    def run(line):
        return subprocess.run(
            [sys.executable, "-m", "cphd_cli", *line.split()], capture_output=True, text=True
        )

    cphd(TRACK)
    assert run(f"{TRACK} --out own").returncode == 0
    ours, own = ({path.name: path.read_bytes() for path in (tmp_path / f).iterdir()} for f in ("out", "own"))
    assert ours == own
    failed = run("track absent.csv --model world.toml")
    assert (failed.returncode, failed.stderr.count("\n")) == (2, 1)


def test_a_spreadsheets_file_gives_the_clean_files_tracks_with_its_own_dates(cphd):
    Model.from_toml("world.toml").replace({"time.end": None}).to_toml("open.toml")
    table = pd.read_csv("scene/detections.csv").round(3)
    table.to_csv("clean.csv", index=False)
    messy = table.assign(time=table["time"].map("01.02.2024 10:00:{:02}".format)).sample(
        frac=1, random_state=0
    )
    messy.set_axis(["Zeit", "Ost", "Nord"], axis=1).to_csv(
        "messy.csv", sep=";", decimal=",", encoding="utf-16"
    )
    cphd("track clean.csv --model open.toml --backend smc --out clean")
    line = "track messy.csv --model open.toml --backend smc --columns time=Zeit,x=Ost --columns y=Nord"
    assert "--date-order" in cphd(line, status=2).err
    cphd(f"{line} --date-order dmy")
    clean, dated = pd.read_csv("clean/tracks.csv"), pd.read_csv("out/tracks.csv")
    assert dated.equals(clean.assign(time=clean["time"].map("01.02.2024 10:00:{:02}".format)))


def test_a_header_alone_is_tracked_as_empty_scans(cphd, tmp_path):
    (tmp_path / "scene/detections.csv").write_text("time,x,y\n")
    cphd(TRACK)
    assert pd.read_csv("out/scans.csv")["time"].tolist() == list(range(1, 41))
    assert (tmp_path / "out/tracks.csv").read_text() == "time,id,parent,x,y\n"


def test_warnings_are_plain_lines(cphd, tmp_path):
    with (tmp_path / "scene/detections.csv").open("a") as file:
        file.write("41,1,1\n")
    assert re.search(r"^cphd: warning: scene/detections.csv, row \d+: left out 1 ", cphd(TRACK).err, re.M)


def test_score_prints_each_figure(cphd, tmp_path):
    (tmp_path / "a.csv").write_text("time,id,x,y\n1,1,3,4\n2,1,3,4\n")
    (tmp_path / "b.csv").write_text("Frame;ID;east;Y\n1;7;0;0\n2;7;0;0\n3;7;0;0\n")
    printed = cphd("score a.csv b.csv --cutoff 20 --columns x=east").out
    figures = dict(line.split() for line in printed.partition("\n\n")[0].splitlines())
    assert (figures["ospa_position"], figures["link_f1"], figures["scans"]) == ("10", "0.666667", "3")


def test_fit_recovers_the_clutter_rate_holds_what_is_fixed_and_names_what_is_weak(cphd):
    Model.from_toml("scene/model.toml").replace({"clutter.rate": 18}).to_toml("scene/model.toml")
    printed = cphd(f"{FIT} --fix motion.noise_std --fix sensor.noise_std,sensor.detection_probability")
    fitted = Model.from_toml("out/model.toml")
    assert fitted.clutter.rate == pytest.approx(6, abs=4 * np.sqrt(6 / 40))
    assert (fitted.motion.noise_std, fitted.sensor.noise_std, fitted.sensor.detection_probability) == (
        1,
        0.5,
        0.9,
    )
    weak = re.search("hardly determine: (.*)", printed.out)[1]
    assert "survival_probability" in weak
    assert "clutter.rate" not in weak
    assert "log-likelihood" in printed.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("track absent.csv --model world.toml", "absent.csv: cannot read"),
        ("track scene/detections.csv --model absent.toml", "absent.toml: cannot read"),
        ("fit scene/detections.csv --fix clutter", "--fix: needs a whole model"),
        (f"{TRACK} --backend kalman", "choose gm or smc"),
        (f"{TRACK} --particles 10", "Add --backend smc"),
        (f"{TRACK} --backend smc --particles 99999999999", "particles"),
        (f"{TRACK} --seed -1", "--seed"),
        (f"{TRACK} --columns Frame", "time=Frame"),
        (f"{TRACK} --out world.toml", "is a file, where a folder must go"),
        (f"{FIT} --out scene", "would overwrite the input"),
        (f"{FIT} --fix clutter.rat", "clutter.rate"),
        ("simulate scene/model.toml --out scene", "would overwrite the input"),
        ("simulate papr", "paper"),
        ("score scene/truth.csv scene/truth.csv --cutoff 0", "cutoff"),
    ],
)
def test_a_mistake_exits_2_with_its_cause_and_writes_nothing(line, message, cphd, tmp_path):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = files()
    printed = cphd(line, status=2)
    assert message in printed.err
    assert (printed.out, files()) == ("", before)


def test_track_and_simulate_spare_inputs_that_have_an_outputs_name(cphd, tmp_path):
    (tmp_path / "scene/detections.csv").rename(tmp_path / "scans.csv")
    assert "would overwrite" in cphd("track scans.csv --model world.toml --out .", status=2).err
    (tmp_path / "world.toml").write_text(MODEL + 'scenario = { truth = "scene/truth.csv" }')
    assert "would overwrite" in cphd("simulate world.toml --out scene", status=2).err


def test_a_heading_may_hold_a_comma():
    assert parse_columns(["time=Frame, x=East, m,y = N"]) == {"time": "Frame", "x": "East, m", "y": "N"}


@pytest.mark.parametrize("text", ["a = " + "[" * 2000 + "]" * 2000, "a" + ".a" * 2000 + " = 1"], ids=len)
def test_absurdly_nested_toml_is_a_users_mistake(cphd, tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    for line in ("track scene/detections.csv --model deep.toml", "compare deep.toml"):
        assert "nested more than" in cphd(line, 2).err
    assert "--sweep" in cphd(f"compare world.toml --sweep clutter.rate={'[' * 2000}{']' * 2000}", 2).err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only valid names")
@pytest.mark.slow
def test_file_names_need_not_be_utf_8(cphd, tmp_path):
    odd = os.fsdecode(b"caf\xe9")
    (tmp_path / "scene").rename(tmp_path / odd)
    (tmp_path / f"{odd}.toml").write_text(MODEL.replace("40", "5"))
    recorded = f"--detections {odd}/detections.csv --truth {odd}/truth.csv"
    for line in (
        f"track {odd}/detections.csv --model {odd}/model.toml --out {odd}/out",
        f"compare {odd}.toml --models {odd}.toml {recorded} --backends gm --runs 1 --jobs 1 --out {odd}/s",
    ):
        done = subprocess.run([sys.executable, "-m", "cphd_cli", *line.split()], capture_output=True)
        assert done.returncode == 0, done.stderr
    assert "caf" in (tmp_path / odd / "s" / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / odd / "out" / "tracks.png").exists()


def test_a_column_named_like_a_formula_is_written_inert_and_read_back(cphd, tmp_path):
    own = 'kind = "linear", columns = ["=1+1", "y"], position = ["=1+1", "y"], transition = [[1, 0], [0, 1]]'
    (tmp_path / "odd.toml").write_text(
        MODEL.replace('kind = "random_walk"', own).replace("{ x =", '{ "=1+1" =')
    )
    cphd("simulate odd.toml --out scene")
    cphd(TRACK)
    for name in ("scene/detections", "scene/truth", "out/estimates", "out/tracks"):
        assert "'=1+1" in pd.read_csv(f"{name}.csv").columns


def test_uncertainty_adds_deviations_after_the_other_columns(cphd):
    cphd(TRACK)
    cphd(f"{TRACK} --uncertainty --out unsure")
    for name in ("estimates.csv", "tracks.csv"):
        plain, unsure = pd.read_csv(f"out/{name}"), pd.read_csv(f"unsure/{name}")
        pd.testing.assert_frame_equal(unsure.iloc[:, :-2], plain)
        assert unsure.columns[-2:].tolist() == ["std_x", "std_y"]
        assert (unsure["std_x"] > 0).all()


def test_with_no_model_one_is_inferred_printed_and_written_for_reuse(cphd, tmp_path):
    assert "Motion: a random walk" in cphd("track scene/detections.csv").out
    cphd("track scene/detections.csv --model out/model.toml --out again")
    cphd("fit scene/detections.csv --out fitted")
    for first, second in (("out/linked.csv", "again/linked.csv"), ("out/model.toml", "fitted/model.toml")):
        assert (tmp_path / first).read_text() == (tmp_path / second).read_text()
    given, linked = (
        (tmp_path / name).read_text().splitlines() for name in ("scene/detections.csv", "out/linked.csv")
    )
    assert [line.rsplit(",", 2)[0] for line in linked] == given


def test_a_file_that_lacks_keys_is_completed_and_a_whole_one_keeps_its_meaning(cphd, tmp_path):
    (tmp_path / "known.toml").write_text("sensor.noise_std = 0.75")
    assert "beside what known.toml states" in cphd("track scene/detections.csv --model known.toml").out
    assert Model.from_toml("out/model.toml").sensor.noise_std == 0.75
    (tmp_path / "whole.toml").write_text(re.sub("spawn = .*", "", MODEL))
    assert "of which spawned: 0" in cphd("track scene/detections.csv --model whole.toml --out whole").out
    assert not (tmp_path / "whole" / "model.toml").exists()


def test_stages_are_shown_on_a_terminal_and_not_in_a_pipe(cphd, monkeypatch):
    command = "track scene/detections.csv --model scene/model.toml"
    assert "Drawing" not in cphd(command).err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    printed = cphd(command)
    assert "Drawing pictures" in printed.err
    assert printed.out.startswith("Scans: 40")


def test_a_command_that_is_told_to_stop_leaves_no_part_of_a_file(cphd):
    stopping = (
        "import signal, pandas; from cphd_cli import main\n"
        "def half(table, path=None, **_):\n"
        "    if path: path.write_text('half'); signal.raise_signal(signal.SIGTERM)\n"
        "    return ''\n"
        "pandas.DataFrame.to_csv = half; main()"
    )
    done = subprocess.run([sys.executable, "-c", stopping, *TRACK.split()], capture_output=True, text=True)
    assert (done.returncode, os.listdir("out")) == (143, ["tracks.csv"]), done.stderr


def test_a_wrong_file_is_refused_before_any_compiling(cphd, monkeypatch, write):
    waits = []
    monkeypatch.setattr("cphd_cli.compiling.uncompiled", lambda modules: ["a kernel"])
    monkeypatch.setattr("cphd_cli.compiling.compile_ahead", waits.append)
    write("when,where\n1,2\n", "wrong.csv")
    for model in ("", "--model scene/model.toml"):
        assert "time" in cphd(f"track wrong.csv {model}", status=2).err
    assert not waits
    cphd(TRACK)
    assert waits == [["a kernel"]]


def test_set_changes_a_whole_model_and_states_part_of_an_inferred_one(cphd):
    assert "spawned: 0" not in cphd(TRACK).out
    assert "spawned: 0" in cphd(f"{TRACK} --set spawn=false --set initial.0.rate=4").out
    printed = cphd(
        "fit scene/detections.csv --set spawn=false --set motion.kind=random_walk --set birth.0.rate=0.2"
    )
    assert "beside what --set states" in printed.out
    model = Model.from_toml("out/model.toml")
    assert (model.spawn, model.motion.kind, model.birth[0].rate) == (None, "random_walk", 0.2)
    assert "with --set: sensor.nois: unknown key" in cphd(f"{TRACK} --set sensor.nois=1", status=2).err
    assert "Give a key and its value" in cphd(f"{TRACK} --set spawn", status=2).err
