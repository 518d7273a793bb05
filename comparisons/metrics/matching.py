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
            rows, columns = _assign_near(tree_a, tree_b, cutoff, order)
            return _within(a, b, rows, columns, cutoff)
    cost = cdist(a, b)
    np.minimum(cost, cutoff, out=cost)
    cost /= cutoff
    cost **= order
    rows, columns = linear_sum_assignment(cost)
    return _within(a, b, rows, columns, cutoff)


def _assign_near(tree_a: KDTree, tree_b: KDTree, cutoff: float, order: float) -> tuple[Indices, Indices]:
    near = tree_a.sparse_distance_matrix(tree_b, cutoff, output_type="ndarray")
    m = tree_a.n
    n = tree_b.n
    # Each row also gets a column of its own, at the cut-off's cost, which stands for "unmatched".
    # Every cost is raised by 1, because the solver reads 0 as "no edge".
    own = np.arange(m)
    cost = np.concatenate([1 + (near["v"] / cutoff) ** order, np.full(m, 2.0)])
    edge_rows = np.concatenate([near["i"], own]).astype(np.int32)
    edge_columns = np.concatenate([near["j"], n + own]).astype(np.int32)
    graph = csr_array((cost, (edge_rows, edge_columns)), shape=(m, n + m))
    rows, columns = min_weight_full_bipartite_matching(graph)
    return rows[columns < n], columns[columns < n]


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
