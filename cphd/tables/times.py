"""A table's time column: as numbers to compute with, and in its own form for output."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cphd.numerics.arrays import Floats
from cphd.tables.dates import check_date_order, looks_dated, read_dates
from cphd.tables.table import Table

_SECOND = pd.Timedelta(seconds=1)


@dataclass(frozen=True)
class Times:
    values: Floats  # (rows,); dates are seconds since 1970
    labels: np.ndarray  # (rows,), as given
    write: Callable[[Floats], np.ndarray]  # labels for times that have no row
    in_seconds: bool = False  # dates and durations, whatever unit the user had in mind


def number_labels(times: Floats) -> np.ndarray:
    """Times as people would write them: 3, not 3.0, and 0.3, not 0.30000000000000004."""
    largest = abs(times).max(initial=0)
    if (times == times.round()).all() and largest < 2**63:
        return times.astype(np.int64)
    decimals = 14 - int(np.floor(np.log10(largest)))
    return np.array([round(time, decimals) + 0.0 for time in times.tolist()])


def read_times(table: Table, date_order: str | None) -> Times:
    check_date_order(date_order)
    cells = table.cells["time"]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object).infer_objects()
        table = replace(table, cells=table.cells.assign(time=cells))
    if cells.dtype.kind in "Mm" and len(cells):
        return _typed_dates(table)
    distinct, codes = ([], np.empty(0, int)) if table.is_numeric("time") else table.text("time")
    if 2 * sum(map(looks_dated, distinct[:99])) > len(distinct[:99]):
        return _written_dates(table, date_order)
    values = table.numbers("time")
    table.require("time", values)
    if cells.dtype == np.float32:  # 0.1, not 0.10000000149
        values = cells.to_numpy().astype(str).astype(float)
    if cells.dtype.kind in "iu":
        labels = cells.to_numpy(np.int64) if abs(values).max(initial=0) < 2**63 else values
    elif distinct and all(re.fullmatch(r"[+-]?\d+", cell) for cell in distinct) and abs(values).max() < 2**63:
        labels = np.array([int(cell) for cell in distinct])[codes]
    else:
        labels = values
    return Times(values, labels, number_labels)


def _typed_dates(table: Table) -> Times:
    instants = pd.Index(table.cells["time"].tolist() if _is_arrow(table) else table.cells["time"])
    zone = getattr(instants, "tz", None)
    zero = pd.Timedelta(0, "s") if instants.dtype.kind == "m" else pd.Timestamp(0, unit="s", tz=zone)
    values = ((instants - zero) / _SECOND).to_numpy(float)
    table.require("time", values)

    def write(seconds: Floats) -> np.ndarray:
        return (zero + pd.to_timedelta(np.rint(seconds * 1e6).astype(np.int64), unit="us")).to_numpy()

    return Times(values, instants.to_numpy(), write, in_seconds=True)


def _is_arrow(table: Table) -> bool:
    return isinstance(table.cells["time"].dtype, pd.ArrowDtype)


def _written_dates(table: Table, date_order: str | None) -> Times:
    text = table.cells["time"].astype("string").fillna("").str.strip()
    if "date" in table.headings and text.str.match(r"\d\d?:").any():  # the day has a column of its own
        days = table.cells["date"].astype("string").fillna("").str.strip().str.removesuffix(" 00:00:00")
        text = (days + " " + text).where(text != "", "")
    table = replace(table, cells=table.cells.assign(time=text))
    values, form = read_dates(table, date_order)
    return Times(
        values, text.to_numpy(object), lambda seconds: np.array(form.write(seconds), object), in_seconds=True
    )
