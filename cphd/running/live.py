"""Tracks while the scans still arrive."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans
from cphd.models.model import Model
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.recursion.step import Recursion
from cphd.running import checkpoint
from cphd.running.following import Due, Following, Waiting
from cphd.running.health import warn_of_cap
from cphd.running.stream import Stream
from cphd.tracks.records import Tracks, shown


@dataclass(frozen=True, slots=True)
class LiveScan:
    """The tracks at one time. This is final: no later scan changes it."""

    time: float
    ids: Ints  # (n,), ascending
    parents: Ints  # (n,), the id that spawned each, or 0
    states: Floats  # (n, d), in the order of the model's state columns
    covariances: Floats  # (n, d, d)
    detections: (
        Ints  # (n,), each one's row among that scan's points, or -1; (n, sensors) if there are several
    )


class LiveTracker:
    """Hindsight over a sliding window, in constant memory and time for each scan. `Filter.live` makes one."""

    def __init__(
        self, backend: str, model: Model, recursion: Recursion, stream: Stream, following: Following
    ) -> None:
        self._backend, self._model, self._recursion = backend, model, recursion
        self._stream, self._following = stream, following

    @property
    def lag(self) -> int:
        return self._following.lag

    def step(self, time: Any, points: Any) -> list[LiveScan]:
        """Take in one scan, as `Filter.step` does, and return those that are now `lag` scans old.

        That is one; but none at first, and more after skipped steps. An error changes nothing.
        """
        following, due, drawn = self._following, Due(), self._following.rng.bit_generator.state

        def follow(looks: SensorScans, records: list[FilterRecord]) -> None:
            nonlocal following
            following, reported = following.after(looks, records)
            due.extend(reported)
            warn_of_cap(self._model, records)

        try:
            self._stream.step(self._recursion, time, points, follow)
        except BaseException:
            following.rng.bit_generator.state = drawn
            raise
        self._following = following
        return [_scan(self._recursion.world, *each) for each in due]

    def flush(self) -> list[LiveScan]:
        """The scans that are not yet reported, by what is known now. More steps may follow."""
        self._following, due = self._following.down_to(0)
        return [_scan(self._recursion.world, *each) for each in due]

    def save(self, path: str | PathLike[str]) -> None:
        """Store all its state, so that the filter class's `load_live` continues exactly from here."""
        checkpoint.save(Path(path), self._backend, self._model, self._stream, self._following)


def _scan(world: World, scan: Waiting, rows: Tracks) -> LiveScan:
    last = shown(rows, np.zeros(len(scan.sensors), np.int64), bool(world.report_rate))
    detections, (seen,) = np.full((len(last.ids), len(world.views)), -1), (rows.detections >= 0).nonzero()
    looks = rows.scans[seen]
    places = np.searchsorted(last.ids, rows.ids[seen]), np.array(scan.sensors)[looks]
    detections[places] = rows.detections[seen] - np.array(scan.counted)[looks]
    return LiveScan(scan.time, *last[1:5], detections if world.several else detections[:, 0])
