import csv
import html
import io
import shutil
import subprocess

import pandas as pd
import pytest
from markdown_it import MarkdownIt

from comparisons.tables.formats import to_csv, to_markdown
from comparisons.tables.latex import to_table, to_tabular
from comparisons.tables.sheets import FormattedTable

NAMES = [
    "<b>",
    "a_b & 50%",
    "=1+1",
    "[x](y)",
    "*a* | `b`",
    "$x^2$ #~{}",
    r"\input{nothing}",
    "a--b",
    "é &lt;",
]


def sheet(names):
    return FormattedTable(["Filter", "Missed (m²)"], [False, True], [[name, "-1.5 ± 0.2"] for name in names])


def test_markdown_renders_names_as_typed():
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(to_markdown(sheet(NAMES)))
    for name in NAMES:
        assert f"<td>{html.escape(name)}</td>" in page


def test_csv_disarms_formulas_and_keeps_numbers():
    frame = pd.DataFrame({"name": ["=1+1", "@x", "-a", 'a,"b"', "<b>"], "value": -0.1 / 3})
    rows = list(csv.reader(io.StringIO(to_csv(frame))))[1:]
    assert [row[0] for row in rows] == ["'=1+1", "'@x", "'-a", 'a,"b"', "<b>"]
    assert {float(row[1]) for row in rows} == {-0.1 / 3}


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex")
def test_latex_compiles_and_shows_names_as_typed(tmp_path):
    (tmp_path / "table.tex").write_text(to_tabular(sheet([*NAMES, "λ"])), encoding="utf-8")
    (tmp_path / "main.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "main"], cwd=tmp_path, check=True)
    text = subprocess.check_output(["pdftotext", "-layout", "main.pdf", "-"], cwd=tmp_path, encoding="utf-8")
    for shown in ("<b>", "b & 50%", "=1+1", "[x](y)", "input{nothing}", "a--b", "λ"):
        assert shown in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_table_of_very_many_floats_compiles(tmp_path):
    table = to_table(sheet(["a wide name " * 6] * 3000), "Long.", "tab:long")
    assert table.count(r"\begin{table*}") > 60
    (tmp_path / "main.tex").write_text(
        rf"\documentclass[twocolumn]{{article}}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "main"], cwd=tmp_path, check=True)
