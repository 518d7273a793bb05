"""Which rows of a table are detections, and which belong together."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cphd.errors import InputError, TrackingWarning
from cphd.files.table import Table
from cphd.files.times import Times
from cphd.limits import MAX_GROUPS
from cphd.models.blueprint import Blueprint
from cphd.numerics.arrays import Floats


def coordinates(
    table: Table,
    times: Times,
    model: Blueprint,
    minimum: Mapping[str, float] | None,
    *,
    one_scan: bool = False,
) -> Floats:
    """A row for each of the table's: NaN for one that is left out, or that only marks an empty scan."""
    names = model.detection_columns
    points = np.column_stack([table.numbers(name) for name in names])
    blank = np.isnan(points)
    lacking, marker = blank.any(axis=1), blank.all(axis=1)
    if lacking.any():
        marker = marker & ~np.isin(times.values, times.values[~marker])
        # With one coordinate, a marker looks just like a slip, so it counts only where it is needed.
        marker &= one_scan or not model.time.regular or (len(names) > 1 and not marker.all())
    for name, values in zip(names, points.T, strict=True):
        table.require(name, values, excused=marker | one_scan | (not lacking.all()))
    if count := int((skipped := lacking & ~marker).sum()):
        first = int(skipped.argmax())
        warnings.warn(
            f"{table.place(first)}: {names[blank[first].argmax()]} is missing. Left out {count:,} "
            f"row{'s' * (count > 1)} with missing coordinates.",
            TrackingWarning,
            stacklevel=2,
        )
    points[lacking] = np.nan
    if not isinstance(minimum, Mapping | None):
        raise InputError('minimum: map columns to their least values, as in {"confidence": 0.5}.')
    for name, least in (minimum or {}).items():
        if not isinstance(least, numbers.Real) or math.isnan(least):
            raise InputError(f"minimum: the least {name} must be a number, not {least!r}.")
        values = table.numbers(table.column(name, "for a minimum"))
        points[~(values >= least)] = np.nan
        if len(points) and np.isnan(points).all() and not (one_scan or lacking.all()):
            most = f" Its largest is {np.nanmax(values):g}." if np.isfinite(values).any() else ""
            raise InputError(f"{table.source}: no row is left with {name} of at least {least:g}.{most}")
    return points


def split_by(table: Table, group: Sequence[str]) -> tuple[list[str], dict[tuple, Table]]:
    columns = [table.column(name, "to group by") for name in ([group] if isinstance(group, str) else group)]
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
    codes, keys = pd.MultiIndex.from_frame(table.cells[columns]).factorize()
    if len(keys) > MAX_GROUPS:
        raise InputError(
            f"{table.source}: {len(keys):,} groups are past the limit of {MAX_GROUPS:,}; is that the right "
            "column?"
        )
    order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))
    parts = (table.rows(rows) for rows in np.split(order, ends[:-1]))
    return columns, dict(zip(keys.tolist(), parts, strict=True))
