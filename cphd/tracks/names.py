"""Lasting ids for chains that are found afresh at every scan: each is written on the nodes that bore it."""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Ints
from cphd.tracks.chains import CLUTTER
from cphd.tracks.footage import Beliefs
from cphd.tracks.records import Tracks


class Rows(NamedTuple):
    """The latest round's chains at each scan of the window."""

    scans: Ints  # (rows,)
    detections: Ints  # (rows,)
    states: Beliefs  # smoothed, and owned by the chain
    chains: Ints  # (nodes,)
    parents: Ints  # (chains,), or -1


class Names(NamedTuple):
    ids: Ints  # (nodes,), or 0
    parents: Ints  # (nodes,), the parent with which that id was first reported
    issued: int

    def extended(self, count: int) -> "Names":
        blank = np.zeros(count, np.int64)
        return Names(np.append(self.ids, blank), np.append(self.parents, blank), self.issued)

    def handed_to(self, kept: Ints, heirs: int, chains: Ints) -> "Names":
        """On these nodes only. The first few take their chain's oldest id, as its older nodes are dropped."""
        bearers = np.flatnonzero((self.ids > 0) & (chains != CLUTTER))[::-1]
        oldest = np.full(chains.max(initial=0) + 2, -1)
        oldest[chains[bearers]] = bearers
        sources = kept.copy()
        sources[:heirs] = np.where(
            oldest[chains[kept[:heirs]]] < 0, kept[:heirs], oldest[chains[kept[:heirs]]]
        )
        return Names(self.ids[sources], self.parents[sources], self.issued)


def unnamed() -> Names:
    return Names(np.empty(0, np.int64), np.empty(0, np.int64), 0)


def named(names: Names, scan_of: Ints, rows: Rows, scan: int, dividing: bool) -> tuple[Names, Tracks]:
    """The rows of one scan. A chain takes the oldest id on its nodes that no other has a better claim to."""
    own = np.arange(*np.searchsorted(rows.scans, [scan, scan + 1]))
    present, (ids, parents) = rows.states.owners[own], np.zeros((2, len(rows.parents) + 1), np.int64)
    # A mother who has divided keeps her id from her daughters. Other chains that have ended let theirs go.
    claims = {*present.tolist(), *(rows.parents.tolist() if dividing else ())}
    bearers, taken = np.flatnonzero((names.ids > 0) & (rows.chains != CLUTTER)), set[int]()
    for chain, name, parent in zip(*(of[bearers].tolist() for of in (rows.chains, *names[:2])), strict=True):
        if not ids[chain] and name not in taken:
            ids[chain], parents[chain] = name, parent
            taken.update([name] * (chain in claims))
    new = present[ids[present] == 0]
    parents[new] = ids[rows.parents[new]]
    ids[new] = names.issued + 1 + np.arange(len(new))

    first = np.zeros(len(scan_of), bool)
    first[np.unique(rows.chains, return_index=True)[1]] = True
    shown, renamed = np.zeros((2, len(ids)), bool)
    shown[present] = renamed[new] = True
    marked = (renamed[rows.chains] | (shown[rows.chains] & (names.ids == 0))) & (first | (scan_of <= scan))
    names = Names(
        np.where(marked, ids[rows.chains], names.ids),
        np.where(marked, parents[rows.chains], names.parents),
        names.issued + len(new),
    )
    own = own[np.argsort(ids[present])]
    chains, _, means, covariances = rows.states.rows(own)
    return names, Tracks(
        np.zeros(len(own), np.int64), ids[chains], parents[chains], means, covariances, rows.detections[own]
    )
