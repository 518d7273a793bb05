"""Tables as CSV files."""

import csv
from typing import BinaryIO

import pandas as pd
import pyarrow
import pyarrow.csv

from cphd.disk.atomic import PathLike, atomic_path
from cphd.tables.escaping import escaped, escaped_table, holds_carriage_return


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        append_csv(table, file, header=True)


def append_csv(table: pd.DataFrame, file: BinaryIO, *, header: bool) -> None:
    """Each float with just the digits that bring it back exactly, and missing as empty.

    Arrow does this ten times as fast as pandas, which matters to a command that takes seconds in all.
    """
    quoted = False
    if "time" in table and table["time"].dtype.kind not in "iu":
        codes, distinct = pd.factorize(table["time"])
        text = distinct.astype(str)  # as pandas would: Arrow pads dates, and writes 1.7e+12 for epoch times
        table = table.assign(time=text.take(codes))
        quoted = any("," in time for time in text)
    text_columns = [name for name in table if name != "time" and table[name].dtype.kind not in "iufb"]
    for name in text_columns:  # groups and modes
        codes, distinct = pd.factorize(table[name])  # a missing cell has the code -1
        cells = escaped(pd.Series(distinct.astype(str))).array.take(codes, allow_fill=True)
        table = table.assign(**{name: cells})
        quoted = True
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    if header:
        file.write(escaped_table(table[:0]).to_csv(index=False, lineterminator="\n").encode())
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(table, preserve_index=False), file, options)


def write_rows(table: pd.DataFrame, path: PathLike) -> None:
    """Write atomically a user's own rows, whose cells may be anything and whose headings may repeat."""
    # The csv module may leave a lone carriage return unquoted.
    has_return = any(holds_carriage_return(cells) for _, cells in table.items())
    quoting = csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL
    with atomic_path(path) as temporary:
        escaped_table(table).to_csv(
            temporary, index=False, lineterminator="\n", errors="backslashreplace", quoting=quoting
        )
