"""Scoring targets that report at their own times, whose truth has each only when it reports."""

import numpy as np
import pandas as pd

from comparisons.study.cases import ScoredTruth


def alive(truth: ScoredTruth) -> list[int] | None:
    """At each time stamp, the targets that are between their first report and their last."""
    if truth.ids is None or len(truth.ids) != len(truth.states):
        return None
    count = len(truth.ids)
    scans = pd.Series(np.repeat(np.arange(count), list(map(len, truth.ids)))).groupby(
        np.concatenate(truth.ids)
    )
    changes = np.bincount(scans.min(), minlength=count + 1) - np.bincount(
        scans.max() + 1, minlength=count + 1
    )
    return np.cumsum(changes)[:-1].tolist()


def by_step(arrays: dict[str, np.ndarray], step: float) -> dict[str, np.ndarray]:
    """Each run has time stamps of its own, so they are pooled within steps. A silent one repeats the last."""
    times = arrays["times"]
    grid = times[0] + step * np.arange(round(np.ptp(times) / step) + 1)
    slots = np.searchsorted(grid, times - 1e-9 * step).clip(max=len(grid) - 1)
    used, starts = np.unique(slots, return_index=True)
    scores = np.add.reduceat(arrays["scores"], starts, axis=1) / np.diff(starts, append=len(slots))[:, None]
    events = np.array([np.bincount(slots, column, len(grid)) for column in arrays["events"].T], np.int64).T
    latest = np.searchsorted(used, np.arange(len(grid)), "right") - 1
    return {"times": grid, "time_labels": grid, "scores": scores[:, latest], "events": events}
