"""Track ids: the one place where they are issued, for every kind of tracker.

A tracker knows its tracks by keys of its own. Ids count from 1 in the order in which tracks are presented,
and a parent's id is given only if that parent was reported before its daughter.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Ints
from cphd.tracking.tracks import Tracks, one_row_per_scan_and_id

_DIVIDED = 0  # in place of the id of a mother who has divided; her former id is then the parent's


class Identity(NamedTuple):
    id: int
    parent: int  # its parent's id, or 0


class NewTrack(NamedTuple):
    key: int
    parent_key: int  # any number that is no track's key, if it has no parent
    first_scan: int


class IdTable(NamedTuple):
    """An `IdAssigner` as arrays, which a checkpoint can hold."""

    keys: Ints
    ids: Ints
    parents: Ints
    issued: int


class IdAssigner:
    """The identity of each key, and the count of the ids that have been issued."""

    def __init__(self, identities: Mapping[int, Identity] | None = None, issued: int = 0) -> None:
        self.identities = dict(identities or {})
        self.issued = issued

    @classmethod
    def from_table(cls, table: IdTable) -> "IdAssigner":
        identities = map(Identity, table.ids.tolist(), table.parents.tolist())
        return cls(dict(zip(table.keys.tolist(), identities, strict=True)), table.issued)

    def to_table(self) -> IdTable:
        keys = np.array(list(self.identities), np.int64)
        return IdTable(keys, *self.look_up(keys), self.issued)

    def issue(self, new_tracks: Iterable[NewTrack], *, mothers_go_on: bool = False) -> None:
        """Give each of these tracks the next id. A parent must come before its daughters.

        With `mothers_go_on`, the tracker follows a divided mother on as one of her two daughters, and must
        present its tracks scan by scan. Her key then has no id until it is passed to `renew`.
        """
        first_scans: dict[int, int] = {}
        for track in new_tracks:
            mother = track.parent_key
            is_known = mother in self.identities and first_scans.get(mother, -np.inf) < track.first_scan
            parent = self._last_id(mother) if is_known else 0
            self._issue(track.key, parent)
            first_scans[track.key] = track.first_scan
            if mothers_go_on and parent:
                self.identities[mother] = Identity(_DIVIDED, parent)

    def renew(self, keys: Iterable[int]) -> None:
        """Give the next id to each of these keys that was a divided mother's, and is now her daughter's.

        This waits until the key is reported again, so that no id or parent is issued that has no rows.
        """
        for key in keys:
            identity = self.identities[key]
            if identity.id == _DIVIDED:
                self._issue(key, identity.parent)

    def _last_id(self, key: int) -> int:
        """The id under which this key was last reported."""
        identity = self.identities[key]
        return identity.parent if identity.id == _DIVIDED else identity.id

    def _issue(self, key: int, parent: int) -> None:
        self.issued += 1
        self.identities[key] = Identity(self.issued, parent)

    def look_up(self, keys: Ints) -> tuple[Ints, Ints]:
        """The id and the parent's id of each key; both 0 for a key that has none."""
        distinct, places = np.unique(keys, return_inverse=True)
        found = [self.identities.get(key, (0, 0)) for key in distinct.tolist()]
        ids, parents = np.array(found, np.int64).reshape(-1, 2).T
        return ids[places], parents[places]

    def label(self, rows: Tracks) -> Tracks:
        """Rows that have keys in the place of ids, with their ids and parents, and in order."""
        ids, parents = self.look_up(rows.ids)
        return one_row_per_scan_and_id(rows._replace(ids=ids, parents=parents))
