"""The cells of a source, before any meaning is given to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from cphd.errors import InputError
from cphd.limits import MAX_DETECTIONS, require_memory
from cphd.tables.numbers import is_number

_BYTES_A_ROW = 300  # the least that reading and tracking take


@dataclass(frozen=True)
class Sheet:
    source: str  # what messages call it
    header: list[str] | None
    body: pd.DataFrame  # columns 0, 1, ...; its index holds the row numbers that messages give
    semicolons: bool = False  # between fields, as where the decimal mark is a comma
    verbatim: Callable[[], pd.DataFrame] | None = None  # a text's body with its cells as they are written


def check_length(source: str, rows: int) -> None:
    if rows > MAX_DETECTIONS:
        raise InputError(
            f"{source} has {rows:,} rows, past the limit of {MAX_DETECTIONS:,}. Split it by time."
        )
    require_memory(rows * _BYTES_A_ROW, f"{source}: its {rows:,} rows", "split it by time.")


def check_title(source: str, above: Sequence[Sequence[str]], header: Sequence[str]) -> None:
    """Rows above the header are passed over, so they must not be data, as after sorting a whole sheet."""
    for number, row in enumerate(above, 1):
        if len(row) == len(header) > 1 and sum(map(is_number, row)) >= max(2, len(header) - 1):
            raise InputError(
                f"{source}, row {number}: there are data above the header, which is row {len(above) + 1}. "
                "Move the header to the top."
            )
