"""The one reader behind every command: named columns whose cells know their file and row."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd
import pyarrow

from cphd.errors import InputError, TrackingWarning
from cphd.numerics.arrays import Bools, Floats
from cphd.tables.layouts import DEGREES, DEGREES_AS_PLANE, Layout
from cphd.tables.names import (
    Terms,
    Wanted,
    has_geographic_position,
    layout_of,
    listing,
    metres_in_unit,
    plain,
)
from cphd.tables.numbers import CellError, Notation, tidy
from cphd.tables.sheet import Sheet
from cphd.tables.sources import open_sheet

LARGEST = 1e100  # squares and products of larger numbers overflow
IDENTITIES = ("id", "parent")
_CONFIDENCE = ("confidence", "conf")
_MOT = "frame id bb_left bb_top bb_width bb_height confidence"

Value = TypeVar("Value")


class TimeForm(NamedTuple):
    """How times are written, in matters that some rows alone leave in doubt."""

    date_order: str | None = None
    # Of a time of day as one number beside a date: 2 for hh, 4 for hhmm and 6 for hhmmss. 0 means that there
    # is only a date, as one number.
    digits: int | None = None

    def completed_by(self, other: "TimeForm") -> "TimeForm":
        return TimeForm(
            self.date_order or other.date_order, other.digits if self.digits is None else self.digits
        )


@dataclass(frozen=True)
class Table:
    """Wanted columns go by our names, and the others by their headings."""

    source: str
    cells: pd.DataFrame  # indexed by row number
    headings: dict[str, str]  # of the wanted columns that are there
    header: list[str]
    semicolons: bool
    sheet: Sheet | None = None  # as it was opened
    layout: str | None = None  # the tool's, if it said which column is which
    positions: Mapping[str, int] = field(default_factory=dict)  # of the columns in the sheet
    time_form: TimeForm = field(default_factory=TimeForm)  # as its layout or its source's other rows show it
    whole: "Table | None" = None  # from which these rows were taken

    @property
    def reading(self) -> str:
        """Which column was taken for what."""
        order = sorted(
            self.headings, key=lambda name: (name != "time", name not in IDENTITIES, len(name), name)
        )
        columns = ", ".join(f"{name} = {self.headings[name]}" for name in order)
        return f"{self.source} is read{f' as {self.layout}' if self.layout else ''} with {columns}."

    def rows(self, rows: np.ndarray | slice) -> "Table":
        return replace(self, cells=self.cells.iloc[rows], whole=self.whole or self)

    def with_ordinary(self, name: str) -> "Table":
        """With a wanted column as one of the others, under its own heading."""
        heading = self.headings[name]
        return replace(
            self,
            cells=self.cells.rename(columns={name: heading}),
            headings={other: title for other, title in self.headings.items() if other != name},
            positions={**self.positions, heading: self.positions[name]},
        )

    def as_written(self, column: str) -> pd.Series:
        """A column of a text as text, unless its numbers would be written again just as they were."""
        cells = self.cells[column]
        if self.sheet is None or self.sheet.verbatim is None or cells.dtype.kind == "O":
            return cells
        written = self.sheet.verbatim()[self.positions[column]].loc[cells.index].str.strip()
        again = pyarrow.array(cells).cast(pyarrow.string()).to_pandas().set_axis(cells.index)
        return cells if again.fillna("").eq(written.fillna("")).all() else written

    def column(self, name: str, purpose: str) -> str:
        """The one that a user means by a heading or by our name."""
        titles = {column: self.headings.get(column, column) for column in self.cells}
        same = {plain(name), *(_CONFIDENCE if plain(name) in _CONFIDENCE else ())}
        found = (
            [column for column, title in titles.items() if name in (column, title)]
            or [column for column, title in titles.items() if plain(title) == plain(name)]
            or [column for column in titles if plain(column) in same]
        )
        if len(found) != 1:
            others = [column for column in self.cells if column not in self.headings]
            choices = (
                f"choose from {listing(found or others, [name])}"
                if others
                else "the table has no other columns"
            )
            raise InputError(f"{self.source}: '{name}' does not name one column {purpose}; {choices}.")
        return found[0]

    def place(self, position: int) -> str:
        return f"{self.source}, row {self.cells.index[position]}"

    def refuse(self, column: str, wrong: Bools, complaint: str) -> NoReturn:
        """Name the first wrong cell."""
        position = int(wrong.argmax())
        others = int(wrong.sum()) - 1
        cell = self.cells[column].iloc[position : position + 1].astype("string").fillna("").iloc[0].strip()
        shown = f"'{cell[:60]}'" if cell else "empty"
        rows = "rows" if others > 1 else "row"
        more = f" The same holds for {others:,} more {rows}." if others else ""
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
        if self.whole is not None:
            return self.whole._notation
        columns = [c for c in self.cells if c not in IDENTITIES and not self.is_numeric(c)]
        # Unknown columns, such as notes, have a say only if no coordinate is known by name.
        known = [column for column in columns if column in self.headings]
        voters = known if set(self.headings) - {"time", "date", *IDENTITIES} else columns
        return Notation.of((cell for c in voters for cell in self.text(c)[0]), semicolons=self.semicolons)


def read_table(
    source: Any, wanted: Wanted, unnamed: Callable[[int], tuple[str, ...] | None], *, insist: bool = False
) -> Table:
    """Read any table. For one with no header, `unnamed(width)` gives the columns, if they can be told.

    With `insist`, every heading that the user gave must be there.
    """
    opened = open_sheet(source, wanted)
    sheet = replace(opened, body=_without_blank_rows(opened.body).infer_objects())
    if sheet.header is None:
        sheet = _with_header(sheet, wanted, unnamed, is_file=not hasattr(source, "ndim"))
    header = sheet.header or []
    layout = layout_of(tuple(header))
    subheaders, body = _split_subheaders(header, sheet.body, layout)
    if layout and len(subheaders):
        wanted = _with_subheader_names(wanted, header, subheaders)

    usable = _usable(header, body, layout)
    terms = wanted.terms(usable, sheet.source)
    if insist:
        _require_own_headings(wanted, header, terms, sheet.source)
    positions = {name: next(iter(own)) for name, own in terms.items() if len(own) == 1}
    sums = {name: own for name, own in terms.items() if len(own) > 1}
    headings = {name: header[position] for name, position in positions.items()}
    has_row_of_units = len(subheaders) > 0 and not (layout and layout.subheaders)
    if has_row_of_units:
        for name, position in positions.items():
            headings[name] += f" ({subheaders.iloc[0, position]})"

    # The other columns go by their headings, unless one of our names would hide them.
    for position, heading in enumerate(usable):
        is_nameless = re.fullmatch(r"|index|unnamed\d+", plain(heading))
        if position not in positions.values() and not is_nameless:
            name = f"{heading} (column {position + 1})" if heading in terms else heading
            positions.setdefault(name, position)
    cells = body.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    layout_name = None
    if layout and any(name in terms and name not in wanted.own for name in layout.columns):
        layout_name = layout.name
    if layout_name == DEGREES and "lat" not in terms:
        layout_name = DEGREES_AS_PLANE if has_geographic_position(header) else None
    time_form = TimeForm(layout.date_order if layout else None)
    table = Table(
        sheet.source, cells, headings, header, sheet.semicolons, opened, layout_name, positions, time_form
    )
    return _with_altitude_in_metres(_with_sums(table, sums))


def _with_altitude_in_metres(table: Table) -> Table:
    metres = metres_in_unit(table.headings.get("alt", ""))
    if metres == 1:
        return table
    # Like a box's centre, it becomes a sum of the table's own columns, which stay as they are.
    values = metres * table.numbers("alt")
    formula = f"{table.headings['alt']} * {metres:g}"
    table = table.with_ordinary("alt")
    return replace(table, cells=table.cells.assign(alt=values), headings=table.headings | {"alt": formula})


def _split_subheaders(
    header: list[str], body: pd.DataFrame, layout: Layout | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of units or of further names that lie under the header, and the data below them."""
    most = max(layout.subheaders, 1) if layout else 1
    count = 0
    while count < min(len(body), most):
        cells = zip(body.iloc[count].tolist(), header, strict=True)
        if not all(_is_unit(cell) for cell, heading in cells if heading):
            break
        count += 1
    data = body.iloc[count:].infer_objects() if count else body
    return body.iloc[:count], data


