"""Draw and save every figure. Importing this module loads seaborn."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib

from comparisons.report.curves import curves
from comparisons.report.moments import moments
from comparisons.report.scene import scenes
from comparisons.report.style import RC, Picture, Style
from comparisons.report.trade_offs import accuracy_against_cost, spread, sweeps
from comparisons.tables.catalogue import Tables
from cphd.disk.atomic import atomic_path

DPI = 150


def draw(tables: Tables, budget_ms: float | None) -> Iterator[Picture]:
    """Every picture of a study, in the page's order."""
    style = Style(tables.manifest)
    yield accuracy_against_cost(tables.worlds, style, budget_ms)
    yield from spread(tables.worlds, style)
    yield from moments(tables.worlds[0], style)
    yield from sweeps(tables.worlds, style)
    yield from scenes(tables.worlds[0], style)
    yield from curves(tables.worlds, style)


def save_figures(tables: Tables, budget_ms: float | None, folder: Path) -> list[Picture]:
    """Each as NAME.png and NAME.pdf."""
    with matplotlib.rc_context(RC), warnings.catch_warnings():
        # A letter that the font lacks shows as a box; the page's tables have the name in full.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        pictures = list(draw(tables, budget_ms))
        for picture in pictures:
            with atomic_path(folder / f"{picture.name}.png") as temporary:
                picture.figure.savefig(temporary, dpi=DPI)
            picture.figure.set_layout_engine(None)  # laying out takes as long as drawing; once is enough
            with atomic_path(folder / f"{picture.name}.pdf") as temporary:
                picture.figure.savefig(temporary, dpi=DPI, metadata={"CreationDate": None})
    return pictures
