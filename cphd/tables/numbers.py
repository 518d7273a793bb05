"""Numbers as different countries write them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

BLANKS = frozenset({"", "na", "n/a", "nan", "<na>", "nat", "none", "null", "#n/a", "-", "--"})

_MINUSES = str.maketrans("\u2212\u2013\u2019", "--'")
_BARE = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[,. '])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: a thousand and more, or one and a bit
_OTHER_MARK = {",": ".", ".": ","}


class CellError(ValueError):
    """One cell is wrong. The message goes on from "x is '1..2', " and ends with the cure."""


def tidy(cell: str) -> str:
    """A cell in lower case, with plain digits, signs and spaces."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUSES)
    return cell.strip().lower()


def is_number(cell: str) -> bool:
    cell = tidy(cell)
    return bool(_BARE.fullmatch(cell) or _GROUPED.fullmatch(cell))


@dataclass(frozen=True)
class Notation:
    """What a table's unambiguous numbers show about those, such as 1,234, that could be read two ways."""

    decimal: frozenset[str]
    grouping: frozenset[str]

    @classmethod
    def of(cls, cells: Iterable[str], *, semicolons: bool) -> Self:
        decimal = set[str]()
        grouping = set[str]()
        doubtful = set[str]()
        for cell in map(tidy, cells):
            if either := _EITHER.fullmatch(cell):
                doubtful.add(either[1])
            elif _BARE.fullmatch(cell):
                decimal.update(mark for mark in ",." if mark in cell)
            elif grouped := _GROUPED.fullmatch(cell):
                grouping.add(grouped["group"])
                decimal.update(mark for mark in ",." if mark in cell and mark != grouped["group"])
        decimal.update(_OTHER_MARK[mark] for mark in grouping if mark in _OTHER_MARK)
        if not decimal and "," not in doubtful:
            decimal = {"."}
        elif not decimal and semicolons and "." not in doubtful:
            decimal = {","}
        return cls(frozenset(decimal), frozenset(grouping))

    def read(self, cell: str) -> float:
        """The number in a cell, or NaN if it is blank."""
        cell = tidy(cell)
        if either := _EITHER.fullmatch(cell):
            mark = either[1]
            if self.decimal == {_OTHER_MARK[mark]} and mark in self.grouping:
                return float(cell.replace(mark, ""))
            if self.decimal != {mark}:
                raise CellError(
                    f"where '{mark}' could mark decimals or thousands. Save the table with decimal points "
                    "throughout and no thousands separator."
                )
        if _BARE.fullmatch(cell) or cell.lstrip("+-") in ("inf", "infinity"):
            return float(cell.replace(",", "."))
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped["group"], "").replace(",", "."))
        if cell in BLANKS:
            return float("nan")
        raise CellError("which is not a number. Write it like -12.5, or remove the row.")
