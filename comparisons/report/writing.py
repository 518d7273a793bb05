"""Write a study's tables, figures and page into a folder."""

import base64
import json
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from comparisons.tables import formats
from comparisons.tables.catalogue import KINDS, Tables
from comparisons.tables.sheets import FormattedTable, make_sheet, summary_sheet
from cphd.disk.atomic import atomic_path
from cphd.disk.encoding import printable

PAGE = "report.html"
_TOP_TABLES = ("summary", "per_scan", "per_run")
_SHOWN_TABLES = ("summary", *KINDS, "failures")
_LEADING = ("particles", "reliability", "tracks", "floor")  # shown before the figures
_FORMATS = ("csv", "md", "tex")


def table_paths(folder: Path) -> list[Path]:
    """The files of a report that could be mistaken for an input."""
    top = [folder / f"{name}.csv" for name in _TOP_TABLES]
    return top + [folder / "tables" / f"{name}.{suffix}" for name in _SHOWN_TABLES for suffix in _FORMATS]


def write_report(tables: Tables, folder: Path, budget_ms: float | None) -> Path:
    """Write every table and figure, and return the path of the page that shows them."""
    from comparisons.report.figures import save_figures

    for name, frame in zip(_TOP_TABLES, (tables.summary, tables.per_scan(), tables.per_run()), strict=True):
        _write(folder / f"{name}.csv", formats.to_csv(frame))
    frames = {name: tables.table(name) for name in KINDS} | {"failures": tables.failures}
    sheets = {"summary": summary_sheet(tables.summary, tables.manifest)}
    sheets |= {name: make_sheet(frame, tables.manifest) for name, frame in frames.items() if len(frame)}
    for name, frame in ({"summary": tables.summary} | frames).items():
        _write_table(folder / "tables" / name, frame, sheets.get(name))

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
        sheets=sheets,
        kinds=KINDS,
        leading=_LEADING,
        pictures=pictures,
        images=images,
    )
    _write(folder / PAGE, page)
    return folder / PAGE


def _write_table(stem: Path, frame: pd.DataFrame, sheet: FormattedTable | None) -> None:
    """In every format; or with no sheet, remove any that an earlier report left."""
    if sheet is None:  # such as the failures of an earlier attempt
        for suffix in _FORMATS:
            stem.with_suffix(f".{suffix}").unlink(missing_ok=True)
        return
    texts = formats.to_csv(frame), formats.to_markdown(sheet), formats.to_latex(sheet)
    for suffix, text in zip(_FORMATS, texts, strict=True):
        _write(stem.with_suffix(f".{suffix}"), text)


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
