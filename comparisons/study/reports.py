"""Scoring targets that report at their own times, whose truth has each only when it reports."""

import numpy as np
import pandas as pd

from comparisons.study.cases import ScoredTruth


def alive(truth: ScoredTruth) -> list[int] | None:
    """At each time stamp, the targets that are between their first report and their last."""
    if truth.ids is None or len(truth.ids) != len(truth.states):
        return None
    count = len(truth.ids)
    scan_of_row = np.repeat(np.arange(count), [len(ids) for ids in truth.ids])
    scans_by_target = pd.Series(scan_of_row).groupby(np.concatenate(truth.ids))
    arrivals = np.bincount(scans_by_target.min(), minlength=count + 1)
    departures = np.bincount(scans_by_target.max() + 1, minlength=count + 1)
    return np.cumsum(arrivals - departures)[:-1].tolist()


def by_step(arrays: dict[str, np.ndarray], step: float) -> dict[str, np.ndarray]:
    """Average a run's scores within steps, since each run has its own time stamps.

    A step with no report repeats the scores of the one before.
    """
    times = arrays["times"]
    grid = times[0] + step * np.arange(round(np.ptp(times) / step) + 1)
    slots = np.searchsorted(grid, times - 1e-9 * step).clip(max=len(grid) - 1)
    used, starts = np.unique(slots, return_index=True)
    stamps_per_step = np.diff(starts, append=len(slots))
    scores = np.add.reduceat(arrays["scores"], starts, axis=1) / stamps_per_step[:, None]
    events = np.array([np.bincount(slots, column, len(grid)) for column in arrays["events"].T], np.int64).T
    latest = np.searchsorted(used, np.arange(len(grid)), "right") - 1
    return {"times": grid, "time_labels": grid, "scores": scores[:, latest], "events": events}
