"""Maximum-weight matching in a large, sparse, bipartite graph.

scipy's sparse solver sweeps every column for each path: it needs seconds for the 30,000 detections of a
cell film. These shortest augmenting paths touch only the columns that they reach.
"""

import heapq

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.kernel import kernel


@kernel
def _match(starts: Ints, columns: Ints, gains: Floats, count: int) -> Ints:
    # Column count + r stands for leaving row r unmatched. A row's profit on a column is gain - price.
    matches, profits = np.zeros(count, np.int64), np.zeros(count)
    holders, prices = np.zeros(2 * count, np.int64), np.zeros(2 * count)  # holders are rows plus one
    losses, via, reached = np.zeros(2 * count), np.zeros(2 * count, np.int64), np.zeros(2 * count, np.int64)
    settled = np.zeros(count + 1, np.int64)
    for root in range(count):
        # Dijkstra's search for the cheapest way to make room. reached is 2 root + 1 if seen, + 2 if settled.
        row, base, found, column, loss = root, 0.0, 0, 0, 0.0
        frontier = [(np.inf, root)]
        while True:
            for k in range(starts[row], starts[row + 1] + 1):
                column, gain = (columns[k], gains[k]) if k < starts[row + 1] else (count + row, 0.0)
                loss = base - gain + prices[column]
                if reached[column] <= 2 * root or (reached[column] == 2 * root + 1 and loss < losses[column]):
                    reached[column], losses[column], via[column] = 2 * root + 1, loss, row
                    heapq.heappush(frontier, (loss, column))
            loss, column = heapq.heappop(frontier)
            while reached[column] == 2 * root + 2:
                loss, column = heapq.heappop(frontier)
            reached[column] = 2 * root + 2
            if not holders[column]:
                break
            settled[found], row = column, holders[column] - 1
            found += 1
            base = loss + profits[row]
        for k in range(found):
            rise = loss - losses[settled[k]]
            prices[settled[k]] += rise
            profits[holders[settled[k]] - 1] -= rise
        profits[root], row = -loss, -1
        while row != root:
            row = via[column]
            holders[column] = row + 1
            matches[row], column = column, matches[row]
    return matches


def best_matching(rows: Ints, columns: Ints, gains: Floats, count: int) -> Ints:
    """For each of `count` rows, its column in the matching of greatest total gain, or -1."""
    order = np.argsort(rows, kind="stable")
    matches = _match(np.searchsorted(rows[order], np.arange(count + 1)), columns[order], gains[order], count)
    return np.where(matches < count, matches, -1)
