"""The grammar of a table in text: where its records end, and how one splits into fields.

A record is one line, unless a quoted field holds line ends.
"""

import csv
import re
from functools import cache

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)  # in order of preference
LINE_END = re.compile(r"\r\r\n|\r\n|\r|\n")
# Between spaces, a field may be quoted, a date with its time of day, or a name with its unit.
WORD = re.compile(r'"[^"]*"|[\d./-]{8,10} \d\d?:\d\d\S*(?: [AP]M)?|\S+(?: [(\[][^)\]]*[)\]])?')
LINE = re.compile(r"[^\r\n]*+")

_QUOTED = r'"(?:[^"]++|"")*+"'
_UNPAIRED_QUOTE = re.compile(r'(?<![^\r\n])(?:[^"\r\n]*+"[^"\r\n]*+")*+[^"\r\n]*+"')


def split(record: str, separator: str) -> list[str]:
    if separator == SPACES:
        return [word.strip('"') for word in WORD.findall(record)]
    try:
        cells = next(csv.reader([record], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a field is too long, or its quotes belong to another separator
        return [record]
    return [cell.strip() for cell in cells]


@cache
def record_pattern(separator: str) -> re.Pattern[str]:
    """Matches a record up to its line end. It stops short at a quotation mark that is never closed."""
    if separator == SPACES:
        return LINE
    mark = re.escape(separator)
    field = rf'(?: *+{_QUOTED}|(?! *+"))[^{mark}\r\n]*+'
    return re.compile(rf"(?:{field}{mark})*+(?:{field})?")


def has_only_single_lines(text: str) -> bool:
    """Whether no quoted field can hold a line end."""
    return '"' not in text or not _UNPAIRED_QUOTE.search(text)


def with_plain_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def without_spaces_before_quotes(text: str, separator: str) -> str:
    """Those spaces are no part of a field, unlike the spaces before text that is not quoted."""
    if ' "' not in text:
        return text
    return re.sub(rf"(?<![^\n{re.escape(separator)}]) *({_QUOTED})", r"\1", text)
