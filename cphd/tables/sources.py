"""Open a file of any supported kind, a DataFrame or an array as a sheet of cells."""

import gzip
import io
import os
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cphd.disk.encoding import decode
from cphd.errors import InputError
from cphd.tables.names import HEADER_ROWS, Wanted, listing
from cphd.tables.sheet import Sheet, check_length, check_title
from cphd.tables.text import text_sheet

# The first bytes of each kind of file.
GZIP = b"\x1f\x8b"
WORKBOOK = b"PK\x03\x04"
PARQUET = b"PAR1"


def is_table(source: Any) -> bool:
    """Whether this is one table, rather than an array for each scan."""
    if isinstance(source, np.ndarray):
        return source.ndim == 2 or source.dtype.names is not None
    return isinstance(source, str | os.PathLike | pd.DataFrame | Mapping) or hasattr(source, "to_pandas")


def open_sheet(source: Any, wanted: Wanted) -> Sheet:
    """A file's kind is told by its content, whatever its suffix."""
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, Sheet) else _memory_sheet(source)
    name = os.fspath(source)
    try:
        raw = Path(name).expanduser().read_bytes()
        if raw.startswith(GZIP):
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{name}: cannot read the file: {cause}. Check its name and that it is whole."
        ) from None
    if raw.startswith(WORKBOOK):
        return _workbook_sheet(raw, name, wanted)
    if raw.startswith(PARQUET):
        return _parquet_sheet(raw, name)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected workbook. Save it as plain xlsx or CSV.")
    text = decode(raw, wanted.own.values())
    del raw  # a long file is held in as few forms as can be
    return text_sheet(text, name, wanted)


def _memory_sheet(source: Any) -> Sheet:
    if isinstance(source, np.ndarray) and source.dtype.names is None:
        check_length("the array", len(source))
        return Sheet("the array", None, pd.DataFrame(source))
    try:
        frame = _frame_of(source)
    except ValueError as error:
        raise InputError(f"The table must map column names to columns of one length: {error}") from None
    return _frame_sheet(frame, "the DataFrame", first_row=0)


def _frame_of(source: Any) -> pd.DataFrame:
    """Whole numbers stay exact where some are missing. pandas alone would round them through floats."""
    if isinstance(source, Mapping):
        return pd.DataFrame({name: _exact(cells) for name, cells in source.items()})
    if not hasattr(source, "to_pandas"):
        return pd.DataFrame(source)
    if not hasattr(source, "__arrow_c_stream__"):
        return source.to_pandas()
    import pyarrow

    table = source if isinstance(source, pyarrow.Table) else pyarrow.table(source)
    # An index cannot be told to keep its integers, so one that has blanks stays a column.
    index = [
        name
        for name in (table.schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(name, str)
    ]
    has_blank_index = any(table[name].null_count for name in index)
    frame = table.to_pandas(integer_object_nulls=True, ignore_metadata=has_blank_index)
    for position in np.flatnonzero(frame.dtypes == np.dtype(object)).tolist():
        cells = frame.iloc[:, position]
        if any(isinstance(cell, np.ndarray) for cell in cells.dropna().iloc[:1]):  # printing would shorten it
            cells = cells.map(np.ndarray.tolist, na_action="ignore")
        frame.isetitem(position, _exact(cells.to_numpy()))
    return frame


def _exact(cells: Any) -> Any:
    """A column of whole numbers and None as nullable integers; any other as it is."""
    if not (isinstance(cells, list | tuple | np.ndarray) and pd.api.types.infer_dtype(cells) == "integer"):
        return cells
    if getattr(cells, "dtype", object) != np.dtype(object) or not pd.isna(list(cells)).any():
        return cells
    is_huge = any(cell >= 2**63 for cell in cells if not pd.isna(cell))
    return pd.array(list(cells), dtype="UInt64" if is_huge else "Int64")


def _frame_sheet(frame: pd.DataFrame, source: str, first_row: int) -> Sheet:
    check_length(source, len(frame))
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    header = [str(name).strip() for name in frame.columns]
    body = frame.set_axis(range(len(header)), axis=1)
    return Sheet(source, header, body.set_axis(pd.RangeIndex(first_row, first_row + len(body))))


def _parquet_sheet(raw: bytes, source: str) -> Sheet:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
        check_length(source, file.metadata.num_rows)
        return _frame_sheet(_frame_of(file.read()), source, first_row=1)
    except (OSError, pyarrow.ArrowException) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Write it again.") from None


def _workbook_sheet(raw: bytes, source: str, wanted: Wanted) -> Sheet:
    """The one worksheet whose header fits best."""
    pages = _worksheets(raw, source)
    if not pages:
        raise InputError(
            f"{source} is empty. It needs a header, such as time, x, y, and a row for each point."
        )
    tops = {
        title: [["" if cell is None else str(cell).strip() for cell in row] for row in rows[:HEADER_ROWS]]
        for title, rows in pages.items()
    }
    places = {title: wanted.header_row(top) or 0 for title, top in tops.items()}
    scores = {title: wanted.score(tops[title][at]) for title, at in places.items()}
    title, *rivals = (title for title, score in scores.items() if score == max(scores.values()))
    at = places[title]
    header = tops[title][places[title]]
    source = f"{source}, sheet '{title}'" if len(pages) > 1 else source
    if rivals:
        wanted.match(header, source)
        raise InputError(
            f"{source}: {listing(rivals)} has these columns too. Save one sheet as its own file."
        )
    check_title(source, tops[title][:at], header)
    check_length(source, len(pages[title]) - at - 1)
    rows = [(*row, *[None] * len(header))[: len(header)] for row in pages[title][at + 1 :]]
    numbers = pd.RangeIndex(at + 2, at + 2 + len(rows))
    return Sheet(source, header, pd.DataFrame(rows, numbers, range(len(header)), dtype=object))


def _worksheets(raw: bytes, source: str) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles and extensions
            pages = {}
            for page in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # some writers state too small a size, which would cut the table
                pages[page.title] = list(page.iter_rows(values_only=True))
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    return {title: rows for title, rows in pages.items() if any(rows)}
