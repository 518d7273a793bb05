"""Tables in text, for files and pipes alike: fields parted by commas, tabs, semicolons, bars or spaces."""

import io
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import NamedTuple

import pandas as pd

from cphd.errors import InputError
from cphd.tables.escaping import unescaped
from cphd.tables.fields import (
    LINE,
    LINE_END,
    SEPARATORS,
    SPACES,
    WORD,
    has_only_single_lines,
    record_pattern,
    split,
    with_plain_line_ends,
    without_spaces_before_quotes,
)
from cphd.tables.layouts import DEGREES
from cphd.tables.names import HEADER_ROWS, Wanted, layout_of, plain
from cphd.tables.numbers import BLANKS, is_number, tidy
from cphd.tables.sheet import Sheet, check_length, check_title

_ONLY_NUMBERS = re.compile(r"[\d\W]*")
_COMMENT = re.compile(r"^(?:#(?: [^\r\n]*)?|```[^\r\n]*|sep=.)$", re.MULTILINE)
_HEADING_OF_LINES = re.compile(r'[^"\r\n]*(?:"[^"]{0,200}"(?=[,;|\t\r\n])[^"\r\n]*)+(?=[\r\n])')
_NAMES = ("id", "parent", "sensor", "date")  # these stay text: 1.10 is not 1.1, nor 007 the same as 7
_LONGEST_HEADER = 20_000  # characters
# From 3.1, pandas reads floats exactly without being asked.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_BLOCK = 1_000_000  # characters
_ROWS_AT_ONCE = 50_000
_UNEVEN = "Give every column a name, put decimal commas in quotes, and leave no field out."


class Record(NamedTuple):
    text: str  # without its line end; empty for a comment
    end: int  # the offset of its line end
    is_comment: bool = False


@dataclass(frozen=True)
class TextFormat:
    """What the top of a text shows about all its rows."""

    source: str
    separator: str
    header: list[str] | None
    width: int
    positions: dict[str, int]  # of the wanted columns that the header has
    first_row: int  # the number of the first record under the header, from 1
    body_start: int  # its offset in the text
    may_have_index: bool = False  # whether rows may have one more field than the header, in front

    def is_data(self, record: str) -> bool:
        """Whether a record has a time, and a number or a blank for each coordinate."""
        cells = split(record, self.separator)
        numeric = {name: position for name, position in self.positions.items() if name not in _NAMES}
        if "time" not in numeric or len(cells) <= max(numeric.values()) or any(cells[self.width :]):
            return False
        time = cells[numeric.pop("time")]
        coordinates = [cells[position] for position in numeric.values()]
        has_coordinates = all(is_number(cell) or tidy(cell) in BLANKS for cell in coordinates)
        is_commented_out = 0 in (self.positions["time"], self.positions.get("date")) and record.startswith(
            "#"
        )
        return has_coordinates and bool(re.search(r"\d", time)) and not is_commented_out

    def record_at(self, text: str, start: int) -> Record | None:
        """None if it has a quoted field that does not end within the text."""
        line = LINE.match(text, start)
        record = record_pattern(self.separator).match(text, start)
        assert line and record
        is_whole = text[record.end() : record.end() + 1] in ("", "\r", "\n")
        if _COMMENT.fullmatch(line[0]) and not (is_whole and self._is_data_like_a_comment(record[0])):
            return Record("", line.end(), is_comment=True)
        return Record(record[0], record.end()) if is_whole else None

    def _is_data_like_a_comment(self, record: str) -> bool:
        """As when the first column holds notes. A # before a time or a coordinate comments its row out."""
        is_data = self.separator != SPACES and self.is_data(record)
        if is_data:
            note = "a row that begins with # but has a time and a position is data, and no comment."
            logging.getLogger("cphd.files").info(f"{self.source}: {note}")
        return is_data

    def plain_body(self, text: str) -> str:
        """With \\n after each record, and comments as blank lines. Quoted fields stay as they are."""
        if self.separator == SPACES or has_only_single_lines(text):
            text = with_plain_line_ends(text)
            if "#" not in text and "```" not in text:
                return text
            return _COMMENT.sub(lambda line: line[0] if self._is_data_like_a_comment(line[0]) else "", text)
        records = []
        start = 0
        while start < len(text):
            record = self.record_at(text, start) or Record(text[start:], len(text))  # `sheet` will refuse it
            records.append(record.text)
            line_end = LINE_END.match(text, record.end)
            start = line_end.end() if line_end else len(text)
        return "\n".join(records)

    def sheet(self, body: str, first_row: int) -> Sheet:
        """Of a `plain_body`, whose first record has this number."""
        header = self.header
        names = [position for name, position in self.positions.items() if name in _NAMES]
        if header is not None and self.may_have_index and _starts_with_index(body, self.width):
            header = ["", *header]
            names = [position + 1 for position in names]
        width = self.width if header is None else len(header)
        cells = partial(_cells, body, self.source, self.separator, width, first_row)
        return Sheet(self.source, header, cells(names), self.separator == ";", partial(cells, None))


