"""Which rows of a table are detections, and which belong together."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cphd.errors import InputError, LeftOutWarning
from cphd.files.fixes import without_no_fixes
from cphd.files.sensor_scans import from_table_columns
from cphd.limits import MAX_GROUPS
from cphd.models.compiled import CompiledModel
from cphd.models.part import suggestion
from cphd.numerics.arrays import Floats, Ints
from cphd.tables.numbers import CellError
from cphd.tables.table import Table
from cphd.tables.times import Times, shared_time_form


def _sensors(table: Table, names: tuple[str, ...]) -> Ints:
    """The index of each row's sensor."""
    if "sensor" not in table.headings:
        return np.zeros(len(table.cells), np.int64)

    def number(name: str) -> int:
        for form in (name, name.removesuffix(".0")):
            if form in names:
                return names.index(form)
        raise CellError(f"which is not under [sensors]; {suggestion(name, names)}")

    numbers, codes = table.convert("sensor", number)
    return np.array(numbers, np.int64)[codes]


def coordinates(
    table: Table,
    times: Times,
    compiled: CompiledModel,
    minimum: Mapping[str, float] | None,
    *,
    is_part: bool = False,
) -> tuple[Floats, Ints]:
    """Each row's point and sensor. The point is NaN if it is left out, or only marks an empty scan.

    A table that `is_part` of a longer one may well have no detection at all.
    """
    sensors = _sensors(table, compiled.sensor_names)
    points = np.full((len(table.cells), compiled.detection_width), np.nan)
    may_be_empty = is_part or bool(compiled.sensor_names)
    markers_needed = may_be_empty or not compiled.clock.regular
    for sensor in compiled.sensors:
        rows = np.flatnonzero(sensors == sensor.index)
        own = table.rows(rows) if len(compiled.sensors) > 1 else table
        values = _own_coordinates(own, times.values[rows], sensor.table_columns, markers_needed, may_be_empty)
        if sensor.projection:
            values = without_no_fixes(own, values, sensor.projection)
        whole = ~np.isnan(values).any(axis=1)
        points[rows[whole]] = from_table_columns(compiled, sensor, values[whole])
    blank = np.isnan(points).all()
    if not isinstance(minimum, Mapping | None):
        raise InputError('minimum: map columns to their least values, as in {"confidence": 0.5}.')
    for name, least in (minimum or {}).items():
        if not isinstance(least, numbers.Real) or math.isnan(least):
            raise InputError(f"minimum: the least {name} must be a number, not {least!r}.")
        values = table.numbers(table.column(name, "for a minimum"))
        points[~(values >= least)] = np.nan
        if len(points) and np.isnan(points).all() and table.whole is None and not (is_part or blank):
            most = f" Its largest is {np.nanmax(values):g}." if np.isfinite(values).any() else ""
            raise InputError(f"{table.source}: no row is left with {name} of at least {least:g}.{most}")
    return points, sensors


def _own_coordinates(
    table: Table, times: Floats, names: tuple[str, ...], markers_needed: bool, may_be_empty: bool
) -> Floats:
    points = np.column_stack([table.numbers(name) for name in names])
    blank = np.isnan(points)
    lacking = blank.any(axis=1)
    marker = np.asarray(blank.all(axis=1))
    if lacking.any():
        marker &= ~np.isin(times, times[~marker])
        # With one coordinate, a marker looks just like a slip, so it counts only where it is needed.
        marker &= markers_needed or (len(names) > 1 and not marker.all())
    for name, values in zip(names, points.T, strict=True):
        table.require(name, values, excused=marker | may_be_empty | (not lacking.all()))
    skipped = lacking & ~marker
    count = int(skipped.sum())
    if count:
        rows = "rows" if count > 1 else "row"
        first = int(skipped.argmax())
        message = (
            f"{table.place(first)}: {names[blank[first].argmax()]} is missing. Left out {count:,} {rows} "
            "with missing coordinates."
        )
        warnings.warn(LeftOutWarning(message, count), stacklevel=2)
    return points


def split_by(
    table: Table, group: Sequence[str], date_order: str | None
) -> tuple[list[str], dict[tuple, Table]]:
    """The group's columns, and the rows of each combination of their values, in order of appearance."""
    group = [group] if isinstance(group, str) else group
    columns = [table.column(name, "to group by") for name in group]
    if "date" in columns and "date" in table.headings:  # so it is no part of the time
        table = table.with_ordinary("date")
        columns = [table.column(name, "to group by") for name in group]
    if not columns or len(set(columns)) < len(columns) or not len(table.cells):
        raise InputError(f"{table.source}: name each column to group by once, in a table that has rows.")
    for column in columns:
        if column in table.headings:
            raise InputError(
                f"{table.source}: '{table.headings[column]}' is {column}, so it cannot be the group."
            )
        distinct, codes = table.text(column)
        if "" in distinct:
            table.refuse(column, np.array(distinct)[codes] == "", "so its group is unknown. Fill it in.")
    codes, keys = pd.MultiIndex.from_arrays(list(map(table.as_written, columns))).factorize()
    if len(keys) > MAX_GROUPS:
        raise InputError(
            f"{table.source}: {len(keys):,} groups are past the limit of {MAX_GROUPS:,}; is that the right "
            "column?"
        )
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    parts = [table.rows(rows) for rows in np.split(order, ends[:-1])]
    time_form = table.time_form.completed_by(shared_time_form(parts, date_order))
    parts = [replace(part, time_form=time_form) for part in parts]
    return columns, dict(zip(keys.tolist(), parts, strict=True))
