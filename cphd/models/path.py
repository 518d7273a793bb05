"""A platform's path, as users give it: rows, named columns, a DataFrame or a file."""

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import PlainValidator

from cphd.errors import InputError, TrackingWarning
from cphd.models.axes import AXES
from cphd.models.part import InvalidKeyError, require_names
from cphd.models.platform import POSE_COLUMNS
from cphd.numerics.arrays import Floats
from cphd.tables.names import Wanted, listing
from cphd.tables.table import read_table
from cphd.tables.times import read_times

Rows = tuple[tuple[float, ...], ...]
NamedColumns = dict[str, tuple[float, ...]]


def _parsed(path: Any) -> Rows | NamedColumns:
    """A file is read at once, so that the model holds its numbers, as checkpoints and studies need."""
    if isinstance(path, Mapping):
        require_names("", path, ("time", *POSE_COLUMNS))
    has_dates = isinstance(path, Mapping) and np.asarray(path.get("time", ())).dtype.kind not in "iuf"
    if has_dates or isinstance(path, str | PathLike | pd.DataFrame):
        path = _read(path)
    if not isinstance(path, Mapping):
        rows = _numbers(path, "must be rows of a time and a position, a table with named columns, or a file")
        _require_increasing(rows[:, 0])
        return tuple(map(tuple, rows.tolist()))
    if not {"time", "x", "y"} <= set(path):
        raise ValueError("needs the columns time, x and y")
    columns = _numbers(list(path.values()), "its columns must be lists of numbers, all of one length")
    named = dict(zip(path, columns, strict=True))
    _require_increasing(named["time"])
    return {name: tuple(values.tolist()) for name, values in named.items()}


def _numbers(value: Any, complaint: str) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(complaint) from None
    if array.ndim != 2 or not array.size:
        raise ValueError(complaint)
    if not np.isfinite(array).all():
        raise ValueError("must hold only finite numbers")
    return array


def _require_increasing(times: Floats) -> None:
    wrong = np.flatnonzero(np.diff(times) <= 0)
    if len(wrong):
        raise ValueError(
            f"its times must increase, but {times[wrong[0] + 1]:.15g} follows {times[wrong[0]]:.15g}"
        )


def _read(source: Any) -> dict[str, Floats]:
    def names_without_header(width: int) -> tuple[str, ...] | None:
        return ("time", *AXES)[:width] if width in (3, 4) else None

    try:
        table = read_table(source, Wanted(("time", *AXES[:2]), POSE_COLUMNS[2:]), names_without_header)
        columns = {"time": read_times(table, None).values}
    except InputError as error:
        if "--" not in str(error):
            raise
        cure = "But no option reaches a path: name its columns time, x and y, and write dates as 2024-03-14."
        raise InputError(f"{error} {cure}") from None
    if table.layout:  # its latitude and longitude, say, would pass for x and y
        raise ValueError(f"{table.reading} A path needs columns named x and y, in the state's unit of length")
    if not len(table.cells):
        raise ValueError(f"{table.source} has no rows")
    unused = [column for column in table.cells if column not in table.headings]
    if unused and "heading" not in table.headings:
        message = f"{table.source}: a path has no use for {listing(unused)}."
        warnings.warn(f"{message} If one is the heading, name it heading.", TrackingWarning, stacklevel=2)
    for name in POSE_COLUMNS:
        if name in table.headings:
            columns[name] = table.numbers(name)
            table.require(name, columns[name])
    order = np.argsort(columns["time"], kind="stable")
    return {name: values[order] for name, values in columns.items()}


def path_columns(path: Rows | NamedColumns, widths: tuple[int, ...]) -> dict[str, Floats]:
    """By name. Rows must have a position with one of these numbers of axes."""
    if isinstance(path, dict):
        return {name: np.array(values) for name, values in path.items()}
    if len(path[0]) - 1 not in widths:
        names = ", ".join(("time", *AXES[: widths[0]]))
        cause = f"has {len(path[0])} entries, but needs {widths[0] + 1}, for {names}"
        raise InvalidKeyError(("path.0", f"{cause}; for a heading, give a table with named columns"))
    return dict(zip(("time", *AXES), np.array(path).T, strict=False))


Path = Annotated[Rows | NamedColumns, PlainValidator(_parsed)]
