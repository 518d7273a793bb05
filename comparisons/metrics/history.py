"""Scan-by-scan scores of a filter's history: the fast path of studies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from comparisons.metrics.distances import set_distances
from comparisons.metrics.matching import Points
from cphd.errors import InputError

if TYPE_CHECKING:
    from cphd import Model, Scan


def score_scans(
    history: Sequence[Scan],
    truth_states: Sequence[Points],
    model: Model,
    cutoff: float,
    counts: list[int] | None = None,
) -> dict[str, np.ndarray]:
    """Score K scans against K arrays (n, d) of true states. Every value has shape (K,); the order is 2.

    Position and velocity are matched separately, with the same cut-off. GOSPA is on position, and its
    parts add up to its square. Hellinger distances are to certainty on the true count, which is that of the
    states unless `counts` are given.
    """
    if len(history) != len(truth_states):
        raise InputError(
            f"The filter ran {len(history)} scans but the truth has {len(truth_states)}; "
            "give one array of true states for every scan, empty ones too."
        )
    motion = model.motion

    def distances(names: Sequence[str]) -> dict[str, Points]:
        chosen = _selector([model.state_columns.index(name) for name in names])
        estimates = [scan.states[:, chosen] for scan in history]
        return set_distances(estimates, [states[:, chosen] for states in truth_states], cutoff)

    scores: dict[str, np.ndarray] = distances(motion.position_columns)
    if motion.velocity_columns:
        scores["ospa_velocity"] = distances(motion.velocity_columns)["ospa_position"]
    counts = counts or [len(states) for states in truth_states]
    for stage in ("predicted", "updated"):
        right = np.array([getattr(s, stage).probability(n) for s, n in zip(history, counts, strict=True)])
        scores[f"hellinger_{stage}"] = np.sqrt(1 - np.sqrt(right.clip(max=1)))  # H^2 = 1 - sum sqrt(p q)
    scores["count_map"] = np.array([scan.updated.mode for scan in history], dtype=np.int64)
    scores["count_true"] = np.array(counts, dtype=np.int64)
    scores["count_error"] = scores["count_map"] - scores["count_true"]
    return scores


def _selector(indices: list[int]) -> slice | list[int]:
    """A slice where the columns are adjacent, since it makes no copy."""
    first, stop = indices[0], indices[0] + len(indices)
    return slice(first, stop) if indices == list(range(first, stop)) else indices
