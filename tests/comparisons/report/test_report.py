import json
import os
import re
import shutil
import subprocess
from html import unescape

import matplotlib
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from comparisons import compare, simulate
from comparisons.report.figures import draw
from comparisons.report.style import RC
from cphd import InputError

NAMES = ["<b>", "a_b & 50% $^$", "=1+1"]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# Loads the report at a width, since a headless window cannot be as narrow as a phone.
PROBE = """<iframe src="report.html" width="%d" onload="
  const page = this.contentDocument;
  document.body.textContent = JSON.stringify({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].filter(image => image.naturalWidth > 0).length,
    opening: page.querySelector('h2').textContent,
    bold: page.querySelectorAll('b').length,
    filters: [...page.querySelectorAll('#table-summary td:first-child')].map(cell => cell.textContent),
  })"></iframe>"""


@pytest.fixture(scope="module")
def written(small_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    models = dict.fromkeys(NAMES, small_model)
    return compare(small_model, models=models, runs=5, seed=7, budget_ms=50, jobs=1, out=folder), folder


def test_every_table_and_figure_is_written_in_each_format(written):
    study, folder = written
    tables = ("summary", "differences", "phases", "confirmation", "gospa", "cost", "reliability", "floor")
    tables += ("state_errors",)
    figures = ["accuracy_cost", "trajectories", "detections", "count_map", "ospa_position", "ospa_velocity"]
    figures += ["hellinger_predicted", "hellinger_updated", "spread", "intensities"]
    assert set(os.listdir(folder / "tables")) == {
        n + s for n in tables for s in (".csv", ".md", ".tex", "-table.tex")
    }
    assert set(os.listdir(folder / "figures")) == {f"{n}.{s}" for n in figures for s in ("png", "pdf")}
    for name in tables:
        stored = pd.read_csv(folder / "tables" / f"{name}.csv").select_dtypes("number")
        pd.testing.assert_frame_equal(stored, getattr(study, name).select_dtypes("number"))
    assert pd.read_csv(folder / "summary.csv")["model"][2] == "'=1+1"


def test_the_page_stands_alone_and_says_how_it_was_made(written):
    page = (written[1] / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert re.search(r"comparisons\.compare\(<Model>, models=.*runs=5, seed=7", unescape(page))
    assert f"<dt>pandas</dt><dd>{pd.__version__}</dd>" in page
    assert "within 50 ms per scan" in page


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_loads_in_a_browser(written, tmp_path, width):
    shutil.copy(written[1] / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(PROBE % width)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.check_output([*command, (tmp_path / "probe.html").as_uri()], text=True, timeout=120)
    assert json.loads(unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1])) == {
        "overflow": 0,
        "images": 10,
        "opening": "Recommendation",
        "bold": 0,
        "filters": [f"{backend}-CPHD, {name}" for backend in ("GM", "SMC") for name in NAMES],
    }


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_latex_table_compiles(written, tmp_path):
    shutil.copytree(written[1] / "tables", tmp_path, dirs_exist_ok=True)
    tabulars = [path for path in tmp_path.glob("*.tex") if not path.stem.endswith("-table")]
    inputs = "".join(rf"\input{{{path.stem}}}\par" for path in tabulars)
    (tmp_path / "main.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{inputs}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "main"]
    assert subprocess.run(command, cwd=tmp_path).returncode == 0


def figures_of(study):
    with matplotlib.rc_context(RC):
        return {picture.name: picture.figure for picture in draw(study._tables, None)}


def test_a_filter_has_one_colour_of_its_own_in_every_figure_of_a_sweep(small_model):
    study = compare(small_model, sweep=["clutter.rate=1,5,9", "smc.particles=100,200"], runs=2, jobs=1)
    figures = figures_of(study)
    assert {"sweep_clutter_rate", "sweep_smc_particles"} <= set(figures)
    pairs = {
        (text.get_text().removesuffix(": estimates"), to_hex(handle.get_color()))
        for figure in figures.values()
        for text, handle in zip(figure.legends[0].texts, figure.legends[0].legend_handles, strict=True)
        if text.get_text().startswith(("GM", "SMC"))
    }
    assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) == 3
    first_world = study.per_scan.query("world == 'clutter.rate=1'")
    *lines, floor = figures["ospa_position"].axes[0].lines
    assert floor.get_ydata().mean() == pytest.approx(study.floor["ospa_position"][0])
    for line in lines:
        name = next(name for name, colour in pairs if colour == to_hex(line.get_color()))
        world = study._tables.worlds[0]
        label = world.labels[world.names.index(name)]
        assert (
            line.get_ydata().tolist() == first_world[first_world["filter"] == label]["ospa_position"].tolist()
        )


def test_without_truth_the_figures_are_of_what_can_be_known(small_model):
    study = compare(small_model, detections=simulate(small_model, rng=0).detections, runs=1, jobs=1)
    assert set(figures_of(study)) == {
        "accuracy_cost",
        "trajectories",
        "detections",
        "count_map",
        "log_likelihood",
        "intensities",
    }


def test_a_report_is_not_written_over_another_study(written, small_model):
    with pytest.raises(InputError, match="different settings"):
        compare(small_model, backends="gm", runs=1, jobs=1).report(written[1])
