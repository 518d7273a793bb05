"""Scores of identity and descent: link F1, identity switches and spawn F1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.spatial import KDTree

from comparisons.metrics.matching import Indices, Points, match

SPAWN_SCANS = 2  # how many scans apart two spawn events may be and still match
_INCLUSIVE = 1 + 1e-9  # "within" a radius includes the radius itself


@dataclass(frozen=True)
class Rows:
    """A table of states, sorted by scan. Ids and parents are codes from 0; a parent of -1 is none."""

    scans: Indices  # (r,)
    positions: Points  # (r, d)
    ids: Indices | None
    parents: Indices | None

    def span(self, scan: int) -> slice:
        return slice(*np.searchsorted(self.scans, [scan, scan + 1]))

    @cached_property
    def links(self) -> tuple[Indices, Indices]:
        """The earlier and later row of each pair with one id in two consecutive scans."""
        assert self.ids is not None
        order = np.argsort(self.ids, kind="stable")
        linked = (np.diff(self.ids[order]) == 0) & (np.diff(self.scans[order]) == 1)
        return order[:-1][linked], order[1:][linked]

    @cached_property
    def spawns(self) -> tuple[Points, Points]:
        """Scan and place of each distinct (parent, first scan of its children): the children's mean."""
        assert self.ids is not None and self.parents is not None
        first = np.unique(self.ids, return_index=True)[1]
        parent = np.full(len(first), -1)
        np.maximum.at(parent, self.ids, self.parents)  # some files name the parent on one row only
        first, parent = first[parent >= 0], parent[parent >= 0]
        events = pd.DataFrame(self.positions[first]).groupby([parent, self.scans[first]]).mean()
        return events.index.get_level_values(1).to_numpy(float), events.to_numpy()


def link_scores(estimates: Rows, truth: Rows, radius: float) -> dict[str, float]:
    """A link is right when both its ends match the same true id."""
    assert truth.ids is not None
    true_id = np.full(len(estimates.scans), -1)
    for scan in np.intersect1d(estimates.scans, truth.scans):
        ours, theirs = estimates.span(scan), truth.span(scan)
        rows, columns, _ = match(estimates.positions[ours], truth.positions[theirs], radius * _INCLUSIVE)
        true_id[ours][rows] = truth.ids[theirs][columns]
    before, after = estimates.links
    right = np.count_nonzero((true_id[before] == true_id[after]) & (true_id[before] >= 0))
    return _f1("link", int(right), len(before), len(truth.links[0]))


def identity_switches(estimates: Rows, truth: Rows, radius: float) -> int:
    """How often a true target is matched to another id than it last was.

    As in CLEAR MOT, a pair stays matched while it is within the radius, so a near pass is no switch.
    """
    assert estimates.ids is not None and truth.ids is not None
    radius *= _INCLUSIVE
    last = np.full(truth.ids.max(initial=-1) + 1, -1)  # by true id: the id that it last matched
    switches = 0
    for scan in np.intersect1d(estimates.scans, truth.scans):
        ours, theirs = estimates.span(scan), truth.span(scan)
        ids, true_ids = estimates.ids[ours], truth.ids[theirs]
        a, b = estimates.positions[ours], truth.positions[theirs]
        _, rows, columns = np.intersect1d(ids, last[true_ids], return_indices=True)
        kept = np.linalg.norm(a[rows] - b[columns], axis=1) < radius
        free_a, free_b = np.delete(np.arange(len(a)), rows[kept]), np.delete(np.arange(len(b)), columns[kept])
        rows, columns, _ = match(a[free_a], b[free_b], radius)
        new, targets = ids[free_a[rows]], true_ids[free_b[columns]]
        switches += int(np.count_nonzero((last[targets] >= 0) & (last[targets] != new)))
        last[targets] = new
    return switches


def spawn_scores(estimates: Rows, truth: Rows, radius: float) -> dict[str, float]:
    """Match as many spawn events as possible, one to one, within the radius and SPAWN_SCANS."""
    (scans, places), (true_scans, true_places) = estimates.spawns, truth.spawns
    right = 0
    if len(scans) and len(true_scans):
        tree, true_tree = KDTree(places), KDTree(true_places)
        near = tree.sparse_distance_matrix(true_tree, radius * _INCLUSIVE, output_type="ndarray")
        near = near[np.abs(scans[near["i"]] - true_scans[near["j"]]) <= SPAWN_SCANS]
        ends = near["i"].astype(np.int32), near["j"].astype(np.int32)
        graph = csr_array((np.ones(len(near)), ends), shape=(len(scans), len(true_scans)))
        right = int(np.count_nonzero(maximum_bipartite_matching(graph) >= 0))
    return _f1("spawn", right, len(scans), len(true_scans))


def _f1(name: str, right: int, found: int, true: int) -> dict[str, float]:
    """F1, precision and recall, without any that would be 0 / 0."""
    ratios = {"f1": (2 * right, found + true), "precision": (right, found), "recall": (right, true)}
    return {f"{name}_{key}": top / bottom for key, (top, bottom) in ratios.items() if bottom}
