"""What a referee expects of a study: a baseline, errors by column, and tables that need no editing."""

import inspect
import re
import shutil
import subprocess

import numpy as np
import pytest

import cphd
from comparisons import compare, score, simulate
from comparisons.metrics.state_errors import state_errors
from comparisons.report.figures import draw
from comparisons.tables.latex import to_table
from comparisons.tables.sheets import FormattedTable, Mark, summary_sheet
from gm_cphd import GaussianCPHD


@pytest.fixture(scope="module")
def written(small_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    sweep = {"cardinality.filter": ["phd", "cphd"], "clutter.rate": [1, 3]}
    return compare(
        small_model, sweep=sweep, runs=5, cutoff=40, tracks=True, lag=0, jobs=1, out=folder
    ), folder


def test_reports_use_the_literatures_names_and_csv_files_keep_their_keys(written):
    study, folder = written
    names = [f"{backend}-{kind}, Bernoulli spawning" for backend in ("GM", "SMC") for kind in ("PHD", "CPHD")]
    for text in (str(study), study._repr_html_(), (folder / "tables" / "summary.md").read_text("utf-8")):
        assert all(name in text for name in names) and "gm bernoulli" not in text
    assert study.summary["filter"][0] == "gm bernoulli (cardinality.filter=phd)"
    assert "gm bernoulli" not in (folder / "report.html").read_text("utf-8").partition("All settings")[0]


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex")
def test_every_whole_table_fits_a_two_column_article(written, tmp_path):
    shutil.copytree(written[1] / "tables", tmp_path, dirs_exist_ok=True)
    inputs = "".join(rf"\input{{{path.stem}}}\clearpage" for path in tmp_path.glob("*-table.tex"))
    (tmp_path / "main.tex").write_text(
        rf"\documentclass[twocolumn]{{article}}\usepackage{{booktabs}}\begin{{document}}{inputs}\end{{document}}"
    )
    log = subprocess.check_output(
        ["pdflatex", "-halt-on-error", "main"], cwd=tmp_path, text=True, errors="replace"
    )
    assert "Overfull" not in log and "Float too large" not in log
    text = " ".join(subprocess.check_output(["pdftotext", "main.pdf", "-"], cwd=tmp_path, text=True).split())
    for stated in ("5 Monte Carlo runs", "c = 40", "order p = 2", "one standard error", "is bold"):
        assert stated in text


def test_the_best_and_those_that_cannot_be_told_from_it_are_marked(made_up_study):
    scenes = np.random.default_rng(0).normal(30, 5, 40)
    noise = np.resize([0.3, -0.3], 40)
    study = made_up_study(
        {"poor": (scenes + 2 + noise, 1), "best": (scenes, 9), "near": (scenes + 0.01 + noise, 3)}
    )
    sheet = summary_sheet(study._tables)
    assert sheet.headings[1:] == ["OSPA position", "CPU per run (s)"]
    assert sheet.marks == {(1, 1): Mark.BEST, (2, 1): Mark.TIED, (0, 2): Mark.BEST}
    assert len({len(re.split(r"[. ]", row[1])[1]) for row in sheet.rows}) == 1  # one precision


def test_equal_values_are_not_marked(made_up_study):
    scenes = np.linspace(20, 40, 10)
    assert not summary_sheet(made_up_study({"a": (scenes, 1), "b": (scenes, 1)})._tables).marks


def test_with_too_few_runs_no_test_is_claimed(made_up_study):
    scenes = np.linspace(20, 40, 3)
    study = made_up_study({"a": (scenes, 1), "b": (scenes + 5, 1)})
    assert summary_sheet(study._tables).marks == {(0, 1): Mark.BEST}
    assert "too few to test" in study._repr_html_() and "t-test" not in study._repr_html_()


def test_a_long_table_goes_on_in_further_floats_and_loses_no_row():
    rows = [[f"Δ ≥ {number}", str(number)] for number in range(100)]
    text = to_table(FormattedTable(["Filter", "Score"], [False, True], rows), "Scores.", "tab:long")
    assert text.count("continued") == text.count(r"\begin{table}") - 1 > 0
    assert re.findall(r"\$\\Delta\$ \$\\geq\$ (\d+)", text) == [row[1] for row in rows]


def test_the_parent_f1_of_a_study_is_that_of_its_tracks(written, small_model):
    model = small_model.replace({"clutter.rate": 1})
    runs = written[0].per_run.query("filter == 'gm bernoulli (cardinality.filter=cphd)'").head(5)
    expected = []
    for seed in runs["seed"]:
        scene = simulate(model, rng=seed)
        scores = score(GaussianCPHD(model).run(scene.scans).tracks(), scene.truth, cutoff=40)
        expected.append(scores.get("parent_f1", np.nan))
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(runs["parent_f1"], expected)


@pytest.mark.parametrize(("division_f1", "is_said"), [(0.1, True), (0.8, False)])
def test_splits_at_the_wrong_scan_are_mentioned(made_up_study, division_f1, is_said):
    totals = [{"division_f1": division_f1, "parent_f1": 0.8}] * 5
    study = made_up_study({"a": (np.linspace(20, 40, 5), 1)}, totals=totals)
    assert ("more often than the exact scan" in study.recommend()["text"][0]) == is_said


def test_a_score_that_only_added_runs_have_is_left_out(made_up_study):
    study = made_up_study({"a": (np.linspace(20, 40, 5), 1)}, totals=[{}] * 3 + [{"nees": 4.0}] * 2)
    assert study.state_errors.empty and "nees" not in study.summary


def test_filters_of_different_states_show_their_numbers_of_columns(small_model):
    common = {"sensor": small_model.sensor, "clutter": small_model.clutter, "time": small_model.time}
    walk = cphd.Model(
        motion=cphd.RandomWalk(noise_std=10, survival_probability=0.9),
        birth=cphd.UniformBirth(rate=0.5),
        **common,
    )
    study = compare(small_model, models={"own": small_model, "walk": walk}, backends="gm", runs=2, jobs=1)
    assert study.state_errors["state_columns"].tolist() == [4, 2]


def test_with_tracks_the_figure_shows_them(written, small_model):
    study = written[0]
    picture = next(each for each in draw(study._tables, None) if each.name == "trajectories")
    lines = picture.figure.axes[0].collections[0].get_segments()
    world = study._tables.worlds[0]
    shown = world.entry.filters[min(world.best_of_each_backend)]
    model = small_model.replace({"clutter.rate": 1, **shown.settings})
    tracks = GaussianCPHD(model).run(simulate(model, rng=study.per_run["seed"][0]).scans).tracks()
    np.testing.assert_allclose(np.concatenate(lines), tracks.sort_values(["id", "time"])[["x", "y"]])


def test_a_kalman_filters_errors_are_those_that_it_states(seed=0):
    model = cphd.Model(
        time={"start": 0, "end": 10},
        motion=cphd.ConstantVelocity(noise_std=1, survival_probability=1),
        sensor=cphd.PositionSensor(noise_std=2, detection_probability=1),
        initial=cphd.GaussianBirth(existence=1, mean=[0, 0, 0, 0], std=3),
    )
    study = compare(model, backends="gm", runs=40, seed=seed, jobs=1)
    errors = study.state_errors.iloc[0]
    assert errors["nees"] == study.summary["nees"][0] == pytest.approx(4, abs=4.5 * errors["nees_se"])
    first = study.per_run.iloc[0]
    scene = simulate(model, rng=first["seed"])
    misses = GaussianCPHD(model).run(scene.scans).estimates["vy"] - scene.truth["vy"]
    assert first["rmse_vy"] == pytest.approx(np.sqrt((misses**2).mean()))
    assert "GM-CPHD, no spawning" in str(study) and "birth" not in str(study) + study.recommend()["text"][0]


def test_nees_is_unmoved_by_units_and_by_a_column_that_is_known_exactly():
    covariance = np.array([[4.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 0.0]])
    error = np.array([1.0, -2.0, 0.0])
    units = np.array([1e6, 1e-7, 1.0])
    truth = np.array([[50.0, 3.0, 7.0]]) * units
    found = state_errors(truth + error * units, (covariance * np.outer(units, units))[None], truth, "abc")
    assert found.nees == pytest.approx(error[:2] @ np.linalg.solve(covariance[:2, :2], error[:2]))


def test_an_estimate_that_states_no_uncertainty_does_not_swamp_the_nees():
    covariances = np.append(np.ones(99), 0).reshape(100, 1, 1)
    assert state_errors(np.ones((100, 1)), covariances, np.zeros((100, 1)), "x").nees == pytest.approx(1.99)


def jump(states, dt, rng):
    return states + 0.1 * rng.standard_t(3, states.shape)


@pytest.fixture
def jumping():
    motion = cphd.FunctionMotion(
        function=lambda states, dt: states,
        sampler=jump,
        columns=["x"],
        noise_std=0.17,
        survival_probability=1,
    )
    return cphd.Model(
        time={"start": 0, "end": 6},
        motion=motion,
        sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=1),
        initial=cphd.GaussianBirth(existence=1, mean=[0], std=0.3),
    )


