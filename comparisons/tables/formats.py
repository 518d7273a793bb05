"""Tables as CSV, Markdown, LaTeX and plain text. Whatever a user called something, it stays text."""

import re
import unicodedata

import pandas as pd

from comparisons.tables.sheets import FormattedTable
from cphd.files.writing import inert

_MARKDOWN = {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {mark: "\\" + mark for mark in "\\`*_[]|~$"}
_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ or a rule, [ and * would be read as an option
    "*": "{*}",
    "±": r"$\pm$",
    "²": r"\textsuperscript{2}",
}
# pdflatex reads accented Latin letters from UTF-8, but no Greek ones.
_LATEX |= {
    letter: "$\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda") + "$"
    for letter in map(chr, range(0x3B1, 0x3CA))
    if not unicodedata.name(letter).endswith(("OMICRON", "FINAL SIGMA"))
}


def to_csv(frame: pd.DataFrame) -> str:
    """At full precision."""
    text = {name: frame[name].map(inert) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    return frame.assign(**text).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def to_markdown(sheet: FormattedTable) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(cells) + " |\n"

    def escaped(cells: list[str], numeric: list[bool]) -> list[str]:
        return [
            c if is_number else _escape(c, _MARKDOWN) for c, is_number in zip(cells, numeric, strict=True)
        ]

    return (
        line([_escape(text, _MARKDOWN) for text in sheet.headings])
        + line(["---:" if is_number else "---" for is_number in sheet.numeric])
        + "".join(line(escaped(row, sheet.numeric)) for row in sheet.rows)
    )


def to_latex(sheet: FormattedTable) -> str:
    """A tabular for the booktabs package."""

    def cell(text: str, is_number: bool) -> str:
        text = _escape(text, _LATEX)
        if is_number:
            return text.replace("-", "$-$")
        return re.sub("-(?=-)", "-{}", text)  # two hyphens would become a dash

    def stacked(text: str, is_number: bool) -> str:
        """A heading on two lines, so that the table fits a page."""
        first, _, rest = cell(text, False).partition(" ")
        if is_number and rest:
            return rf"\begin{{tabular}}[b]{{@{{}}r@{{}}}}{first}\\{rest}\end{{tabular}}"
        return cell(text, False)

    lines = [
        r"\begin{tabular}{" + "".join("r" if is_number else "l" for is_number in sheet.numeric) + "}",
        r"\toprule",
        " & ".join(map(stacked, sheet.headings, sheet.numeric)) + r" \\",
        r"\midrule",
        *(" & ".join(map(cell, row, sheet.numeric)) + r" \\" for row in sheet.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def to_text(sheet: FormattedTable) -> str:
    """For a terminal, with headings on two lines."""
    tops = []
    bottoms = []
    for text in sheet.headings:
        first, _, rest = text.partition(" ")
        tops.append(first if rest else "")
        bottoms.append(rest or first)
    lines = [tops, bottoms, *sheet.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(2, ["-" * width for width in widths])

    def cell(text: str, width: int, is_number: bool) -> str:
        return text.rjust(width) if is_number else text.ljust(width)

    return "\n".join("  ".join(map(cell, line, widths, sheet.numeric)).rstrip() for line in lines)


def _escape(text: str, replacements: dict[str, str]) -> str:
    """On one line, with each special character replaced."""
    return " ".join(text.split()).translate(str.maketrans(replacements))
