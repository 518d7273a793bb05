"""Whether estimates are as sure as they should be, and whether they hold on to their targets."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from comparisons.metrics.matching import Indices, Points, match_scans

HELD_SCANS = 3  # matched in so many scans, a target was had, not met by chance
LOST_SCANS = 10  # unmatched in so many at the end of its life, it is lost for good


def reliability(
    estimates: list[Points],
    covariances: Points,
    truth: list[Points],
    ids: Sequence[Indices] | None,
    cutoff: float,
) -> dict[str, float]:
    """`coverage` and, with ids, `lost_share`, unless they are 0 / 0. `covariances` has every scan's rows."""
    matches, scores = match_scans(estimates, truth, cutoff), {}
    starts, true_starts = (np.cumsum([0, *map(len, scans)]) for scans in (estimates, truth))
    ours, theirs = starts[matches.scans] + matches.a, true_starts[matches.scans] + matches.b
    if not len(ours):
        return {}
    errors = np.concatenate(estimates)[ours] - np.concatenate(truth)[theirs]
    spreads = covariances[ours] + (1e-9 * cutoff) ** 2 * np.eye(errors.shape[1])
    distances = np.einsum("ni,ni->n", errors, np.linalg.solve(spreads, errors[..., None])[..., 0])
    scores["coverage"] = float((distances <= chdtri(errors.shape[1], 0.05)).mean())
    if ids is not None:
        targets = np.unique(np.concatenate(ids), return_inverse=True)[1]
        ends, last_matched = np.zeros((2, targets.max() + 1), np.intp)
        np.maximum.at(ends, targets, np.repeat(np.arange(len(truth)), np.diff(true_starts)))
        np.maximum.at(last_matched, targets[theirs], matches.scans)
        if (had := np.bincount(targets[theirs], minlength=len(ends)) >= HELD_SCANS).any():
            scores["lost_share"] = float((ends - last_matched >= LOST_SCANS)[had].mean())
    return scores
