"""The one rule by which text in a CSV file is kept from running as a spreadsheet's formula.

Such text gets an apostrophe in front. So does text that would else look as if it had got one, which lets the
reader take the apostrophe off again without fail.
"""

import pandas as pd

_FORMULA = r"'*[=+\-@\t\r]"
# A signed number in any notation, or signs alone, as in the dash that marks a blank.
_HARMLESS = r"'*(?:[+-]+|[+-](?:[0-9.,:' ]+(?:e[+-]?[0-9]+)?%?|inf|infinity|nan))"


def escaped(cells: pd.Series) -> pd.Series:
    """A column as it is to be written. All but its text stays as it is."""
    if cells.dtype.kind != "O":
        return cells
    is_formula = _is_formula(cells)
    if not is_formula.any():
        return cells
    cells = cells.astype(object)
    return cells.mask(is_formula, "'" + cells[is_formula])


def unescaped(cells: pd.Series) -> pd.Series:
    """The inverse of `escaped`."""
    if cells.dtype.kind != "O":
        return cells
    is_escaped = _is_formula(cells) & _text(cells).str.startswith("'").fillna(False).astype(bool)
    return cells.mask(is_escaped, cells[is_escaped].str[1:]) if is_escaped.any() else cells


def escaped_table(table: pd.DataFrame) -> pd.DataFrame:
    """With its headings too, which may repeat."""
    columns = {position: escaped(table.iloc[:, position]) for position in range(table.shape[1])}
    headings = escaped(pd.Series(list(table.columns), dtype=object))
    return pd.DataFrame(columns, table.index, copy=False).set_axis(headings.tolist(), axis=1)


def holds_carriage_return(cells: pd.Series) -> bool:
    return cells.dtype.kind == "O" and bool(_text(cells).str.contains("\r", regex=False).any())


def _text(cells: pd.Series) -> pd.Series:
    """The cells that are text; the others are missing."""
    if isinstance(cells.dtype, pd.StringDtype):
        return cells
    cells = cells.astype(object)
    return cells.where([isinstance(cell, str) for cell in cells]).astype("string[python]")


def _is_formula(cells: pd.Series) -> pd.Series:
    text = _text(cells)
    is_formula = text.str.match(_FORMULA).fillna(False).astype(bool)
    if is_formula.any():
        is_formula &= ~text.str.fullmatch(_HARMLESS, case=False).fillna(False).astype(bool)
    return is_formula
