"""Lasting ids for tracks that are found afresh at every scan: each is written on the nodes that bore it."""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Ints
from cphd.tracking.association import CLUTTER
from cphd.tracking.ids import IdAssigner, Identity


class NodeIds(NamedTuple):
    ids: Ints  # (nodes,), or 0
    parents: Ints  # (nodes,), the parent with which that id was first reported
    issued: int

    @classmethod
    def none(cls) -> "NodeIds":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), 0)

    def extended(self, count: int) -> "NodeIds":
        """With so many new nodes."""
        blank = np.zeros(count, np.int64)
        return NodeIds(np.append(self.ids, blank), np.append(self.parents, blank), self.issued)

    def carried_over(self, carried: Ints, later: Ints, track_of: Ints) -> "NodeIds":
        """On the `carried` nodes and the `later` ones only. A carried node takes its track's oldest id."""
        newest_first = self._bearers(track_of)[::-1]
        oldest = np.full(track_of.max(initial=0) + 2, -1)  # by track; the last entry serves CLUTTER
        oldest[track_of[newest_first]] = newest_first  # the last assignment stands
        donors = oldest[track_of[carried]]
        nodes = np.append(np.where(donors < 0, carried, donors), later)
        return NodeIds(self.ids[nodes], self.parents[nodes], self.issued)

    def inherited(self, track_of: Ints, claimants: set[int]) -> IdAssigner:
        """Each track takes the oldest id on its nodes, unless one of the `claimants` bore that id earlier."""
        identities: dict[int, Identity] = {}
        claimed: set[int] = set()
        bearers = self._bearers(track_of)
        borne = map(Identity, self.ids[bearers].tolist(), self.parents[bearers].tolist())
        for track, identity in zip(track_of[bearers].tolist(), borne, strict=True):
            if track not in identities and identity.id not in claimed:
                identities[track] = identity
                if track in claimants:
                    claimed.add(identity.id)
        return IdAssigner(identities, self.issued)

    def written_on(self, nodes: Ints, track_of: Ints, assigner: IdAssigner) -> "NodeIds":
        """With the identities of these nodes' tracks on them."""
        ids = self.ids.copy()
        parents = self.parents.copy()
        ids[nodes], parents[nodes] = assigner.look_up(track_of[nodes])
        return NodeIds(ids, parents, assigner.issued)

    def _bearers(self, track_of: Ints) -> Ints:
        return np.flatnonzero((self.ids > 0) & (track_of != CLUTTER))
