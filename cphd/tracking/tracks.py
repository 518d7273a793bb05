"""The table of tracks that every tracker returns, smoothed or live, Gaussian or particle."""

from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import last_rows, take_rows

MISS = -1  # in place of a detection or a node


class Tracks(NamedTuple):
    """A row for each track at each scan of its life, in order of scan and id."""

    scans: Ints  # (rows,)
    ids: Ints  # (rows,), from 1
    parents: Ints  # (rows,), 0 for none
    states: Floats  # (rows, d)
    covariances: Floats  # (rows, d, d)
    detections: Ints  # (rows,), counted through the whole run, or MISS


def one_row_per_scan_and_id(tracks: Tracks) -> Tracks:
    """In order of scan and id. Of rows that share both, the last is kept."""
    keys = tracks.scans * (tracks.ids.max(initial=0) + 1) + tracks.ids
    return take_rows(tracks, last_rows(keys))


def by_time(tracks: Tracks, time_indices: Ints) -> Tracks:
    """With a row for each time, where several sensors scan at once: that of the last of those scans.

    `time_indices` (scans,) numbers the time of each scan, and the result's `scans` are those numbers.
    """
    if len(time_indices) == time_indices[-1] + 1:
        return tracks
    return one_row_per_scan_and_id(tracks._replace(scans=time_indices[tracks.scans]))


def as_published(tracks: Tracks, time_indices: Ints, compiled: CompiledModel) -> Tracks:
    """The rows that users see. A target that reports at its own times has rows only at those times."""
    if compiled.report_rate:
        tracks = take_rows(tracks, np.flatnonzero(tracks.detections != MISS))
    tracks = tracks._replace(states=compiled.bounds.clip(tracks.states))  # smoothing knows no bounds
    return by_time(tracks, time_indices)
