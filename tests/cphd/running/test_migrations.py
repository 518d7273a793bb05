"""The arrays of released checkpoints, under today's names."""

from pathlib import Path

import numpy as np
import pytest

from cphd.estimates.labels import Labels
from cphd.running.migrations import with_named_labels

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("name", ["gm-1", "gm-2", "smc-1", "smc-2", "live-gm-2"])
def test_the_table_of_labels_becomes_the_records_fields(name):
    with np.load(STORED / f"{name}.npz") as archive:
        stored = dict(archive)
    migrated = with_named_labels(stored)
    fields = {key.removeprefix("labels."): migrated[key] for key in migrated if key.startswith("labels.")}
    labels = Labels(**fields)
    np.testing.assert_array_equal(np.c_[labels.ids, labels.parents, labels.next_rows], stored["labels.table"])
    np.testing.assert_array_equal(labels.masses, stored.get("labels.masses", labels.ids > 0))
    assert all(migrated[key] is stored[key] for key in stored if key != "labels.table")


def test_a_checkpoint_from_before_the_first_scan_has_nothing_to_rename():
    assert with_named_labels({}) == {}