def test_a_model_that_only_particles_can_run_is_compared_with_its_stand_in(jumping):
    study = compare(jumping, runs=2, cutoff=2, jobs=1)
    assert study.summary["filter"].tolist() == ["gm birth (Gaussian stand-in)", "smc birth"]
    assert "GM-CPHD, no spawning (Gaussian stand-in)" in str(study)
    first = study.per_run.iloc[0]
    scans = simulate(jumping, rng=first["seed"]).scans
    alone = GaussianCPHD(jumping.replace({"motion.sampler": None})).run(scans)
    assert first["log_likelihood"] == pytest.approx(alone.log_likelihood / 6)


@pytest.mark.filterwarnings("error:constrained_layout")
@pytest.mark.slow
def test_a_sweep_may_have_a_stand_in_in_only_some_worlds(jumping, tmp_path):
    code = tmp_path / "jumps.py"
    code.write_text(inspect.getsource(jump))
    compare(jumping, sweep={"motion.sampler": [None, f"{code}:jump"]}, runs=2, cutoff=2, jobs=1, out=tmp_path)
    rows = (tmp_path / "tables" / "summary.md").read_text("utf-8").splitlines()[2:]
    assert ["no spawning (Gaussian stand-in)" in row for row in rows] == [False, False, True, False]


@pytest.mark.parametrize(("floor", "words"), [(9.0, None), (10.01, "by chance"), (11.0, "more than chance")])
def test_a_floor_that_was_beaten_is_flagged(made_up_study, floor, words):
    study = made_up_study({"a": (10 + np.resize([0.3, -0.3], 10), 1)})
    for record in study._records:
        record.arrays["floor"] = np.full((2, 4), floor)
    text = study.recommend()["text"][0]
    assert ("Warning: GM-CPHD, a beats that filtered floor" in text) == bool(words) and (words or "") in text


def test_a_result_sums_itself_up(small_model):
    result = GaussianCPHD(small_model).run(simulate(small_model, rng=0).scans)
    assert "Scans: 12, from time 1 to 12" in repr(result) and "Tracks" not in repr(result)
    count = result.tracks()["id"].nunique()
    assert f"<td>{count}, of which spawned" in result._repr_html_()
