"""Tables in text: fields parted by commas, tabs, semicolons, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import repeat

import pandas as pd

from cphd.errors import InputError
from cphd.tables.names import HEADER_ROWS, Wanted, plain
from cphd.tables.numbers import is_number
from cphd.tables.sheet import Sheet, check_length, check_title

_SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", _SPACES)  # in order of preference
# Between spaces, a field may be quoted, a date with its time of day, or a name with its unit.
_WORD = re.compile(r'"[^"]*"|[\d./-]{8,10} \d\d?:\d\d\S*(?: [AP]M)?|\S+(?: [(\[][^)\]]*[)\]])?')
_ONLY_NUMBERS = re.compile(r"[\d\W]*")
_COMMENT = re.compile(r"^(#( .*)?|```.*|sep=.)$", re.MULTILINE)
# From 3.1, pandas reads floats exactly without being asked.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_BLOCK = 1_000_000  # characters
_ROWS_AT_ONCE = 50_000
_UNEVEN = "Give every column a name, put decimal commas in quotes, and leave no field out."


def text_sheet(text: str, source: str, wanted: Wanted, skipped: int = 0) -> Sheet:
    """`skipped` rows of the source are not in this text, which counts for the numbers of the rest."""
    if "\0" in text:
        raise InputError(f"{source} is not a table. Save it as CSV, xlsx or Parquet.")
    check_length(source, text.count("\n") - 1)
    lines = text.split("\n", HEADER_ROWS)
    top = [line.removeprefix("# ")[:20_000] for line in lines[:HEADER_ROWS]]
    separators = [_best_separator(line, wanted) for line in top]
    at = wanted.header_row(map(split, top, separators))
    if at is None or _ONLY_NUMBERS.fullmatch(top[at]):
        return _unknown_header(_COMMENT.sub("", text), source)
    separator = separators[at]
    header = split(top[at], separators[at])
    check_title(source, [split(line, separator) for line in lines[:at]], header)
    below = "\n".join(lines[at + 1 :])
    del lines
    if "#" in below or "```" in below:
        below = _COMMENT.sub("", below)
    if separator == _SPACES and top[at].startswith((" ", '"')) and _starts_with_index(below, len(header)):
        header = ["", *header]
    # Ids stay text: 1.10 is not 1.1.
    ids = [
        position
        for name, position in wanted.match(header, source, strict=False).items()
        if name in ("id", "parent")
    ]
    body = partial(_body, below, source, separator, len(header), at + 2 + skipped)
    return Sheet(source, header, body(ids), separator == ";", partial(body, list(range(len(header)))))


def header_of(line: str, wanted: Wanted) -> tuple[str, list[str]]:
    """The separator of a line, and its fields."""
    separator = _best_separator(line, wanted)
    return separator, split(line, separator)


def _best_separator(line: str, wanted: Wanted) -> str:
    if _ONLY_NUMBERS.fullmatch(line):  # no header, whatever parts it
        return ","
    return max(_SEPARATORS, key=lambda separator: wanted.score(split(line, separator)))


def split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _unknown_header(text: str, source: str) -> Sheet:
    """No row has a name that we know: the first is data, or a header for the error message to show."""
    first = next((line for line in text.split("\n", HEADER_ROWS) if plain(line[:200])), "")[:20_000]
    first = first.partition("\n")[0]
    if not first:
        raise InputError(f"{source} is empty. It needs a header, such as time,x,y, and a row for each point.")
    splits = {mark: split(first, mark) for mark in _SEPARATORS}
    separator = max(splits, key=lambda mark: (sum(map(is_number, splits[mark])) > 1, len(splits[mark]) > 1))
    if not any(map(is_number, splits[separator])):
        return Sheet(source, splits[separator], pd.DataFrame())
    return Sheet(
        source, None, _body(text, source, separator, len(splits[separator]), 1, []), separator == ";"
    )


def _starts_with_index(text: str, width: int) -> bool:
    """Whether each row has a whole number before its fields, as pandas and R print their row names."""
    rows = (split(line, _SPACES) for line in text.split("\n"))
    return bool(text.strip()) and all(len(row) == width + 1 and row[0].isdecimal() for row in rows if row)


def _lines(text: str) -> Iterator[str]:
    """As from `split`, but never all held at once."""
    start = 0
    while (end := text.find("\n", start + _BLOCK)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _body(text: str, source: str, separator: str, width: int, first: int, ids: list[int]) -> pd.DataFrame:
    """The rows of `text`, the first of which is row `first` of the file."""
    if separator == _SPACES:
        words = _WORD.findall if re.search(r'[":(\[]', text) else str.split
        rows = [words(line) for line in _lines(text)]
        for number, row in enumerate(rows, first):
            if row and len(row) != width:
                raise InputError(f"{source}, row {number}: has {len(row)} fields, not {width}. {_UNEVEN}")
        text = "\n".join(map("\t".join, rows))
        separator = "\t"
        widest = width
    else:
        widest = max(width, min(max(map(str.count, _lines(text), repeat(separator))) + 1, width + 256))
    # Where a comma is inside a field, 1.234 may not mean what pandas takes it to.
    commas = "," in text if separator != "," else '"' in text and re.search(r'"[-+\d.]+,[\d.,e+-]+"', text)
    read = partial(
        pd.read_csv,
        io.BytesIO(f"{separator * widest}\n{text}".encode()),  # its first row sets pandas's width
        sep=separator,
        header=None,
        dtype=str if commas else dict.fromkeys(ids, str),
        dtype_backend="numpy_nullable",
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
        **_EXACT_FLOATS,
    )
    try:
        # A column's type is told from all its cells. Where all are text, parts take far less memory.
        body = read(low_memory=False) if len(ids) < width else pd.concat(read(chunksize=_ROWS_AT_ONCE))
    except pd.errors.ParserError as error:
        place = re.search(r"(row|line) (\d+)", str(error))
        where = f", row {first + int(place[2]) - 1 - (place[1] == 'line')}" if place else ""
        cause = "a quotation mark is never closed. Remove it." if "EOF" in str(error) else None
        raise InputError(f"{source}{where}: {cause or f'has over {width} fields. {_UNEVEN}'}") from None
    body = body.set_axis(pd.RangeIndex(first - 1, first - 1 + len(body))).iloc[1:]
    beyond = body.iloc[:, width:].notna().any(axis=1)
    if beyond.any():
        raise InputError(f"{source}, row {beyond.idxmax()}: has over {width} fields. {_UNEVEN}")
    return body.iloc[:, :width]
