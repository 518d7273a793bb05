"""Maximum-weight bipartite matching (the linear assignment problem), by shortest augmenting paths.

This is the Hungarian method in the form of Jonker and Volgenant. Rows are added one at a time. Dijkstra's
search finds the cheapest chain of reassignments that makes room for the new row, and dual variables (a price
for each column and a profit for each row) keep the costs in that search non-negative.

scipy's sparse solver sweeps every column for each path: it needs seconds for the 30,000 detections of a
cell film. This search touches only the columns that it reaches.
"""

import heapq
from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.kernel import inlined, kernel

_NONE = -1


class _Matching(NamedTuple):
    """A matching of n rows to 2 n columns, and its duals. Column n + r leaves row r unmatched."""

    column_of_row: Ints  # (n,)
    row_of_column: Ints  # (2 n,), or _NONE
    profits: Floats  # (n,), the gain of each row's column less its price
    prices: Floats  # (2 n,)


class _PathSearch(NamedTuple):
    """The workings of Dijkstra's search. Marks name the search's root row, so they never need clearing."""

    losses: Floats  # (2 n,), the cost of the cheapest known path to each column
    previous_rows: Ints  # (2 n,), the last row on that path
    seen_by: Ints  # (2 n,), the latest root whose search found a path to each column
    settled_by: Ints  # (2 n,), the latest root whose search found the cheapest one
    settled_columns: Ints  # (n + 1,), the matched columns that this search has settled


def best_matching(rows: Ints, columns: Ints, gains: Floats, count: int) -> Ints:
    """Find the matching of greatest total gain. A row that is left unmatched gains nothing.

    Parameters
    ----------
    rows, columns
        The two ends of each edge.
    gains
        The gain of each edge.
    count
        A number above the index of every row and every column.

    Returns
    -------
    Ints
        For each of `count` rows, its column, or -1.
    """
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(count + 1))
    matches = _match(starts, columns[order], gains[order], count)
    return np.where(matches < count, matches, -1)


@kernel
def _match(starts: Ints, columns: Ints, gains: Floats, count: int) -> Ints:
    """The column of each row, where row r has the edges from starts[r] to starts[r + 1]."""
    matching = _Matching(
        column_of_row=np.full(count, _NONE),
        row_of_column=np.full(2 * count, _NONE),
        profits=np.zeros(count),
        prices=np.zeros(2 * count),
    )
    search = _PathSearch(
        losses=np.zeros(2 * count),
        previous_rows=np.full(2 * count, _NONE),
        seen_by=np.full(2 * count, _NONE),
        settled_by=np.full(2 * count, _NONE),
        settled_columns=np.full(count + 1, _NONE),
    )
    for root in range(count):
        free_column, settled_count = _shortest_path(starts, columns, gains, matching, search, root)
        _update_duals(matching, search, root, search.losses[free_column], settled_count)
        _augment(matching, search, root, free_column)
    return matching.column_of_row


@inlined
def _shortest_path(
    starts: Ints, columns: Ints, gains: Floats, matching: _Matching, search: _PathSearch, root: int
) -> tuple[int, int]:
    """The free column that is cheapest to reach from the root, and the number settled before it."""
    frontier = [(np.inf, root)]  # a heap of (loss, column), whose first entry only gives numba the type
    row = root
    loss_at_row = 0.0
    settled_count = 0
    while True:
        for edge in range(starts[row], starts[row + 1] + 1):
            if edge < starts[row + 1]:
                column = columns[edge]
                gain = gains[edge]
            else:  # one more edge leaves the row unmatched
                column = len(matching.profits) + row
                gain = 0.0
            loss = loss_at_row - gain + matching.prices[column]
            unseen = search.seen_by[column] != root
            if unseen or (search.settled_by[column] != root and loss < search.losses[column]):
                search.seen_by[column] = root
                search.losses[column] = loss
                search.previous_rows[column] = row
                heapq.heappush(frontier, (loss, column))

        loss, column = heapq.heappop(frontier)
        while search.settled_by[column] == root:  # an entry that a cheaper path has since replaced
            loss, column = heapq.heappop(frontier)
        search.settled_by[column] = root
        row = matching.row_of_column[column]
        if row == _NONE:
            return column, settled_count
        search.settled_columns[settled_count] = column
        settled_count += 1
        loss_at_row = loss + matching.profits[row]


@inlined
def _update_duals(
    matching: _Matching, search: _PathSearch, root: int, loss: float, settled_count: int
) -> None:
    """Raise the settled columns' prices, until each is as dear to reach as the free column was."""
    for k in range(settled_count):
        column = search.settled_columns[k]
        rise = loss - search.losses[column]
        matching.prices[column] += rise
        matching.profits[matching.row_of_column[column]] -= rise
    matching.profits[root] = -loss


@inlined
def _augment(matching: _Matching, search: _PathSearch, root: int, free_column: int) -> None:
    """Walk the path back to the root: each row takes the column after it, and frees its own."""
    column = free_column
    while True:
        row = search.previous_rows[column]
        freed = matching.column_of_row[row]
        matching.row_of_column[column] = row
        matching.column_of_row[row] = column
        if row == root:
            return
        column = freed
