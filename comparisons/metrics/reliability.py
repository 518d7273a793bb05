"""Whether estimates are as sure as they should be, and whether they hold on to their targets."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from comparisons.metrics.matching import Indices, Points, match_scans, matched_rows_of_scans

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
    matches = match_scans(estimates, truth, cutoff)
    if not len(matches.scans):
        return {}
    ours, theirs = matched_rows_of_scans(estimates, truth, matches)

    # An error e is covered if e' P^-1 e is within the 95% point of chi-squared.
    errors = np.concatenate(estimates)[ours] - np.concatenate(truth)[theirs]  # (pairs, axes)
    spreads = covariances[ours] + (1e-9 * cutoff) ** 2 * np.eye(errors.shape[1])
    distances = np.einsum("ni,ni->n", errors, np.linalg.solve(spreads, errors[..., None])[..., 0])
    scores = {"coverage": float((distances <= chdtri(errors.shape[1], 0.05)).mean())}
    if ids is None:
        return scores

    distinct, target_of_row = np.unique(np.concatenate(ids), return_inverse=True)
    last_alive = np.zeros(len(distinct), np.intp)
    np.maximum.at(last_alive, target_of_row, np.repeat(np.arange(len(truth)), list(map(len, truth))))
    last_matched = np.zeros(len(distinct), np.intp)
    np.maximum.at(last_matched, target_of_row[theirs], matches.scans)
    was_held = np.bincount(target_of_row[theirs], minlength=len(distinct)) >= HELD_SCANS
    if was_held.any():
        is_lost = last_alive - last_matched >= LOST_SCANS
        scores["lost_share"] = float(is_lost[was_held].mean())
    return scores
