"""The arrays of released checkpoints, under today's names."""

from pathlib import Path

import numpy as np
import pytest

from cphd.estimates.labels import Labels
from cphd.running.migrations import migrated

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("name", ["gm-1", "gm-2", "smc-1", "smc-2", "live-gm-2"])
def test_the_table_of_labels_becomes_the_records_fields(name):
    with np.load(STORED / f"{name}.npz") as archive:
        stored = dict(archive)
    arrays = migrated(stored, version=int(name[-1]))
    fields = {key.removeprefix("labels."): arrays[key] for key in arrays if key.startswith("labels.")}
    labels = Labels(**fields)
    np.testing.assert_array_equal(np.c_[labels.ids, labels.parents, labels.next_rows], stored["labels.table"])
    np.testing.assert_array_equal(labels.masses, stored.get("labels.masses", labels.ids > 0))
    kept = [array.tobytes() for array in arrays.values()]
    assert all(stored[key].tobytes() in kept for key in stored if key != "labels.table")


def test_a_checkpoint_from_before_the_first_scan_has_nothing_to_rename():
    assert migrated({}, version=1) == {}
