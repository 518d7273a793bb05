"""A table as it is read: rounded text under headings. Every output format but CSV starts from this."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
import pandas as pd

from comparisons.study.records import rmse_name
from comparisons.tables.catalogue import Tables
from comparisons.tables.frames import HEADLINE
from comparisons.tables.headings import heading
from comparisons.tables.ranking import CRITERIA
from comparisons.tables.results import WorldResults
from comparisons.tables.standings import standings

MISSING = "n/a"
_COMPANIONS = ("_se", "_low", "_high")
_FILTERS = ("filter", "against", "best_filter")  # the columns that hold their labels


class Mark(StrEnum):
    BEST = "best"
    TIED = "tied"  # the paired test cannot tell it from the best


@dataclass(frozen=True)
class FormattedTable:
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    marks: dict[tuple[int, int], Mark] = field(default_factory=dict)  # by row and column
    untested: set[int] = field(default_factory=set)  # marked columns with too few samples for the test


def make_sheet(frame: pd.DataFrame, tables: Tables) -> FormattedTable:
    """A value shares its cell with its standard error or interval. A name stands for backend and model."""
    columns = [
        name
        for name in frame
        if name not in ("backend", "model") and not _is_companion(name, frame) and frame[name].notna().any()
    ]
    named = _with_names(frame, tables.worlds)
    marks, untested = _marks(frame, columns, tables.worlds)
    return FormattedTable(
        [heading(name, tables.manifest) for name in columns],
        [pd.api.types.is_numeric_dtype(frame[name]) for name in columns],
        [list(row) for row in zip(*(_cells(named, name) for name in columns), strict=True)],
        marks,
        untested,
    )


def summary_sheet(tables: Tables) -> FormattedTable:
    """The headline scores of the summary, with the CPU time last."""
    summary = tables.summary
    metrics = [name for name in HEADLINE if name != "cpu_seconds"]
    if tables.manifest.settings.recorded:
        metrics.append("log_likelihood")
    metrics += [name for name in ("ospa_tracks", "ospa_live") if name in summary]
    metrics.append("cpu_seconds")
    shown = ["world", "filter", "backend", *metrics, *(f"{name}_se" for name in metrics)]
    if summary["runs"].nunique() > 1:
        shown.append("runs")
    return make_sheet(summary.filter(shown), tables)


def _is_companion(name: str, frame: pd.DataFrame) -> bool:
    if f"{name}_se" in frame:  # a score in its own right, such as the RMSE of a state column "T_low"
        return False
    return any(name.endswith(suffix) and name.removesuffix(suffix) in frame for suffix in _COMPANIONS)


def _rows_of(world: WorldResults, frame: pd.DataFrame) -> np.ndarray:
    is_own = frame["world"] == world.entry.label if "world" in frame else np.ones(len(frame), bool)
    return np.flatnonzero(is_own)


def _with_names(frame: pd.DataFrame, worlds: list[WorldResults]) -> pd.DataFrame:
    """With the filters' names for readers, which may differ between worlds, in place of their labels."""
    named = frame.copy()
    for world in worlds:
        names = dict(zip(world.labels, world.names, strict=True))
        rows = frame.index[_rows_of(world, frame)]
        for column in frame.columns.intersection(_FILTERS):
            named.loc[rows, column] = frame.loc[rows, column].replace(names)
    return named


def _marks(
    frame: pd.DataFrame, columns: list[str], worlds: list[WorldResults]
) -> tuple[dict[tuple[int, int], Mark], set[int]]:
    """Within each world, if the table has one row for each of its filters; and the untested columns."""
    marks: dict[tuple[int, int], Mark] = {}
    untested: set[int] = set()
    if "backend" not in frame or "phase" in frame:
        return marks, untested
    for world in worlds:
        rows = _rows_of(world, frame).tolist()
        for column, name in enumerate(columns):
            sign = _sign_of(name)
            if not (sign and name in world.run_means and len(rows) == len(world.labels)):
                continue
            ranked = standings(world, name, sign)
            best = [index for index in ranked.order if ranked.score[index] == ranked.score[ranked.best]]
            if best == ranked.order:  # nothing stands out
                continue
            if ranked.is_tested:
                marks |= {(rows[index], column): Mark.TIED for index in ranked.tied}
            else:
                untested.add(column)
            marks |= {(rows[index], column): Mark.BEST for index in best}
    return marks, untested


def _sign_of(metric: str) -> int:
    """The factor that makes a lower score the better one; 0 if neither is."""
    if metric in CRITERIA:
        return CRITERIA[metric].sign
    return int(metric.startswith((rmse_name(""), "gospa_")) or metric.endswith("_seconds"))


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
