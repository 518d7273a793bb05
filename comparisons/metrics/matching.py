"""The one optimal matching behind OSPA, GOSPA and the identity scores."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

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
        tree_a, tree_b = KDTree(a), KDTree(b)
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
    m, n = tree_a.n, tree_b.n
    # Each row also gets a column of its own, at the cut-off's cost, which stands for "unmatched".
    # Every cost is raised by 1, because the solver reads 0 as "no edge".
    own = np.arange(m)
    cost = np.concatenate([1 + (near["v"] / cutoff) ** order, np.full(m, 2.0)])
    ends = np.concatenate([near["i"], own]), np.concatenate([near["j"], n + own])
    graph = csr_array((cost, tuple(end.astype(np.int32) for end in ends)), shape=(m, n + m))
    rows, columns = min_weight_full_bipartite_matching(graph)
    return rows[columns < n], columns[columns < n]


def _within(
    a: Points, b: Points, rows: Indices, columns: Indices, cutoff: float
) -> tuple[Indices, Indices, Points]:
    distances = np.linalg.norm(a[rows] - b[columns], axis=1)
    close = distances < cutoff
    return rows[close], columns[close], distances[close]


def match_totals(a: list[Points], b: list[Points], cutoff: float, order: float) -> tuple[Points, Points]:
    """For each of K scans: the number of pairs of `match`, and their sum of (distance / cutoff)^order."""
    sizes_a, sizes_b = [len(points) for points in a], [len(points) for points in b]
    if 0 < len(a) * max(sizes_a, default=0) * max(sizes_b, default=0) <= 100 * SMALL_PAIRS:
        return _padded_totals(_pad(a, sizes_a, np.inf), _pad(b, sizes_b, -np.inf), cutoff, order)
    distances = [match(left, right, cutoff, order)[2] for left, right in zip(a, b, strict=True)]
    return (
        np.array([len(d) for d in distances], dtype=float),
        np.array([np.sum((d / cutoff) ** order) for d in distances], dtype=float),
    )


def _pad(scans: list[Points], sizes: list[int], fill: float) -> Points:
    """(d, K, widest): padding lies at infinity, so it is beyond the cut-off of everything."""
    stacked = np.concatenate(scans)
    padded = np.full((stacked.shape[1], len(scans), max(sizes)), fill)
    padded[:, np.arange(max(sizes)) < np.array(sizes)[:, None]] = stacked.T
    return padded


def _padded_totals(a: Points, b: Points, cutoff: float, order: float) -> tuple[Points, Points]:
    """Many small scans at once: per scan, numpy's call overhead would cost ten times the matching."""
    squared = np.square((a[:, :, :, None] - b[:, :, None, :]) / cutoff).sum(axis=0)  # (K, m, n)
    cost = np.minimum(squared, 1.0) ** (order / 2)
    assigned = np.array([linear_sum_assignment(scan) for scan in cost])  # (K, 2, min(m, n))
    chosen = cost[np.arange(len(cost))[:, None], assigned[:, 0], assigned[:, 1]]
    close = chosen < 1
    return close.sum(axis=1).astype(float), (chosen * close).sum(axis=1)
