"""Bringing the arrays of older checkpoints up to date. They are named after the fields of records."""

from typing import Any

import numpy as np


def with_named_labels(arrays: dict[str, Any]) -> dict[str, Any]:
    """Turn the labels of a checkpoint of version 1 or 2 into the fields of `Labels`.

    Those versions hold one table, whose columns are now fields of their own. Version 1 also lacks the masses.

    Parameters
    ----------
    arrays
        The checkpoint's arrays by name. They are not changed.

    Returns
    -------
    dict
        The arrays under today's names. A filter that was saved before its first scan has none to rename.
    """
    migrated = dict(arrays)
    table = migrated.pop("labels.table", None)
    if table is None:
        return migrated
    for column, field in enumerate(("ids", "parents", "next_rows")):
        migrated[f"labels.{field}"] = np.ascontiguousarray(table[:, column])
    if "labels.masses" not in migrated:
        # The masses only refine the next scan's estimates, so one target for each id is near enough.
        migrated["labels.masses"] = (migrated["labels.ids"] > 0).astype(float)
    return migrated
