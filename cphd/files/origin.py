"""The user's own rows, kept so that tracks can be joined back to them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from cphd.numerics.arrays import Ints
from cphd.tables.table import Table


class Origin(NamedTuple):
    body: pd.DataFrame | Callable[[], pd.DataFrame]  # a text is parsed again only if its rows are asked for
    header: list[str] | None  # None for a DataFrame, which stays exactly as it is
    detections: pd.Series  # by row number: each one's number among the run's detections, or -1

    def rows(self) -> tuple[pd.DataFrame, Ints]:
        """The table as it was given, and each row's detection or -1."""
        body = self.body
        rows = self.detections.index
        if not isinstance(body, pd.DataFrame):
            body = body()
            body = body if body.index.equals(rows) else body.loc[rows]
        if self.header is None:
            return body, self.detections.reindex(range(len(body)), fill_value=-1).to_numpy()
        numbers = self.detections.reindex(body.index, fill_value=-1).to_numpy()
        return body.set_axis(self.header, axis=1).reset_index(drop=True), numbers


def origin_of(source: Any, table: Table, numbers: Ints) -> Origin:
    detections = pd.Series(numbers, table.cells.index)
    sheet = table.sheet
    if isinstance(source, pd.DataFrame):
        return Origin(source.copy(deep=len(table.cells) == len(source)), None, detections)
    assert sheet is not None
    width = sheet.body.shape[1]
    header = table.header if len(table.header) == width else [str(k + 1) for k in range(width)]
    return Origin(sheet.verbatim or sheet.body, header, detections)


def joined(parts: list[Origin], offsets: Ints) -> Origin:
    """Of groups of one table's rows, whose detections are numbered from these offsets."""
    if len(parts) == 1:
        return parts[0]
    numbers = [
        part.detections.where(part.detections < 0, part.detections + k)
        for part, k in zip(parts, offsets, strict=False)
    ]
    return parts[0]._replace(detections=pd.concat(numbers).sort_index())
