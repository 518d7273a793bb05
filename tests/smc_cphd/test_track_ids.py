"""The ids of tracks from particles, whose forward pass follows a divided mother on as a daughter."""

import numpy as np
import pytest

from cphd.tracking.ids import IdAssigner
from cphd.tracking.tracks import Tracks
from smc_cphd.tracking.extraction import ParentVotes, with_ids

MOTHER, FIRST, SECOND = 10, 20, 30


@pytest.mark.parametrize(
    ("keys_by_scan", "last_ids", "last_parents"),
    [
        ([[MOTHER], [FIRST], [FIRST, SECOND]], [2, 3], [1, 1]),
        ([[MOTHER], [FIRST], [MOTHER, FIRST]], [2, 3], [1, 1]),
        ([[MOTHER], [MOTHER, FIRST], [MOTHER, FIRST, SECOND]], [2, 4, 5], [1, 3, 3]),
    ],
    ids=["a sister is reported late", "the mother's key is reported late", "two divisions"],
)
def test_every_id_and_every_parent_has_rows(keys_by_scan, last_ids, last_parents):
    votes = ParentVotes()
    votes.add(np.array([FIRST, SECOND]), np.array([MOTHER, MOTHER]))
    table = IdAssigner().to_table()
    for keys in keys_by_scan:
        zeros = np.zeros(len(keys), np.int64)
        rows = Tracks(zeros, np.array(keys), zeros, zeros[:, None], zeros[:, None, None], zeros)
        assigner = IdAssigner.from_table(table)  # as a live tracker keeps it
        rows = with_ids(rows, assigner, votes, is_division=True)
        table = assigner.to_table()
    assert rows.ids.tolist() == last_ids
    assert rows.parents.tolist() == last_parents
