"""A table's time column: as numbers to compute with, and in its own form for output."""

import logging
import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.numerics.arrays import Floats
from cphd.tables.compact_dates import (
    DATE_ALONE,
    digits_of,
    seconds_of_day,
    shows_dates,
    warn_if_they_could_be_numbers,
    warn_of_missing_date,
    warn_of_unused_dates,
)
from cphd.tables.dates import DATE_ORDERS, check_date_order, looks_dated, read_dates
from cphd.tables.table import Table, TimeForm

_SECOND = pd.Timedelta(seconds=1)


@dataclass(frozen=True)
class Times:
    values: Floats  # (rows,); dates are seconds since 1970
    labels: np.ndarray  # (rows,), as given
    write: Callable[[Floats], np.ndarray]  # labels for times that have no row
    in_seconds: bool = False  # dates and durations, whatever unit the user had in mind
    form: TimeForm = field(default_factory=TimeForm)  # as far as these rows show it
    may_be_dates: bool = False  # numbers that further rows could show to be dates or times of day

    def rows(self, rows: np.ndarray | slice) -> "Times":
        return replace(self, values=self.values[rows], labels=self.labels[rows])


def number_labels(times: Floats) -> np.ndarray:
    """Times as people would write them: 3, not 3.0, and 0.3, not 0.30000000000000004."""
    largest = abs(times).max(initial=0)
    if (times == times.round()).all() and largest < 2**63:
        return times.astype(np.int64)
    decimals = 14 - int(np.floor(np.log10(largest)))
    return np.array([round(time, decimals) + 0.0 for time in times.tolist()])


def read_times(table: Table, date_order: str | None) -> Times:
    check_date_order(date_order)
    date_order = date_order or table.time_form.date_order
    cells = table.cells["time"]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object).infer_objects()
        table = replace(table, cells=table.cells.assign(time=cells))
    if cells.dtype.kind == "m" and len(cells) and "date" in table.headings:
        return _written_dates(_with_times(table, _clock_text(_typed_dates(table).values)), date_order)
    if cells.dtype.kind in "Mm" and len(cells):
        return _typed_dates(table)
    distinct, codes = ([], np.empty(0, int)) if table.is_numeric("time") else table.text("time")
    if 2 * sum(map(looks_dated, distinct[:99])) > len(distinct[:99]):
        return _written_dates(table, date_order)
    values = table.numbers("time")
    table.require("time", values)
    digits = digits_of(table, values)
    if digits is not None and (table.time_form.digits is not None or shows_dates(table, values, digits)):
        times = _written_dates(_with_times(table, _as_dates(table, values, digits)), date_order)
        written = "yyyymmdd" if digits == DATE_ALONE else f"times of day, as {'hhmmss'[:digits]}"
        logging.getLogger("cphd.files").info(
            f"{table.source}: '{table.headings['time']}' is read as {written}."
        )
        if table.time_form.digits is None:
            warn_if_they_could_be_numbers(table, values)
        return replace(times, form=times.form._replace(digits=digits))
    warn_of_unused_dates(table, values)
    warn_of_missing_date(table)
    if cells.dtype == np.float32:  # 0.1, not 0.10000000149
        values = cells.to_numpy().astype(str).astype(float)
    if cells.dtype.kind in "iu":
        labels = cells.to_numpy(np.int64) if abs(values).max(initial=0) < 2**63 else values
    elif distinct and all(re.fullmatch(r"[+-]?\d+", cell) for cell in distinct) and abs(values).max() < 2**63:
        labels = np.array([int(cell) for cell in distinct])[codes]
    else:
        labels = values
    return Times(values, labels, number_labels, may_be_dates=digits is not None)


def time_between(earlier: Any, later: Any, share: float) -> Any:
    """The label of the time this share of the way between two others; or the nearer, if unreadable."""
    if not isinstance(earlier, str):
        return earlier + share * (later - earlier)
    table = Table("", pd.DataFrame({"time": [earlier, later]}), {"time": "time"}, ["time"], semicolons=False)
    readings = []
    for date_order in DATE_ORDERS:
        with suppress(InputError):
            readings.append(read_times(table, date_order))
    if not readings:
        return earlier if share < 0.5 else later
    times = min(readings, key=lambda each: np.ptp(each.values))  # where day and month could be swapped
    return str(times.write(times.values[:1] + share * np.diff(times.values))[0])


def shared_time_form(parts: Iterable[Table], date_order: str | None) -> TimeForm:
    """What any of a table's groups shows about the times of all."""
    form = TimeForm()
    for part in parts:
        had_digits = form.digits is not None
        with warnings.catch_warnings(action="ignore"), suppress(InputError):  # reading the part repeats them
            form = form.completed_by(read_times(part, date_order).form)
        if form.digits is not None and not had_digits:  # all but this one, as the digits are then given
            warn_if_they_could_be_numbers(part, part.numbers("time"))
    return form


def _with_times(table: Table, text: Any) -> Table:
    return replace(table, cells=table.cells.assign(time=text))


def _as_dates(table: Table, values: Floats, digits: int) -> list[str]:
    """Numbers such as 20050823 as dates, or such as 600 as times of day."""
    if digits == DATE_ALONE:
        return [f"{date // 10_000:04}-{date // 100 % 100:02}-{date % 100:02}" for date in values.astype(int)]
    seconds = seconds_of_day(values, digits)
    if np.isnan(seconds).any():
        table.refuse("time", np.isnan(seconds), f"which is no time of day as {'hhmmss'[:digits]}. Mend it.")
    return _clock_text(seconds)


def _clock_text(seconds: Floats) -> list[str]:
    """Seconds since midnight as hh:mm:ss, with any fraction."""
    return [
        f"{each // 3600:02.0f}:{each // 60 % 60:02.0f}:{each % 60:09.6f}".rstrip("0").rstrip(".")
        for each in seconds.round(6).tolist()
    ]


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
    values, form = read_dates(_with_times(table, text), date_order)

    def write(seconds: Floats) -> np.ndarray:
        return np.array(form.write(seconds), object)

    return Times(values, text.to_numpy(object), write, in_seconds=True, form=TimeForm(form.order))
