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
    """Score a filter's estimates and count against the truth, scan by scan.

    Position and velocity are matched separately, with the same cut-off and order 2.

    Parameters
    ----------
    history : sequence of Scan
        K scans, such as `Result.history`.
    truth_states : sequence of ndarray, shape (n, d)
        The true states at each of them, in the model's `state_columns`.
    model : Model
        It says which columns are the position and the velocity.
    cutoff : float
        Of OSPA and GOSPA, in the state's units.
    counts : list of int, optional
        The true number of targets at each scan: by default that of its states.

    Returns
    -------
    dict of str to ndarray, shape (K,)
        ospa_position and, if the state has a velocity, ospa_velocity; gospa on position, and
        gospa_localisation, gospa_missed and gospa_false, which add up to its square; hellinger_predicted and
        hellinger_updated, to certainty on the true count; and count_map, count_true and count_error.

    Raises
    ------
    InputError
        If the history and the truth differ in length, or the cut-off is not positive.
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
    first = indices[0]
    stop = first + len(indices)
    return slice(first, stop) if indices == list(range(first, stop)) else indices
