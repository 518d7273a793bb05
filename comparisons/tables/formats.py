"""Tables as CSV, Markdown, HTML and plain text. Whatever a user called something, it stays text."""

import html

import pandas as pd

from comparisons.tables.sheets import FormattedTable, Mark
from cphd.tables.escaping import escaped_table

_MARKDOWN = {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {mark: "\\" + mark for mark in "\\`*_[]|~$"}
_HTML_MARKS = {Mark.BEST: "strong", Mark.TIED: "u"}


def to_csv(frame: pd.DataFrame) -> str:
    """At full precision."""
    return escaped_table(frame).to_csv(index=False, lineterminator="\n")


def to_markdown(sheet: FormattedTable) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(cells) + " |\n"

    def escaped(cells: list[str], numeric: list[bool]) -> list[str]:
        return [c if is_number else escape(c, _MARKDOWN) for c, is_number in zip(cells, numeric, strict=True)]

    return (
        line([escape(text, _MARKDOWN) for text in sheet.headings])
        + line(["---:" if is_number else "---" for is_number in sheet.numeric])
        + "".join(line(escaped(row, sheet.numeric)) for row in sheet.rows)
    )


def to_html(sheet: FormattedTable, identifier: str | None = None) -> str:
    """With the best values bold, and those that cannot be told from them underlined."""

    def cell(tag: str, text: str, column: int, mark: Mark | None = None) -> str:
        content = html.escape(text)
        if mark:
            content = f"<{_HTML_MARKS[mark]}>{content}</{_HTML_MARKS[mark]}>"
        scope = ' scope="col"' if tag == "th" else ""
        kind = ' class="number"' if sheet.numeric[column] else ""
        return f"<{tag}{scope}{kind}>{content}</{tag}>"

    head = "".join(cell("th", text, column) for column, text in enumerate(sheet.headings))
    rows = (
        "".join(cell("td", text, column, sheet.marks.get((index, column))) for column, text in enumerate(row))
        for index, row in enumerate(sheet.rows)
    )
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    opening = f'<table id="{identifier}">' if identifier else "<table>"
    return f"{opening}\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>"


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


def escape(text: str, replacements: dict[str, str]) -> str:
    """On one line, with each special character replaced."""
    return " ".join(text.split()).translate(str.maketrans(replacements))
