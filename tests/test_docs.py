"""The examples, the benchmarks and the Python blocks of the manual, run as a reader would run them."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from comparisons import load_scenario, score, simulate
from comparisons.scenarios import builtin_scenarios
from cphd import Model
from gm_cphd import GaussianCPHD
from smc_cphd import ParticleCPHD

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = ["cphd", "gm_cphd", "smc_cphd", "comparisons", "cphd.exports", "cphd.pictures", "cphd.stonesoup"]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run(script, folder, *arguments):
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": paths, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def code_of(page):
    """The page's Python blocks, each on its own lines, so that a traceback gives the page's line numbers."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run(page, tmp_path):
    script, folder = tmp_path / f"{page.stem}_page.py", tmp_path / "empty"
    script.write_text(code_of(page), encoding="utf-8")
    shutil.copytree(ROOT / "examples" / "film", folder / "examples" / "film")
    run(script, folder)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_their_headings(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings], name


def test_the_reference_has_exactly_the_public_names():
    sections = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("\n## ")[1:]
    listed = {
        section.split("`")[1]: sorted(re.findall(r"\w+", " ".join(re.findall(r"(?m)^\| (`.*?) \|", section))))
        for section in sections
    }
    assert listed == {module: sorted(importlib.import_module(module).__all__) for module in PUBLIC}


@pytest.mark.slow
def test_new_dynamics_are_compared_on_both_backends_in_25_lines(tmp_path):
    example = ROOT / "examples" / "own_dynamics.py"
    assert len(example.read_text(encoding="utf-8").splitlines()) <= 25
    assert {"GM-CPHD,", "SMC-CPHD,"} <= set(run(example, tmp_path).split())


@pytest.mark.slow
def test_lorenz_63_with_spawning_is_compared_on_both_backends_in_15_lines(tmp_path):
    example = ROOT / "examples" / "lorenz.py"
    _, *code = filter(None, example.read_text(encoding="utf-8").splitlines())
    assert len(code) <= 15
    assert {"GM-CPHD,", "SMC-CPHD,"} <= set(run(example, tmp_path).split())


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.name)
def test_particles_track_each_example_scenario(path):
    scenario = load_scenario(path)
    errors = []
    for seed in range(5):
        simulation = simulate(scenario, rng=seed)
        if simulation.truth.empty:  # a Poisson number of targets may be none
            continue
        result = ParticleCPHD(scenario.model, rng=seed, particles=1000).run(simulation.detections)
        errors.append(score(result.estimates, simulation.truth, cutoff=scenario.cutoff)["ospa_position"])
    assert sum(errors) / len(errors) < 0.75 * scenario.cutoff


@pytest.mark.benchmarks
@pytest.mark.parametrize(
    ("command", "rows"),
    [
        ("peers.py --runs 1 --scans 2 --seconds 0.01", 6),
        ("live.py --scenarios gyre --runs 1 --lags 0 --jobs 1", 2),
        ("convergence.py --scenes Ikeda --particles 100 --reference 1000 --runs 2", 4),
        ("nonlinear.py --scenarios seabed --particles 100 --runs 2", 1),
        ("ode.py --runs 1 --scans 3", 6),
        ("modes.py --backends gm --runs 2 --tuning-runs 1 --jobs 1", 3),
        ("sensors.py --runs 2", 6),
        ("inference.py", 1),
        ("gallery.py --scenarios vo-ma --runs 2 --out .", 2),
        ("scaling.py --targets 50 --scans 3 --repeats 1", 2),
        ("long_film.py --targets 30 --scans 10 20", 2),
        ("online_memory.py --scans 50", 10),
        ("choosing.py --scenarios gyre --runs 2 --tuning-runs 1 --jobs 1", 2),
        ("hindsight.py --scenarios gyre --runs 2 --paper-runs 1 --jobs 1", 2),
    ],
)
def test_each_benchmark_prints_its_table(command, rows, tmp_path):
    script, *arguments = command.split()
    if script == "peers.py":
        pytest.importorskip("stonesoup")
    printed = run(ROOT / "benchmarks" / script, tmp_path, *arguments)
    assert len(re.findall(r"^\|.*\| \d[\d,]*\.\d", printed, re.MULTILINE)) == rows
    assert "nan" not in printed


@pytest.mark.slow
def test_the_readme_quotes_what_the_recorded_cases_give(shared_data, tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    quoted = re.findall(r"(?m)^\| `(\w+)` \|[^|]+\| (0\.\d+) \|[^|]+\| ([\d.]*) \|[^|]+\|$", readme)
    assert len(quoted) >= 12
    printed = run(ROOT / "benchmarks" / "inference.py", tmp_path, "--cases", shared_data)
    for case, edge_f1, division_f1 in quoted:
        measured = re.search(rf"(?m)^\| `{case}` \| ([\d.]+) \| ([\d.]*) \|", printed)
        # Rounding differs between processors, and can turn a few links or one division.
        assert float(measured[1]) == pytest.approx(float(edge_f1), abs=0.0025), case
        assert float(measured[2] or 0) == pytest.approx(float(division_f1 or 0), abs=0.025), case


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tutorial_leads_from_its_equation_to_a_pdf(tmp_path):
    blocks = re.findall(
        r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.M | re.S
    )
    names = {"python": "capsule.py", "toml": "capsule.toml", "latex": "paper.tex"}
    for language, text in blocks:
        if language != "sh":
            (tmp_path / names[language]).write_text(text, encoding="utf-8")
            continue
        for command in text.replace("--runs 100", "--runs 2 --jobs 1").splitlines():
            run("-m", tmp_path, "cphd_cli", *command.split()[1:])
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper"], cwd=tmp_path, check=True
    )
    assert "SMC-PHD, Bernoulli spawning" in (tmp_path / "study" / "tables" / "summary-table.tex").read_text(
        "utf-8"
    )


def test_the_contents_list_every_page_and_the_gallery_every_scenario():
    contents, gallery = ((ROOT / "docs" / name).read_text("utf-8") for name in ("index.md", "gallery.md"))
    pages = {page.name for page in (ROOT / "docs").glob("*.md")} - {"index.md"}
    assert set(re.findall(r"(?m)^- \[.*?\]\((.*?)\)", contents)) == pages
    assert set(re.findall(r"images/gallery/(.*?)\.png", gallery)) == set(builtin_scenarios())


def test_each_starter_model_tracks_its_own_simulation(tmp_path):
    starters = re.findall(
        r"^```toml\n(.*?)^```", (ROOT / "docs" / "fitting.md").read_text("utf-8"), re.M | re.S
    )
    assert len(starters) == 2
    for text in starters:
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        scene = simulate(Model.from_toml(tmp_path / "model.toml").replace({"time.end": 12}), rng=0)
        assert score(GaussianCPHD(scene.model).run(scene.scans).tracks(), scene.truth)["link_f1"] > 0.7
