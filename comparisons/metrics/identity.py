"""The usual scores of multiple object tracking: CLEAR MOT's switches and MOTA, and the identity F1."""

import numpy as np
from scipy.spatial import KDTree

from comparisons.metrics.lineage import INCLUSIVE, TrackRows
from comparisons.metrics.matching import assign, match_most


def clear_mot(estimates: TrackRows, truth: TrackRows, radius: float) -> dict[str, float]:
    """identity_switches, and MOTA = 1 - (misses + false estimates + switches) / true rows.

    A switch is a true target's match to another id than its last. A pair stays matched while it is within the
    radius, so a near pass is no switch.
    """
    assert estimates.ids is not None and truth.ids is not None
    radius *= INCLUSIVE
    last = np.full(truth.ids.max(initial=-1) + 1, -1)  # by true id: the id that it last matched
    switches = 0
    matches = 0
    for scan in np.intersect1d(estimates.scans, truth.scans):
        ours = estimates.span(scan)
        theirs = truth.span(scan)
        ids = estimates.ids[ours]
        true_ids = truth.ids[theirs]
        positions = estimates.positions[ours]
        true_positions = truth.positions[theirs]

        order = np.argsort(ids)
        former = order[np.searchsorted(ids, last[true_ids], sorter=order).clip(max=len(ids) - 1)]  # (true,)
        is_near = np.linalg.norm(positions[former] - true_positions, axis=1) < radius
        going_on = np.flatnonzero((ids[former] == last[true_ids]) & is_near)
        kept, firsts = np.unique(former[going_on], return_index=True)  # two targets may claim one id

        free = np.delete(np.arange(len(ids)), kept)
        true_free = np.delete(np.arange(len(true_ids)), going_on[firsts])
        rows, columns = match_most(positions[free], true_positions[true_free], radius)
        new = ids[free[rows]]
        targets = true_ids[true_free[columns]]
        switches += int(np.count_nonzero((last[targets] >= 0) & (last[targets] != new)))
        matches += len(kept) + len(new)
        last[targets] = new
    scores = {"identity_switches": float(switches)}
    if len(truth.ids):
        errors = len(truth.ids) + len(estimates.ids) - 2 * matches + switches
        scores["mota"] = 1 - errors / len(truth.ids)
    return scores


def identity_f1(estimates: TrackRows, truth: TrackRows, radius: float) -> float:
    """IDF1: the share of rows that are right, once whole tracks are paired one to one with true targets."""
    assert estimates.ids is not None and truth.ids is not None
    near_ids = [np.empty((0, 2), np.intp)]
    for scan in np.intersect1d(estimates.scans, truth.scans):
        ours = estimates.span(scan)
        theirs = truth.span(scan)
        near = KDTree(estimates.positions[ours]).sparse_distance_matrix(
            KDTree(truth.positions[theirs]), radius * INCLUSIVE, output_type="ndarray"
        )
        near_ids.append(np.column_stack([estimates.ids[ours][near["i"]], truth.ids[theirs][near["j"]]]))
    pairs, scans_together = np.unique(np.concatenate(near_ids), axis=0, return_counts=True)
    if not len(pairs):
        return 0.0
    most = scans_together.max()
    chosen = assign(pairs[:, 0], pairs[:, 1], most - scans_together, unmatched_cost=most)
    return float(2 * scans_together[chosen].sum() / (len(estimates.ids) + len(truth.ids)))