def _with_subheader_names(wanted: Wanted, header: list[str], subheaders: pd.DataFrame) -> Wanted:
    """The user may call a column by any of its names. The header prevails, and then the upper rows."""
    heading_of = {}
    for _, row in subheaders[::-1].iterrows():
        for position, cell in enumerate(row):
            heading_of[str(cell)] = header[position]
    heading_of |= {heading: heading for heading in header}
    by_key = {_key(name): heading for name, heading in heading_of.items()}
    return replace(wanted, own={ours: by_key.get(_key(own), own) for ours, own in wanted.own.items()})


def _require_own_headings(wanted: Wanted, header: list[str], terms: dict[str, Terms], source: str) -> None:
    """Refuse a heading that the user gave, unless the table has it or it is a column's number."""
    for name, heading in wanted.own.items():
        is_number = heading.isdecimal() and name in terms
        if plain(heading) not in map(plain, header) and not is_number:
            raise InputError(
                f"{source}: there is no column '{heading}'; the columns are "
                f"{listing(header, [heading])}. Correct --columns."
            )


def _key(name: str) -> str:
    return name.strip().casefold()


def _usable(header: list[str], body: pd.DataFrame, layout: Layout | None) -> list[str]:
    """The header, with blanks for a column that only repeats another, and for a layout's placeholders."""
    usable = list(header)
    first = dict[str, int]()
    for position, heading in enumerate(header if len(body) else ()):
        column = body.iloc[:, position]
        earlier = first.setdefault(heading, position)
        if earlier < position and column.astype("string").equals(body.iloc[:, earlier].astype("string")):
            usable[position] = ""
        elif layout and layout.placeholder and plain(heading) in ("x", "y", "z"):
            is_placeholder = pd.to_numeric(column, errors="coerce").eq(layout.placeholder).all()
            if is_placeholder:
                usable[position] = ""
    return usable


