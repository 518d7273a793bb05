"""Scores of identity and descent: links, spawns, edges, divisions and parents."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.spatial import KDTree

from comparisons.metrics.matching import Indices, Points, match

SPAWN_SCANS = 2  # how many scans apart two spawn events may be and still match
_SAMPLED_SCANS = 200  # enough for a median
_NEAR = 1 / 3  # of the distance between neighbours: well short of half-way to the wrong one
# In a sparse, slow scene the radius is so many typical displacements, but at least a share of that distance.
_DISPLACEMENTS = 5
_LEAST_SHARE = 1 / 5
INCLUSIVE = 1 + 1e-9  # "within" a radius includes the radius itself


@dataclass(frozen=True)
class TrackRows:
    """A table of states, sorted by scan. Ids and parents are codes from 0; a parent of -1 is none."""

    scans: Indices  # (r,)
    positions: Points  # (r, d)
    ids: Indices | None
    parents: Indices | None
    parent_ids: Indices | None = None  # in the ids' own codes; -1 also for a parent that has no row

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
    def parent_of_id(self) -> Indices:
        """Some files name the parent on one row only."""
        assert self.ids is not None and self.parent_ids is not None
        parent_of_id = np.full(self.ids.max(initial=-1) + 1, -1)
        np.maximum.at(parent_of_id, self.ids, self.parent_ids)
        return parent_of_id

    @cached_property
    def predecessors(self) -> Indices:
        """The row before each in its track or, for the first, its parent's latest; or -1."""
        assert self.ids is not None
        order = np.argsort(self.ids, kind="stable")
        same = np.diff(self.ids[order]) == 0
        before = np.full(len(order), -1)
        before[order[1:][same]] = order[:-1][same]
        if self.parent_ids is None or not len(order):
            return before
        parent_of_id = self.parent_of_id
        firsts = np.flatnonzero((before < 0) & (parent_of_id[self.ids] >= 0))  # of the daughters
        parents = parent_of_id[self.ids[firsts]]
        # In `order`, the rows are sorted by the key id * span + scan.
        span = self.scans.max() + 1
        keys = (self.ids * span + self.scans)[order]
        latest = np.searchsorted(keys, parents * span + self.scans[firsts]) - 1
        is_parents = (latest >= 0) & (self.ids[order[latest]] == parents)
        before[firsts] = np.where(is_parents, order[latest], -1)
        return before

    @cached_property
    def successor_counts(self) -> Indices:
        """(r,): how many rows have each as their predecessor."""
        before = self.predecessors
        return np.bincount(before[before >= 0], minlength=len(before))

    @cached_property
    def follows_split(self) -> np.ndarray:
        """(r,): whether each row's predecessor has other successors too."""
        return (self.predecessors >= 0) & (self.successor_counts[self.predecessors] > 1)

    @cached_property
    def splits(self) -> dict[int, list[int]]:
        """The successors of each row that has several."""
        successors = defaultdict(list)
        for row in np.flatnonzero(self.follows_split).tolist():
            successors[int(self.predecessors[row])].append(row)
        return dict(successors)

    @cached_property
    def branches(self) -> Indices:
        """(r,): a code that rows share if they follow each other with no split between."""
        before = self.predecessors
        rows = np.flatnonzero((before >= 0) & ~self.follows_split)
        edges = csr_array((np.ones(len(rows)), (before[rows], rows)), shape=(len(before), len(before)))
        return connected_components(edges, directed=False)[1]

    @cached_property
    def scale(self) -> float | None:
        """The typical distance between neighbours; with never two at once, a third of the path's extent."""
        scans = [self.positions[self.span(scan)] for scan in np.unique(self.scans)]
        crowds = [points for points in scans if len(points) > 1][:: 1 + len(scans) // _SAMPLED_SCANS]
        gaps = np.concatenate([[], *(KDTree(points).query(points, 2)[0][:, 1] for points in crowds)])
        if gaps.any():
            return float(np.median(gaps[gaps > 0]))
        extent = float(np.linalg.norm(np.ptp(self.positions, axis=0))) if scans else 0.0
        return extent / 3 if extent else None

    def usual_radius(self, cutoff: float) -> float:
        """Within which another table's rows match these."""
        radius = _NEAR * (self.scale or cutoff)
        before, after = self.links
        if self.scale and len(before):
            displacements = np.linalg.norm(self.positions[after] - self.positions[before], axis=1)
            slow_radius = max(_DISPLACEMENTS * np.median(displacements), _LEAST_SHARE * self.scale)
            radius = min(radius, slow_radius)
        return float(f"{radius:.2g}")

    @cached_property
    def spawns(self) -> tuple[Points, Points]:
        """Scan and place of each distinct (parent, first scan of its children): the children's mean."""
        assert self.ids is not None and self.parents is not None
        first = np.unique(self.ids, return_index=True)[1]
        parent = np.full(len(first), -1)
        np.maximum.at(parent, self.ids, self.parents)  # some files name the parent on one row only
        first = first[parent >= 0]
        parent = parent[parent >= 0]
        events = pd.DataFrame(self.positions[first]).groupby([parent, self.scans[first]]).mean()
        return events.index.get_level_values(1).to_numpy(float), events.to_numpy()


def matched_rows(estimates: TrackRows, truth: TrackRows, radius: float) -> Indices:
    """The row of the truth for each of ours, one to one in each scan, or -1."""
    matches = np.full(len(estimates.scans), -1)
    for scan in np.intersect1d(estimates.scans, truth.scans):
        ours = estimates.span(scan)
        theirs = truth.span(scan)
        rows, columns, _ = match(estimates.positions[ours], truth.positions[theirs], radius * INCLUSIVE)
        matches[ours][rows] = theirs.start + columns
    return matches


def edge_scores(estimates: TrackRows, truth: TrackRows, matches: Indices) -> dict[str, float]:
    """An edge is right if the truth has it; a division, if the truth's row has exactly the same successors.

    Unlike links and spawns, neither depends on who keeps the id at a division.
    """
    ours = estimates.predecessors
    theirs = truth.predecessors
    # Each array that is indexed by rows gets one more entry, which an index of -1, for none, then reads.
    sources = np.append(matches, -1)[ours]  # the true row that matches each of our rows' predecessor
    right = (sources >= 0) & (np.append(theirs, -1)[matches] == sources)
    scores = _f1("edge", int(right.sum()), int((ours >= 0).sum()), int((theirs >= 0).sum()))
    if estimates.parents is None or truth.parents is None:
        return scores
    successors = estimates.successor_counts
    right_successors = np.bincount(ours[right], minlength=len(ours))
    true_successors = truth.successor_counts
    divides = successors > 1
    is_exact = (right_successors == successors) & (np.append(true_successors, 0)[matches] == successors)
    true_divisions = int((true_successors > 1).sum())
    return scores | _f1("division", int((divides & is_exact).sum()), int(divides.sum()), true_divisions)


def link_scores(estimates: TrackRows, truth: TrackRows, matches: Indices) -> dict[str, float]:
    """A link is right when both its ends match the same true id."""
    assert truth.ids is not None
    true_id = np.append(truth.ids, -1)[matches]
    before, after = estimates.links
    right = np.count_nonzero((true_id[before] == true_id[after]) & (true_id[before] >= 0))
    return _f1("link", int(right), len(before), len(truth.links[0]))


def parent_scores(estimates: TrackRows, truth: TrackRows, matches: Indices) -> dict[str, float]:
    """Whether splits part the right targets, whenever they are said to happen.

    A split into n branches counts n - 1 times. Branches are right together if they follow different
    branches of one true split. No ids are compared, so it does not matter which branch keeps the parent's.
    """
    followed = _followed_branches(estimates, truth, matches)
    true_split_of = {  # by the branches that leave it
        branch: row
        for row, successors in truth.splits.items()
        for branch in truth.branches[successors].tolist()
    }
    found = Counter[int]()  # by true split
    right_of_ours = 0
    for successors in estimates.splits.values():
        pairs_of = defaultdict(list)  # (our branch, true branch), by true split
        for branch in estimates.branches[successors].tolist():
            for true_branch in followed[branch]:
                if true_branch in true_split_of:
                    pairs_of[true_split_of[true_branch]].append((branch, true_branch))
        shares = {split: _distinct_pairs(*np.transpose(pairs)) - 1 for split, pairs in pairs_of.items()}
        found.update(shares)
        right_of_ours += min(sum(shares.values()), len(successors) - 1)
    right_of_true = sum(min(count, len(truth.splits[split]) - 1) for split, count in found.items())
    right = min(right_of_ours, right_of_true)
    return _f1("parent", right, _added_by_splits(estimates), _added_by_splits(truth))


def _followed_branches(estimates: TrackRows, truth: TrackRows, matches: Indices) -> dict[int, set[int]]:
    """For each of our branches: its commonest true match, and the true ones whose commonest match it is."""
    is_matched = matches >= 0
    pairs, first_rows, counts = np.unique(
        np.column_stack([estimates.branches[is_matched], truth.branches[matches[is_matched]]]),
        axis=0,
        return_index=True,
        return_counts=True,
    )
    # The commonest comes last, so a dict keeps it. Of equals the earliest does, so that no id decides.
    pairs = pairs[np.lexsort((-first_rows, counts))]
    followed = defaultdict(set, {ours: {theirs} for ours, theirs in dict(pairs.tolist()).items()})
    best_follower = dict(pairs[:, ::-1].tolist())
    for theirs, ours in best_follower.items():
        followed[ours].add(theirs)

    # One split may be found in two steps. The short branch between them follows what its successors do.
    best_followers = set(best_follower.values())
    for row in sorted(estimates.splits, reverse=True):
        branch = int(estimates.branches[row])
        if branch not in best_followers:
            for successor in estimates.branches[estimates.splits[row]].tolist():
                followed[branch] |= followed[successor]
    return followed


def _distinct_pairs(first: Indices, second: Indices) -> int:
    """How many of the pairs (first[i], second[i]) can be chosen with no member twice."""
    if not len(first):
        return 0
    ends = first.astype(np.int32), second.astype(np.int32)
    graph = csr_array((np.ones(len(first)), ends))
    return int(np.count_nonzero(maximum_bipartite_matching(graph) >= 0))


def _added_by_splits(rows: TrackRows) -> int:
    return sum(len(successors) - 1 for successors in rows.splits.values())


def spawn_scores(estimates: TrackRows, truth: TrackRows, radius: float) -> dict[str, float]:
    """Match as many spawn events as possible, one to one, within the radius and SPAWN_SCANS."""
    scans, positions = estimates.spawns
    true_scans, true_positions = truth.spawns
    right = 0
    if len(scans) and len(true_scans):
        tree = KDTree(positions)
        true_tree = KDTree(true_positions)
        near = tree.sparse_distance_matrix(true_tree, radius * INCLUSIVE, output_type="ndarray")
        near = near[np.abs(scans[near["i"]] - true_scans[near["j"]]) <= SPAWN_SCANS]
        right = _distinct_pairs(near["i"], near["j"])
    return _f1("spawn", right, len(scans), len(true_scans))


def _f1(name: str, right: int, found: int, true: int) -> dict[str, float]:
    """F1, precision and recall, without any that would be 0 / 0."""
    ratios = {"f1": (2 * right, found + true), "precision": (right, found), "recall": (right, true)}
    return {f"{name}_{key}": top / bottom for key, (top, bottom) in ratios.items() if bottom}
