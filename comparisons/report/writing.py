"""Write a study's tables, figures and page into a folder."""

import base64
import json
import re
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from comparisons.tables import formats, latex
from comparisons.tables.captions import caption, marks_explained
from comparisons.tables.catalogue import KINDS, Tables
from comparisons.tables.sheets import FormattedTable, make_sheet, summary_sheet
from cphd.disk.atomic import atomic_path
from cphd.disk.encoding import printable

PAGE = "report.html"
_TOP_TABLES = ("summary", "per_scan", "per_run")
_SHOWN_TABLES = ("summary", *KINDS, "failures")
_LEADING = ("particles", "reliability", "state_errors", "tracks", "floor")  # shown before the figures
_ENDINGS = (".csv", ".md", ".tex", "-table.tex")  # of a table's files
_OF_SUMMARY = (
    "Accuracy and cost of each filter, averaged over scans. The Hellinger distance is from the predicted or "
    "updated distribution of the number of targets to the true number, and the count error is the most "
    "probable number minus the true one."
)
_OF_SUMMARY_WITHOUT_TRUTH = "The log-likelihood that each filter gives the detections, and its cost."


def table_paths(folder: Path) -> list[Path]:
    """The files of a report that could be mistaken for an input."""
    top = [folder / f"{name}.csv" for name in _TOP_TABLES]
    return top + [folder / "tables" / f"{name}{ending}" for name in _SHOWN_TABLES for ending in _ENDINGS]


def write_report(tables: Tables, folder: Path, budget_ms: float | None) -> Path:
    """Write every table and figure, and return the path of the page that shows them."""
    from comparisons.report.figures import save_figures

    for name, frame in zip(_TOP_TABLES, (tables.summary, tables.per_scan(), tables.per_run()), strict=True):
        _write(folder / f"{name}.csv", formats.to_csv(frame))
    frames = {name: tables.table(name) for name in KINDS} | {"failures": tables.failures}
    sheets = {"summary": summary_sheet(tables)}
    sheets |= {name: make_sheet(frame, tables) for name, frame in frames.items() if len(frame)}
    for name, frame in ({"summary": tables.summary} | frames).items():
        _write_table(folder / "tables", name, frame, sheets.get(name), tables)

    pictures = save_figures(tables, budget_ms, folder / "figures")
    images = {}  # as text, so that the page needs no other file
    for picture in pictures:
        png = (folder / "figures" / f"{picture.name}.png").read_bytes()
        images[picture.name] = base64.b64encode(png).decode()
    page = _template().render(
        manifest=tables.manifest,
        settings=tables.manifest.settings,
        settings_text=json.dumps(
            tables.manifest.settings.model_dump(mode="json"), ensure_ascii=False, indent=1
        ),
        runs_done=tables.runs_done,
        recommendations=tables.recommendation(budget_ms).to_dict("records"),
        warnings=tables.warnings,
        tables={name: formats.to_html(sheet, f"table-{name}") for name, sheet in sheets.items()},
        marks=marks_explained(sheets["summary"], tables.manifest) if sheets["summary"].marks else "",
        kinds=KINDS,
        leading=_LEADING,
        pictures=pictures,
        images=images,
    )
    _write(folder / PAGE, page)
    return folder / PAGE


def _write_table(
    folder: Path, name: str, frame: pd.DataFrame, sheet: FormattedTable | None, tables: Tables
) -> None:
    """In every format; or with no sheet, remove any that an earlier report left."""
    paths = [folder / f"{name}{ending}" for ending in _ENDINGS]
    if sheet is None:  # such as the failures of an earlier attempt
        for path in paths:
            path.unlink(missing_ok=True)
        return
    settings = tables.manifest.settings
    label = "tab:" + re.sub(r"[^A-Za-z0-9]+", "-", f"{settings.name}-{name}")
    words = caption(_explanation(name, settings.has_truth), sheet, tables.manifest, tables.runs_done)
    texts = (
        formats.to_csv(frame),
        formats.to_markdown(sheet),
        latex.to_tabular(sheet),
        latex.to_table(sheet, words, label),
    )
    for path, text in zip(paths, texts, strict=True):
        _write(path, text)


def _explanation(name: str, has_truth: bool) -> str:
    if name in KINDS:
        return f"{KINDS[name].title}. {KINDS[name].caption}"
    if name == "failures":
        return "The runs in which a filter failed."
    return _OF_SUMMARY if has_truth else _OF_SUMMARY_WITHOUT_TRUTH


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(printable(text), encoding="utf-8")


def _template() -> Any:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("comparisons.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")
