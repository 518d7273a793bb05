"""A table as it is read: rounded text under headings. Every output format but CSV starts from this."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from comparisons.study.records import Manifest
from comparisons.tables.frames import HEADLINE
from comparisons.tables.headings import heading

MISSING = "n/a"
_COMPANIONS = ("_se", "_low", "_high")


@dataclass(frozen=True)
class FormattedTable:
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]


def make_sheet(frame: pd.DataFrame, manifest: Manifest) -> FormattedTable:
    """A value shares its cell with its standard error or interval. The label stands for backend and model."""
    names = [
        name
        for name in frame
        if name not in ("backend", "model") and not name.endswith(_COMPANIONS) and frame[name].notna().any()
    ]
    return FormattedTable(
        [heading(name, manifest) for name in names],
        [pd.api.types.is_numeric_dtype(frame[name]) for name in names],
        [list(row) for row in zip(*(_cells(frame, name) for name in names), strict=True)],
    )


def summary_sheet(summary: pd.DataFrame, manifest: Manifest) -> FormattedTable:
    """The headline scores of the summary, with the CPU time last."""
    metrics = [name for name in HEADLINE if name != "cpu_seconds"]
    if manifest.settings.recorded:
        metrics.append("log_likelihood")
    metrics += [name for name in ("ospa_tracks", "ospa_live") if name in summary]
    metrics.append("cpu_seconds")
    shown = ["world", "filter", *metrics, *(f"{name}_se" for name in metrics)]
    if summary["runs"].nunique() > 1:
        shown.append("runs")
    return make_sheet(summary.filter(shown), manifest)


def _cells(frame: pd.DataFrame, name: str) -> list[str]:
    """A column as text, each number with its standard error or interval."""
    if not pd.api.types.is_float_dtype(frame[name]):
        return [MISSING if pd.isna(value) else str(value) for value in frame[name]]
    values = frame[name].to_numpy()
    absent = pd.Series(np.nan, frame.index)
    se, low, high = (frame.get(name + suffix, absent).to_numpy() for suffix in _COMPANIONS)
    decimals = _decimals(values, np.fmax(se, (high - low) / 4))

    def number(value: float) -> str:
        return f"{value:z.{decimals}f}"

    def cell(row: int) -> str:
        if np.isnan(values[row]):
            return MISSING
        if not np.isnan(se[row]):
            return f"{number(values[row])} ± {number(se[row])}"
        if not np.isnan(low[row]):
            return f"{number(values[row])} [{number(low[row])}, {number(high[row])}]"
        return number(values[row])

    return [cell(row) for row in range(len(values))]


def _decimals(values: np.ndarray, errors: np.ndarray) -> int:
    """Enough for a typical error to show as 2 to 19 in the last places; without errors, three figures."""
    sizes = np.abs(values[np.abs(values) > 0])
    errors = errors[errors > 0]
    if not len(sizes):
        return 0
    typical = math.floor(math.log10(np.median(sizes)))
    if not len(errors):
        return max(0, 2 - typical)
    for_errors = -math.floor(math.log10(np.quantile(errors, 0.25) / 2))
    for_six_figures = 5 - typical
    return max(0, min(for_errors, for_six_figures))
