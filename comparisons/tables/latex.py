"""Tables as LaTeX: a bare tabular, and a whole table that fits a two-column article."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from comparisons.tables.formats import escape
from comparisons.tables.sheets import FormattedTable, Mark

_SPECIAL = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ or a rule, [ and * would be read as an option
    "*": "{*}",
    "±": r"$\pm$",
    "“": "``",
    "”": "''",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "²": r"\textsuperscript{2}",
}


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.title() if letter.isupper() else name.lower()}$"


# pdflatex reads accented Latin letters from UTF-8, but no Greek ones. These have a command.
_SPECIAL |= {letter: _greek_command(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
_MARKS = {Mark.BEST: r"\textbf{%s}", Mark.TIED: r"\underline{%s}"}

# In points, for the standard article class with two columns, whose \footnotesize has 8.
_COLUMN_WIDTH = 229
_PAGE_WIDTH = 469
_EM = 8.5
_SCRIPT_SIZE = 0.94  # times as wide
_BOLD = 1.15  # times as wide
_GAP = 3  # on each side of a cell
_MOST_LINES = 38  # of one float, beside its caption
_LINES_OF_HEADING = 4
_MOST_WAITING = 16  # floats; LaTeX holds only a few dozen that it has not yet placed


class _Column(NamedTuple):
    number: int
    width: float
    wraps: bool = False


def to_tabular(sheet: FormattedTable) -> str:
    """For the booktabs package."""
    columns = [_Column(number, 0.0) for number in range(len(sheet.headings))]
    return _tabular(sheet, columns, range(len(sheet.rows)), is_in_table=False)


def to_table(sheet: FormattedTable, caption: str, label: str) -> str:
    """A float with its caption and marks. Columns that do not fit go below, and rows into further floats."""
    columns = [_Column(number, _natural_width(sheet, number)) for number in range(len(sheet.headings))]
    in_smaller_type = [column._replace(width=_SCRIPT_SIZE * column.width) for column in columns]
    if _total_width(in_smaller_type) <= _PAGE_WIDTH < _total_width(columns):
        size, blocks = "scriptsize", [in_smaller_type]
    else:
        size, blocks = "footnotesize", _blocks(sheet, columns)
    environment = "table" if max(map(_total_width, blocks)) <= _COLUMN_WIDTH else "table*"
    caption = re.sub(r"\b([cp]) = ", r"$\1$~=~", _text(caption))
    opening = rf"\caption{{{caption}}}\label{{{label}}}"
    floats: list[str] = []
    for rows in _rows_by_float(sheet, blocks):
        tabulars = [_tabular(sheet, columns, rows, is_in_table=True) for columns in blocks]
        lines = [
            rf"\begin{{{environment}}}[tp]",
            r"\centering",
            opening,
            rf"\medskip\{size}\setlength{{\tabcolsep}}{{{_GAP}pt}}",
            r"\renewcommand{\arraystretch}{1.15}",  # room for underlining
            "\\par\\medskip\n".join(tabulars).rstrip(),
            rf"\end{{{environment}}}",
        ]
        if floats and len(floats) % _MOST_WAITING == 0:
            lines.insert(0, r"\clearpage")
        floats.append("\n".join(lines) + "\n")
        opening = rf"\caption{{Table~\ref{{{label}}}, continued.}}"
    return "% Needs \\usepackage{booktabs}.\n" + "".join(floats)


def _blocks(sheet: FormattedTable, columns: list[_Column]) -> list[list[_Column]]:
    """The columns of each tabular. Each begins with those that name the rows."""
    naming_count = max([*sheet.numeric, True].index(True), 1)
    others = [_narrowed(column, _PAGE_WIDTH / 2) for column in columns[naming_count:]]
    widest_other = sorted(others, key=lambda column: column.width)[-1:]
    naming = columns[:naming_count]
    while _total_width(naming + widest_other) > _PAGE_WIDTH:
        widest = max(column.width for column in naming)
        naming = [_narrowed(column, 0.9 * widest) for column in naming]

    blocks = [list(naming)]
    for column in others:
        if _total_width([*blocks[-1], column]) > _PAGE_WIDTH:
            blocks.append(list(naming))
        blocks[-1].append(column)
    return blocks


def _narrowed(column: _Column, most: float) -> _Column:
    return column._replace(width=most, wraps=True) if column.width > most else column


def _total_width(columns: list[_Column]) -> float:
    return sum(column.width + 2 * _GAP for column in columns)


def _rows_by_float(sheet: FormattedTable, blocks: list[list[_Column]]) -> Iterator[list[int]]:
    def line_count(row: int, column: _Column) -> int:
        return math.ceil(1.2 * _width(sheet.rows[row][column.number]) / column.width) if column.wraps else 1

    rows: list[int] = []
    lines = 0
    for row in range(len(sheet.rows)):
        own = sum(max(line_count(row, column) for column in columns) for columns in blocks)
        if rows and lines + own > _MOST_LINES - _LINES_OF_HEADING * len(blocks):
            yield rows
            rows = []
            lines = 0
        rows.append(row)
        lines += own
    yield rows


def _natural_width(sheet: FormattedTable, column: int) -> float:
    heading = _heading_lines(sheet.headings[column]) if sheet.numeric[column] else [sheet.headings[column]]
    cells = [
        _width(row[column]) * (_BOLD if sheet.marks.get((index, column)) is Mark.BEST else 1)
        for index, row in enumerate(sheet.rows)
    ]
    return max([*cells, *map(_width, heading)])


def _width(text: str) -> float:
    """About that in Computer Modern, and rather too much."""

    def ems(letter: str) -> float:
        if letter in " .,:;'iljft":
            return 0.3
        if letter in "()[]":
            return 0.39
        return 0.78 if letter.isupper() or letter in "±mw=%-" else 0.51

    return _EM * sum(map(ems, text.replace(" ± ", "±")))


def _heading_lines(heading: str) -> list[str]:
    """On two lines, broken at the first space that leaves them about as short as they can be."""
    words = heading.split()
    splits = [[" ".join(words[:cut]), " ".join(words[cut:])] for cut in range(1, len(words))]
    lengths = [max(map(len, lines)) for lines in splits]
    return next((splits[cut] for cut, length in enumerate(lengths) if length <= min(lengths) + 2), [heading])


def _tabular(sheet: FormattedTable, columns: list[_Column], rows: Sequence[int], *, is_in_table: bool) -> str:
    def alignment(column: _Column) -> str:
        if column.wraps:
            return f"p{{{column.width:.0f}pt}}"
        return "r" if sheet.numeric[column.number] else "l"

    def heading(column: int) -> str:
        lines = _heading_lines(sheet.headings[column])
        if not sheet.numeric[column] or len(lines) == 1:
            return _text(sheet.headings[column])
        return r"\begin{tabular}[b]{@{}r@{}}" + r"\\".join(map(_text, lines)) + r"\end{tabular}"

    def cell(row: int, column: int) -> str:
        text = sheet.rows[row][column]
        if not sheet.numeric[column]:
            is_wrapped = any(each.number == column and each.wraps for each in columns)
            return rf"\parbox[t]{{\hsize}}{{\raggedright {_text(text)}\strut}}" if is_wrapped else _text(text)
        number = escape(text, _SPECIAL).replace("-", "$-$")
        if not is_in_table:
            return number
        number = number.replace(r" $\pm$ ", r"$\pm$")
        mark = sheet.marks.get((row, column))
        return _MARKS[mark] % number if mark else number

    lines = [
        r"\begin{tabular}{" + "".join(map(alignment, columns)) + "}",
        r"\toprule",
        " & ".join(heading(column.number) for column in columns) + r" \\",
        r"\midrule",
        *(" & ".join(cell(row, column.number) for column in columns) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", escape(text, _SPECIAL))  # two hyphens would become a dash
