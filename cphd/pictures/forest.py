"""A run's tracks as arrays, with their families and colours."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array

from cphd.numerics.arrays import Floats, Ints
from cphd.result import Result
from cphd.tracking.tracks import by_time

FEW = 40  # up to this many tracks have their own colours and show their ids

# The Okabe-Ito colours without their yellow, and three more that show on white.
_PALETTE = to_rgba_array(
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255", "#999933"]
)


@dataclass(frozen=True)
class Forest:
    """T tracks over R rows, sorted by track and scan."""

    ids: Ints  # (T,)
    parent: Ints  # (T,), an index into the tracks, or -1
    first: Ints  # (T,), rows
    last: Ints  # (T,), rows
    scan: Ints  # (R,)
    states: Floats  # (R, D), with the columns of the mode
    rows: Ints  # (R,), in the result's table

    @classmethod
    def of(cls, result: Result, *, between_reports: bool = False) -> Self:
        """With `between_reports`, targets that report at their own times also have rows while silent."""
        if between_reports:
            tracks = by_time(result._tracks, result._sensor_scans.time_indices)
        else:
            tracks = result._shown(result._tracks)
        order = np.lexsort((tracks.scans, tracks.ids))
        ids, first, lengths = np.unique(tracks.ids[order], return_index=True, return_counts=True)
        return cls(
            ids=ids,
            parent=pd.Index(ids).get_indexer(tracks.parents[order[first]]),
            first=first,
            last=first + lengths - 1,
            scan=tracks.scans[order],
            states=tracks.states[order],
            rows=order,
        )

    @property
    def few(self) -> bool:
        return len(self.ids) <= FEW

    @property
    def daughters(self) -> Ints:
        return np.flatnonzero(self.parent >= 0)

    def alive(self, scans: int) -> Ints:
        """The number of tracks at each scan, from their first rows to their last."""
        begun = np.bincount(self.scan[self.first], minlength=scans + 1)
        ended = np.bincount(self.scan[self.last] + 1, minlength=scans + 1)
        return np.cumsum(begun - ended)[:-1]

    def roots(self) -> Ints:
        """The track that founded each track's family."""
        root = np.where(self.parent < 0, np.arange(len(self.ids)), self.parent)
        for _ in range(len(root).bit_length()):  # each pass doubles the generations that are climbed
            root = root[root]
        return root

    def colours(self) -> Floats:
        """(T, 4): by track if there are few, else by family."""
        if self.few:
            return _PALETTE[np.arange(len(self.ids)) % len(_PALETTE)]
        return _PALETTE[np.argsort(self.by_family_size())[self.roots()] % len(_PALETTE)]

    def family_sizes(self) -> Ints:
        """(T,): for a founder, the tracks in its family; 0 for others."""
        return np.bincount(self.roots(), minlength=len(self.ids))

    def by_family_size(self) -> Ints:
        """All tracks: the founders of large families first, and among equals the longest."""
        return np.lexsort((self.first - self.last, -self.family_sizes()))

    def branch_rows(self) -> Ints:
        """For each daughter, its parent's last row before it begins."""
        rows = []
        for daughter in self.daughters:
            first = self.first[self.parent[daughter]]
            last = self.last[self.parent[daughter]]
            before = np.searchsorted(self.scan[first : last + 1], self.scan[self.first[daughter]])
            rows.append(first + max(before - 1, 0))
        return np.array(rows, dtype=np.int64)