def text_sheet(text: str, source: str, wanted: Wanted) -> Sheet:
    form = format_of(text, source, wanted)
    body = form.plain_body(text[form.body_start :])
    check_length(source, body.count("\n"))
    if form.header is not None and not form.positions:  # only the message about its columns needs it
        return Sheet(source, form.header, pd.DataFrame())
    return form.sheet(body, form.first_row)


def format_of(text: str, source: str, wanted: Wanted) -> TextFormat:
    """From the first `HEADER_ROWS` lines of a text."""
    if "\0" in text:
        raise InputError(f"{source} is not a table. Save it as CSV, xlsx or Parquet.")
    lines, starts = _top_lines(text)
    top = [line.removeprefix("# ") for line in lines]
    separators = [_best_separator(line, wanted) for line in top]
    at = wanted.header_row(map(split, top, separators))
    if at is None or _ONLY_NUMBERS.fullmatch(top[at]):
        return _with_unknown_header(lines, source)
    separator = separators[at]
    rows_below = [line for line in lines[at + 1 :] if line.strip() and not _COMMENT.fullmatch(line)]
    if separator == SPACES and rows_below:
        separator = _separator_of_both(top[at], rows_below[0])
    header = unescaped(pd.Series(split(top[at], separator), dtype=object)).tolist()
    check_title(source, [split(line, separator) for line in lines[:at]], header)
    positions = wanted.match(header, source, strict=False)
    layout = layout_of(tuple(header))
    is_of_heading = 0 not in positions.values() or (layout is not None and layout.name != DEGREES)
    if lines[at].startswith("# ") and separator != SPACES and is_of_heading:
        header[0] = f"# {header[0]}"  # as in "# of cells", or the "# Timestamp" of Danish AIS
    may_have_index = separator == SPACES and top[at].startswith((" ", '"'))
    return TextFormat(
        source, separator, header, len(header), positions, at + 2, starts[at + 1], may_have_index
    )


def _top_lines(text: str) -> tuple[list[str], list[int]]:
    """Those among which the header is sought; and the offset of each, and of the next."""
    lines: list[str] = []
    starts = [0]
    while len(lines) < HEADER_ROWS and starts[-1] < len(text):
        line = _HEADING_OF_LINES.match(text, starts[-1]) or LINE.match(text, starts[-1])
        assert line
        lines.append(line[0][:_LONGEST_HEADER])
        line_end = LINE_END.match(text, line.end())
        starts.append(line_end.end() if line_end else len(text))
    return lines, starts


def _best_separator(line: str, wanted: Wanted) -> str:
    if _ONLY_NUMBERS.fullmatch(line):  # no header, whatever parts it
        return ","
    return max(SEPARATORS, key=lambda separator: wanted.score(split(line, separator)))


def _separator_of_both(header: str, row: str) -> str:
    """Spaces can free a name from a longer heading, such as "Cell X". The row below shows if they did."""
    fitting = [mark for mark in SEPARATORS if _have_one_width(header, row, mark)]
    # Spaces fit by chance if a label has some. Another mark that parts several numbers is no chance,
    # unless it leaves a whole row's worth of them in one cell.
    for mark in fitting:
        cells = split(row, mark)
        most_in_a_cell = max(sum(map(is_number, cell.split())) for cell in cells)
        if sum(map(is_number, cells)) > 1 and most_in_a_cell < 3:
            return mark
    return fitting[0] if fitting and SPACES not in fitting else SPACES


