"""Tracks while the scans still arrive."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cphd.diagnostics.filter_checks import warn_of_cap
from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans
from cphd.models.compiled import CompiledModel
from cphd.models.model import Model
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import take_rows
from cphd.recursion.step import Recursion
from cphd.running import checkpoint
from cphd.running.lag import DueTracks, LagState
from cphd.running.stream import Stream
from cphd.tracking.tracks import MISS, as_published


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
    """Fixed-lag smoothing over a sliding window, in constant memory and time for each scan.

    `Filter.live` makes one.
    """

    def __init__(
        self, backend: str, model: Model, recursion: Recursion, stream: Stream, state: LagState
    ) -> None:
        self._backend = backend
        self._model = model
        self._recursion = recursion
        self._stream = stream
        self._state = state

    @property
    def lag(self) -> int:
        return self._state.lag

    def step(self, time: Any, points: Any) -> list[LiveScan]:
        """Take in one scan, as `Filter.step` does, and return those that are now `lag` scans old.

        That is one; but none at first, and more after skipped steps. An error changes nothing.
        """
        state = self._state
        rng_before = state.rng.bit_generator.state
        due: list[DueTracks] = []

        def follow(scans: SensorScans, records: list[FilterRecord]) -> None:
            nonlocal state
            state, reported = state.advance(scans, records)
            due.extend(reported)
            warn_of_cap(self._model, records)

        try:
            self._stream.step(self._recursion, time, points, follow)
        except BaseException:
            state.rng.bit_generator.state = rng_before
            raise
        self._state = state
        return [_live_scan(self._recursion.compiled, each) for each in due]

    def flush(self) -> list[LiveScan]:
        """The scans that are not yet reported, by what is known now. More steps may follow."""
        self._state, due = self._state.report(keep=0)
        return [_live_scan(self._recursion.compiled, each) for each in due]

    def save(self, path: str | PathLike[str]) -> None:
        """Store all its state, so that the filter class's `load_live` continues exactly from here."""
        checkpoint.save(
            Path(path), self._backend, checkpoint.Checkpoint(self._model, self._stream, live=self._state)
        )


def _live_scan(compiled: CompiledModel, due: DueTracks) -> LiveScan:
    sensor_indices = np.array(due.when.sensor_indices)
    rows = as_published(due.rows, np.zeros(len(sensor_indices), np.int64), compiled)
    hits = take_rows(due.rows, due.rows.detections != MISS)
    detections = np.full((len(rows.ids), len(compiled.sensors)), MISS)
    in_own_scan = hits.detections - np.array(due.when.first_detections)[hits.scans]
    detections[np.searchsorted(rows.ids, hits.ids), sensor_indices[hits.scans]] = in_own_scan
    return LiveScan(
        time=due.when.time,
        ids=rows.ids,
        parents=rows.parents,
        states=rows.states,
        covariances=rows.covariances,
        detections=detections if len(compiled.sensors) > 1 else detections[:, 0],
    )
