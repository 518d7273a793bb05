"""The one optimal matching behind OSPA, GOSPA and the identity scores."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cphd.numerics.records import concatenate_rows

Points = NDArray[np.float64]
Indices = NDArray[np.intp]

SMALL_PAIRS = 10_000  # up to here a full cost matrix is quicker than a tree
_DENSE_SHARE = 0.2  # past this share of all pairs, a list of the near ones outweighs the full matrix


def match(a: Points, b: Points, cutoff: float, order: float = 2) -> tuple[Indices, Indices, Points]:
    """Pair rows of a (m, d) and b (n, d) one to one so as to maximise sum(cutoff^order - distance^order).

    Returns the rows of a, the rows of b and the distances of the pairs, all closer than the cut-off.
    """
    pairs = len(a) * len(b)
    if pairs > SMALL_PAIRS:
        tree_a = KDTree(a)
        tree_b = KDTree(b)
        if tree_a.count_neighbors(tree_b, cutoff) <= _DENSE_SHARE * pairs:
            near = tree_a.sparse_distance_matrix(tree_b, cutoff, output_type="ndarray")
            chosen = assign(near["i"], near["j"], (near["v"] / cutoff) ** order, unmatched_cost=1)
            return _within(a, b, near["i"][chosen], near["j"][chosen], cutoff)
    cost = cdist(a, b)
    np.minimum(cost, cutoff, out=cost)
    cost /= cutoff
    cost **= order
    rows, columns = linear_sum_assignment(cost)
    return _within(a, b, rows, columns, cutoff)


def match_most(a: Points, b: Points, radius: float) -> tuple[Indices, Indices]:
    """As many pairs of rows within the radius as there can be; of such matchings, that of least squares."""
    near = KDTree(a).sparse_distance_matrix(KDTree(b), radius, output_type="ndarray")
    chosen = assign(near["i"], near["j"], (near["v"] / radius) ** 2, unmatched_cost=len(a) + 1)
    return near["i"][chosen], near["j"][chosen]


def assign(rows: Indices, columns: Indices, costs: np.ndarray, unmatched_cost: float) -> Indices:
    """The edges of the cheapest matching, in order of row, where a row may also stay unmatched at a cost."""
    if not len(rows):
        return np.empty(0, np.intp)
    row_count = rows.max() + 1
    column_count = columns.max() + 1
    # Each row also gets a column of its own, which stands for "unmatched".
    # Every cost is raised by 1, because the solver reads 0 as "no edge".
    own = np.arange(row_count)
    all_costs = 1.0 + np.append(costs, np.full(row_count, unmatched_cost))
    ends = np.append(rows, own).astype(np.int32), np.append(columns, column_count + own).astype(np.int32)
    graph = csr_array((all_costs, ends), shape=(row_count, column_count + row_count))
    _, column_of_row = min_weight_full_bipartite_matching(graph)
    chosen = np.flatnonzero(column_of_row[rows] == columns)
    return chosen[np.argsort(rows[chosen])]


def _within(
    a: Points, b: Points, rows: Indices, columns: Indices, cutoff: float
) -> tuple[Indices, Indices, Points]:
    distances = np.linalg.norm(a[rows] - b[columns], axis=1)
    close = distances < cutoff
    return rows[close], columns[close], distances[close]


class Matches(NamedTuple):
    """The pairs of `match` in many scans. Rows are counted within their scan."""

    scans: Indices
    a: Indices
    b: Indices
    costs: Points  # (distance / cutoff)^order


def match_scans(a: list[Points], b: list[Points], cutoff: float, order: float = 2) -> Matches:
    """`match` in each of K scans, given as K arrays on either side."""
    sizes_a = [len(points) for points in a]
    sizes_b = [len(points) for points in b]
    padded_pairs = len(a) * max(sizes_a, default=0) * max(sizes_b, default=0)
    if 0 < padded_pairs <= 100 * SMALL_PAIRS:
        return _padded_matches(_pad(a, sizes_a, np.inf), _pad(b, sizes_b, -np.inf), cutoff, order)
    none = np.empty(0, np.intp)
    parts = [Matches(none, none, none, np.empty(0))]
    for scan, (points_a, points_b) in enumerate(zip(a, b, strict=True)):
        rows, columns, distances = match(points_a, points_b, cutoff, order)
        parts.append(Matches(np.full(len(rows), scan), rows, columns, (distances / cutoff) ** order))
    return concatenate_rows(parts)


def matched_rows_of_scans(a: list[Points], b: list[Points], matches: Matches) -> tuple[Indices, Indices]:
    """The rows of each pair, counted through all scans."""
    starts_a = np.cumsum([0, *map(len, a)])
    starts_b = np.cumsum([0, *map(len, b)])
    return starts_a[matches.scans] + matches.a, starts_b[matches.scans] + matches.b


def _pad(scans: list[Points], sizes: list[int], fill: float) -> Points:
    """(d, K, widest): padding lies at infinity, so it is beyond the cut-off of everything."""
    stacked = np.concatenate(scans)
    padded = np.full((stacked.shape[1], len(scans), max(sizes)), fill)
    padded[:, np.arange(max(sizes)) < np.array(sizes)[:, None]] = stacked.T
    return padded


def _padded_matches(a: Points, b: Points, cutoff: float, order: float) -> Matches:
    """Many small scans at once: per scan, numpy's call overhead would cost ten times the matching."""
    squared = np.square((a[:, :, :, None] - b[:, :, None, :]) / cutoff).sum(axis=0)  # (K, m, n)
    cost = np.minimum(squared, 1.0) ** (order / 2)
    assigned = np.array([linear_sum_assignment(scan) for scan in cost])  # (K, 2, min(m, n))
    chosen = cost[np.arange(len(cost))[:, None], assigned[:, 0], assigned[:, 1]]
    close = chosen < 1
    return Matches(close.nonzero()[0], assigned[:, 0][close], assigned[:, 1][close], chosen[close])
