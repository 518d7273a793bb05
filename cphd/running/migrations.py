"""The arrays of a checkpoint of an earlier format version, under the names of the present one."""

from typing import Any

import numpy as np

Arrays = dict[str, Any]

# The beginnings of names in version 2, and what version 3 has in their place. The first that fits is taken.
_RENAMED_IN_3 = {
    "pool.": "undetected.",
    # The window of the Gaussian fixed-lag smoother.
    "recent.sensors": "window.sensor_indices",
    "recent.jolts": "window.global_shifts",
    "recent.unseen.": "window.undetected.",
    "recent.rows.chains": "window.tracks.track_of",
    "recent.rows.": "window.tracks.",
    "recent.names.": "window.node_ids.",
    # That of the particle one.
    "recent.front.pool.": "window.state.undetected.",
    "recent.front.": "window.state.",
    "recent.issued": "window.ids.issued",
    "recent.": "window.",
}
# Arrays whose columns became fields of their own.
_SPLIT_IN_3 = {
    "labels.table": ("labels.ids", "labels.parents", "labels.next_rows"),
    "window.names": ("window.ids.keys", "window.ids.ids", "window.ids.parents"),
}


def migrated(arrays: Arrays, version: int) -> Arrays:
    if version < 2:
        arrays = _from_1_to_2(arrays)
    if version < 3:
        arrays = _from_2_to_3(arrays)
    if version < 4:
        arrays = _from_3_to_4(arrays)
    return arrays


def _from_1_to_2(arrays: Arrays) -> Arrays:
    """Version 1 has no masses behind its labels. They only refine the next scan's estimates."""
    if "labels.table" not in arrays:
        return arrays
    return arrays | {"labels.masses": (arrays["labels.table"][:, 0] > 0).astype(float)}


def _from_2_to_3(arrays: Arrays) -> Arrays:
    renamed = {_name_in_3(name): array for name, array in arrays.items()}
    for table, fields in _SPLIT_IN_3.items():
        if table in renamed:
            renamed |= dict(zip(fields, np.ascontiguousarray(renamed.pop(table).T), strict=True))
    return renamed


def _from_3_to_4(arrays: Arrays) -> Arrays:
    """The undetected intensity gains a first axis, for its one mode; and nodes gain their noises."""
    arrays = dict(arrays)
    for prefix in ("undetected.", "window.state.undetected."):
        for old, new in (("masses", "masses"), ("mean", "means"), ("covariance", "covariances")):
            if prefix + old in arrays:
                arrays[prefix + new] = arrays.pop(prefix + old)[None]
    if "window.nodes.points" in arrays:
        count, width = arrays["window.nodes.points"].shape
        arrays["window.nodes.noises"] = np.full((count, width, width), np.nan)
    return arrays


def _name_in_3(name: str) -> str:
    for old, new in _RENAMED_IN_3.items():
        if name.startswith(old):
            return new + name.removeprefix(old)
    return name
