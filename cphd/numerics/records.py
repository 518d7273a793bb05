"""Tables held as named tuples of arrays, all of which have one row for each item."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints

Table = TypeVar("Table", bound=tuple[Any, ...])


def take_rows(table: Table, rows: Ints | Bools | slice) -> Table:
    """The same record with only these rows."""
    return type(table)(*[field[rows] for field in table])


def concatenate_rows(tables: Sequence[Table]) -> Table:
    """One record with the rows of all, in order."""
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def spans(groups: Ints, count: int) -> list[slice]:
    """The rows of each of so many groups, such as scans, for rows that are sorted by group."""
    bounds = np.searchsorted(groups, np.arange(count + 1)).tolist()
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def last_rows(keys: Ints) -> Ints:
    """The last row that has each key, in order of key."""
    _, from_the_end = np.unique(keys[::-1], return_index=True)
    return len(keys) - 1 - from_the_end


def log_sums(keys: Ints, log_values: Floats) -> tuple[Ints, Ints, Floats]:
    """The distinct keys in order, each row's place among them, and the logarithm of each key's sum."""
    distinct, places = np.unique(keys, return_inverse=True)
    sums = np.full(len(distinct), -np.inf)
    np.logaddexp.at(sums, places, log_values)
    return distinct, places, sums
