"""The one reader behind every command: named columns whose cells know their file and row."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from cphd.errors import InputError, TrackingWarning
from cphd.files.names import Wanted, plain
from cphd.files.numbers import CellError, Notation, tidy
from cphd.files.sheet import Sheet
from cphd.files.sources import open_sheet
from cphd.numerics.arrays import Bools, Floats

LARGEST = 1e100  # squares and products of larger numbers overflow
IDENTITIES = ("id", "parent")

Value = TypeVar("Value")


@dataclass(frozen=True)
class Table:
    """Wanted columns go by our names, and the others by their headings."""

    source: str
    cells: pd.DataFrame  # indexed by row number
    headings: dict[str, str]  # of the wanted columns that are there
    header: list[str]
    semicolons: bool
    sheet: Sheet | None = None  # as it was opened

    def place(self, position: int) -> str:
        return f"{self.source}, row {self.cells.index[position]}"

    def refuse(self, column: str, wrong: Bools, complaint: str) -> NoReturn:
        """Name the first wrong cell."""
        position, others = int(wrong.argmax()), int(wrong.sum()) - 1
        cell = self.cells[column].iloc[position : position + 1].astype("string").fillna("").iloc[0].strip()
        shown = f"'{cell[:60]}'" if cell else "empty"
        more = f" The same holds for {others:,} more row{'s' * (others > 1)}." if others else ""
        heading = self.headings.get(column, column)
        name = column if plain(heading) == plain(column) else f"{column} (column '{heading}')"
        raise InputError(f"{self.place(position)}: {name} is {shown}, {complaint}{more}")

    def text(self, column: str) -> tuple[list[str], np.ndarray]:
        """A column's distinct cells, and the index of each row's among them."""
        codes, distinct = pd.factorize(self.cells[column].astype("string").fillna(""))
        return [cell.strip() for cell in distinct.tolist()], codes

    def convert(self, column: str, read: Callable[[str], Value]) -> tuple[list[Value], np.ndarray]:
        """Like `text`, with each distinct cell read by a function that may raise CellError."""
        distinct, codes = self.text(column)
        values = []
        for code, cell in enumerate(distinct):
            try:
                values.append(read(cell))
            except CellError as error:
                self.refuse(column, codes == code, str(error))
        return values, codes

    def is_numeric(self, column: str) -> bool:
        return self.cells[column].dtype.kind in "iuf"

    def numbers(self, column: str, *, lenient: bool = False) -> Floats:
        """A column as floats, NaN where blank. A cell that is no number is refused, or NaN if lenient."""

        def read(cell: str) -> float:
            try:
                return self._notation.read(cell)
            except CellError:
                if lenient:
                    return np.nan
                raise

        if self.is_numeric(column):
            return self.cells[column].to_numpy(float, na_value=np.nan)
        values, codes = self.convert(column, read)
        return np.array(values, dtype=float)[codes]

    def require(self, column: str, values: Floats, excused: Bools | bool = False) -> None:
        """Refuse a blank, infinite or absurdly large value."""
        for wrong, complaint in (
            (np.isnan(values) & np.logical_not(excused), "so it is missing. Fill it in, or remove the row."),
            (np.isinf(values), "but it must be finite. Mend it, or remove the row."),
            (abs(values) > LARGEST, f"past the limit of {LARGEST:g}. Mend it, or remove the row."),
        ):
            if wrong.any():
                self.refuse(column, wrong, complaint)

    @cached_property
    def _notation(self) -> Notation:
        columns = [c for c in self.cells if c not in IDENTITIES and not self.is_numeric(c)]
        # Unknown columns, such as notes, have a say only if no coordinate is known by name.
        known = [column for column in columns if column in self.headings]
        voters = known if set(self.headings) - {"time", "date", *IDENTITIES} else columns
        return Notation.of((cell for c in voters for cell in self.text(c)[0]), semicolons=self.semicolons)


def read_table(source: Any, wanted: Wanted, unnamed: Callable[[int], tuple[str, ...] | None]) -> Table:
    """Read any table. For one with no header, `unnamed(width)` gives the columns, if they can be told."""
    sheet = opened = open_sheet(source, wanted)
    body = _without_blank_rows(sheet.body).infer_objects()
    if sheet.header is None:
        sheet = _with_header(replace(sheet, body=body), wanted, unnamed, is_file=not hasattr(source, "ndim"))
        body = sheet.body
    header = sheet.header or []
    positions = wanted.match(header, sheet.source)
    headings = {name: header[position] for name, position in positions.items()}
    first = body.iloc[0].tolist() if len(body) else []
    if first and all(_is_unit(cell) for cell, heading in zip(first, header, strict=True) if heading):
        headings = {name: f"{heading} ({first[positions[name]]})" for name, heading in headings.items()}
        body = body.iloc[1:].infer_objects()
    for position, heading in enumerate(header):
        if position not in positions.values() and not re.fullmatch(r"|index|unnamed\d+", plain(heading)):
            positions.setdefault(heading, position)
    cells = body.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    return Table(sheet.source, cells, headings, header, sheet.semicolons, opened)


def _without_blank_rows(body: pd.DataFrame) -> pd.DataFrame:
    for column in body:
        if body[column].dtype.kind in "iufM" and not body[column].hasnans:
            return body
    blank = np.ones(len(body), dtype=bool)
    for column in body:
        blank[blank] = body[column][blank].astype("string").fillna("").str.strip().eq("").to_numpy(bool)
    return body[~blank]


def _is_unit(cell: Any) -> bool:
    """Whether a cell could be in a row of units under the header."""
    if not isinstance(cell, str):
        return pd.isna(cell) is True
    return not re.match(r"\W*\d(?!/s)|#|[+-]?(inf|nan|n/?a)", tidy(cell))


def _with_header(
    sheet: Sheet, wanted: Wanted, unnamed: Callable[[int], tuple[str, ...] | None], *, is_file: bool
) -> Sheet:
    width = sheet.body.shape[1]
    if wanted.own and all(own.isdecimal() for own in wanted.own.values()):
        return replace(sheet, header=[str(number) for number in range(1, width + 1)])
    if is_file and (boxes := _mot_challenge(sheet)) is not None:
        return replace(sheet, header=list(boxes), body=boxes.set_axis(range(boxes.shape[1]), axis=1))
    names = unnamed(width)
    example = ",".join(f"{name}={n}" for n, name in enumerate(names or wanted.required, 1))
    if names is None:
        raise InputError(
            f"{sheet.source} has {width} column{'s' * (width != 1)} and no header to say which is which. "
            f"Add a header, or number them from 1, as in --columns {example}."
        )
    if is_file:
        message = f"{sheet.source} has no header, so it is read as --columns {example}. Add one to be sure."
        warnings.warn(message, TrackingWarning, stacklevel=2)
    return replace(sheet, header=list(names))


def _mot_challenge(sheet: Sheet) -> pd.DataFrame | None:
    """Box centres, if the rows are frame, id, left, top, width, height, confidence and up to three more."""
    body, stem = sheet.body, Path(sheet.source).name.lower().partition(".")[0]
    body = body.iloc[:, :10] if body.iloc[:, 10:].isna().all(axis=None) else body  # trailing separators
    if not 6 <= body.shape[1] <= 10:
        return None
    names = ["frame", "id", "left", "top", "width", "height"]
    boxes = Table(sheet.source, body.iloc[:, :6].set_axis(names, axis=1), {}, names, sheet.semicolons)
    anonymous = (boxes.numbers("id", lenient=True) == -1).all()
    unplaced = body.shape[1] == 10 and body.iloc[:, 7:].isin([-1]).all(axis=None)
    if not (anonymous or unplaced or stem in ("det", "gt")):
        return None
    values = {name: boxes.numbers(name) for name in names}
    for name in names:
        boxes.require(name, values[name])
    centres = pd.DataFrame({"time": body[0]} if anonymous else {"time": body[0], "id": body[1]})
    centres["x"] = values["left"] + values["width"] / 2
    centres["y"] = values["top"] + values["height"] / 2
    # In ground truth, the seventh field is 0 for a box that is not to be scored.
    return centres[~body[6].isin([0])] if stem == "gt" and body.shape[1] > 6 else centres