def _with_sums(table: Table, sums: dict[str, Terms]) -> Table:
    """With the columns that are made of several, such as a box's centre."""
    if not sums:
        return table
    names = {position: name for name, position in table.positions.items()}
    values = {}
    headings = dict(table.headings)
    for name, terms in sums.items():
        values[name] = sum(weight * table.numbers(names[position]) for position, weight in terms.items())
        headings[name] = " + ".join(
            f"{table.header[position]} / 2" if weight == 0.5 else table.header[position]
            for position, weight in terms.items()
        )
    return replace(table, cells=table.cells.assign(**values), headings=headings)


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
    names = unnamed(width)
    boxes = _mot_challenge(sheet, expected=names is not None) if is_file else None
    if boxes:
        return boxes
    example = ",".join(f"{name}={n}" for n, name in enumerate(names or wanted.required, 1))
    if names is None:
        columns = "column" if width == 1 else "columns"
        raise InputError(
            f"{sheet.source} has {width} {columns} and no header to say which is which. "
            f"Add a header, or number them from 1, as in --columns {example}."
        )
    if is_file:
        message = f"{sheet.source} has no header, so it is read as --columns {example}. Add one to be sure."
        warnings.warn(message, TrackingWarning, stacklevel=2)
    return replace(sheet, header=list(names))


def _mot_challenge(sheet: Sheet, *, expected: bool) -> Sheet | None:
    """With its header, if the rows are frame, id, left, top, width, height, confidence and up to three more.

    If the model has `expected` so many columns, only the format's own signs count.
    """
    body = sheet.body
    stem = Path(sheet.source).name.lower().partition(".")[0]
    width = body.shape[1]
    if width > 10 and body.iloc[:, 10:].isna().all(axis=None):  # trailing separators
        width = 10
    if not 6 <= width <= 10:
        return None
    last_names = "class visibility" if width == 9 else "world_x world_y world_z"
    header = f"{_MOT} {last_names}".split()[:width]
    boxes = Table(sheet.source, body.iloc[:, :width].set_axis(header, axis=1), {}, header, sheet.semicolons)
    values = {name: boxes.numbers(name, lenient=True) for name in header}
    ids = values["id"]

    # The format's own signs: -1 for an unknown id or world position, and the names of its files.
    lacks_world = width == 10 and all((values[f"world_{axis}"] == -1).all() for axis in "xyz")
    if not ((ids == -1).all() or lacks_world or stem in ("det", "gt")):
        are_whole = (values["frame"] % 1 == 0).all() and (ids % 1 == 0).all()
        have_area = (values["bb_width"] > 0).all() and (values["bb_height"] > 0).all()
        if expected or not (are_whole and have_area) or boxes.cells.duplicated(["frame", "id"]).any():
            return None

    if width > 6:  # in ground truth, a confidence of 0 marks a box that is not to be scored
        confidence = values["confidence"]
        is_flagged = width == 9 and np.isin(confidence, (0, 1)).all() and (ids > 0).all()
        if stem == "gt" or is_flagged:
            body = body[confidence != 0]
    blanks = [""] * (body.shape[1] - width)
    return replace(sheet, header=header + blanks, body=body)