def _have_one_width(header: str, row: str, separator: str) -> bool:
    """Whether both have the same several cells, if need be without the empty ones at their ends."""
    trimmed = [line.rstrip().rstrip(separator) for line in (header, row)]
    return any(
        len(split(top, separator)) == len(split(below, separator)) > 1
        for top, below in ([header, row], trimmed)
    )


def _with_unknown_header(lines: list[str], source: str) -> TextFormat:
    """No row has a name that we know: the first is data, or a header for the error message to show."""
    first = next((line for line in lines if plain(line[:200]) and not _COMMENT.fullmatch(line)), "")
    if not first:
        raise InputError(f"{source} is empty. It needs a header, such as time,x,y, and a row for each point.")
    splits = {mark: split(first, mark) for mark in SEPARATORS}
    separator = max(splits, key=lambda mark: (sum(map(is_number, splits[mark])) > 1, len(splits[mark]) > 1))
    cells = splits[separator]
    header = None if any(map(is_number, cells)) else cells
    return TextFormat(source, separator, header, len(cells), positions={}, first_row=1, body_start=0)


def _starts_with_index(text: str, width: int) -> bool:
    """Whether each row has a whole number before its fields, as pandas and R print their row names."""
    rows = (split(line, SPACES) for line in text.split("\n"))
    return bool(text.strip()) and all(len(row) == width + 1 and row[0].isdecimal() for row in rows if row)


def _lines(text: str) -> Iterator[str]:
    """As from `split`, but never all held at once."""
    start = 0
    while (end := text.find("\n", start + _BLOCK)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _cells(
    text: str, source: str, separator: str, width: int, first: int, as_text: list[int] | None
) -> pd.DataFrame:
    """The rows of `text`, the first of which is row `first` of the file.

    The columns `as_text` are not taken for numbers. With None, every cell is just as it was written.
    """
    if separator == SPACES:
        words = WORD.findall if re.search(r'[":(\[]', text) else str.split
        rows = [words(line) for line in _lines(text)]
        for number, row in enumerate(rows, first):
            if row and len(row) != width:
                raise InputError(f"{source}, row {number}: has {len(row)} fields, not {width}. {_UNEVEN}")
        text = "\n".join(map("\t".join, rows))
        separator = "\t"
        widest = width
    else:
        widest = max(width, min(max(map(str.count, _lines(text), repeat(separator))) + 1, width + 256))
    if as_text is None:
        text = without_spaces_before_quotes(text, separator)
    # Where a comma is inside a field, 1.234 may not mean what pandas takes it to.
    commas = "," in text if separator != "," else '"' in text and re.search(r'"[-+\d.]+,[\d.,e+-]+"', text)
    read = partial(
        pd.read_csv,
        io.BytesIO(f"{separator * widest}\n{text}".encode()),  # its first row sets pandas's width
        sep=separator,
        header=None,
        dtype=str if commas or as_text is None else dict.fromkeys(as_text, str),
        dtype_backend="numpy_nullable",
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=as_text is not None,
        **_EXACT_FLOATS,
    )
    try:
        # A column's type is told from all its cells. Where all are text, parts take far less memory.
        body = pd.concat(read(chunksize=_ROWS_AT_ONCE)) if as_text is None else read(low_memory=False)
    except pd.errors.ParserError as error:
        place = re.search(r"(row|line) (\d+)", str(error))
        where = f", row {first + int(place[2]) - 1 - (place[1] == 'line')}" if place else ""
        cause = "a quotation mark is never closed. Remove it." if "EOF" in str(error) else None
        raise InputError(f"{source}{where}: {cause or f'has over {width} fields. {_UNEVEN}'}") from None
    body = body.set_axis(pd.RangeIndex(first - 1, first - 1 + len(body))).iloc[1:]
    beyond = body.iloc[:, width:].notna().any(axis=1)
    if beyond.any() and as_text is not None:  # or else they are spaces, as the first reading has shown
        raise InputError(f"{source}, row {beyond.idxmax()}: has over {width} fields. {_UNEVEN}")
    body = body.iloc[:, :width]
    if "'" in text:
        body = pd.DataFrame({position: unescaped(body[position]) for position in body}, copy=False)
    return body
