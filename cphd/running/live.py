"""Live tracks: fixed-lag smoothing while the scans still arrive."""

from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cphd.diagnostics.filter_checks import warn_of_cap
from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans
from cphd.models.clock import Time
from cphd.models.compiled import CompiledModel
from cphd.models.model import Model
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Moments
from cphd.numerics.records import take_rows
from cphd.running import checkpoint
from cphd.running.lag import DueTracks, LagState, MakeSmoother
from cphd.running.live_check import LiveCheck
from cphd.running.stream import RecursionAt, Stream
from cphd.tracking.tracks import MISS, as_published


@dataclass(frozen=True, slots=True)
class LiveScan:
    """The n live tracks at one time. This is final: no later scan changes it.

    Attributes
    ----------
    time : float
        The scan's time. A date is given in seconds since 1970.
    ids : ndarray of int, shape (n,)
        The tracks' ids, in rising order.
    parents : ndarray of int, shape (n,)
        The id that spawned each, or 0.
    states : ndarray, shape (n, d)
        In the order and units of the model's `state_columns`.
    covariances : ndarray, shape (n, d, d)
        The covariance of each state's error.
    detections : ndarray of int, shape (n,) or (n, sensors)
        Each track's row among that scan's points, or -1 for a miss. With several sensors it has a column for
        each.
    mode_probabilities : ndarray, shape (n, modes)
        The probability of each mode of a `SwitchingMotion`, in their order. Other motions give no columns.
    """

    time: float
    ids: Ints
    parents: Ints
    states: Floats
    covariances: Floats
    detections: Ints
    mode_probabilities: Floats = field(default_factory=lambda: np.empty((0, 0)))


class LiveTracker:
    """Fixed-lag smoothing over a sliding window, in constant memory and time for each scan.

    `Filter.live` makes one, and `Filter.load_live` restores one.
    """

    def __init__(
        self,
        backend: str,
        model: Model,
        recursion_at: RecursionAt,
        make_smoother: MakeSmoother,
        stream: Stream,
        state: LagState,
    ) -> None:
        self._backend = backend
        self._model = model
        self._recursion_at = recursion_at
        self._make_smoother = make_smoother
        self._compiled = recursion_at(stream.poses).compiled
        self._stream = stream
        self._state = state
        self._check = LiveCheck(self._compiled)

    @property
    def lag(self) -> int:
        """The number of later scans for which a scan's tracks wait before they are reported."""
        return self._state.lag

    def step(self, time: Any, points: Any) -> list[LiveScan]:
        """Take in one scan, and report the scans that are now `lag` scans old.

        Parameters
        ----------
        time : float, date or str
            The scan's time, which must come after the last.
        points : array_like of shape (n, m), DataFrame or mapping
            Its detections, as for `Filter.step`.

        Returns
        -------
        list of LiveScan
            Usually one. There is none at first, and there are more after steps that were skipped.

        Raises
        ------
        InputError
            As `Filter.step` does. After any error the tracker is as it was before the call.

        Warns
        -----
        TrackingWarning
            Once for each track that contradicts the filter.
        """
        state = self._state
        check = self._check
        rng_before = state.rng.bit_generator.state
        due: list[DueTracks] = []

        def follow(compiled: CompiledModel, scans: SensorScans, records: list[FilterRecord]) -> bool:
            nonlocal state, check
            if compiled is not check.compiled:  # the rows gave a new pose
                state = state.under(self._make_smoother, compiled)
                check = check._replace(compiled=compiled)
            state, reported = state.advance(scans, records)
            due.extend(reported)
            # The caller is above this function, the stream's step and our own.
            check = check.with_time(scans, records).after_report(reported, stacklevel=5)
            warn_of_cap(self._model, records, stacklevel=5)
            return any(len(each.rows.ids) for each in reported)

        try:
            self._stream.step(self._recursion_at, time, points, follow, self.lag)
        except BaseException:
            state.rng.bit_generator.state = rng_before
            raise
        self._state = state
        self._check = check
        return _with_skipped([_live_scan(self._compiled, each) for each in due], self._compiled.clock)

    def flush(self) -> list[LiveScan]:
        """Report the scans that still wait, by what is known now. More steps may follow.

        Returns
        -------
        list of LiveScan
            At most `lag` scans, in order of time. None is reported again.
        """
        state, due = self._state.report(keep=0)
        self._check = self._check.after_report(due, stacklevel=3)
        self._state = state
        return [_live_scan(self._compiled, each) for each in due]

    def save(self, path: str | PathLike[str]) -> None:
        """Store the whole state, so that the filter class's `load_live` continues exactly from here.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace. It is a NumPy archive, and holds no pickle.
        """
        checkpoint.save(
            Path(path), self._backend, checkpoint.Checkpoint(self._model, self._stream, live=self._state)
        )


def _with_skipped(scans: list[LiveScan], clock: Time) -> list[LiveScan]:
    """With the scans in the middle of a long gap, which have no tracks, as the one before them has none."""
    filled = scans[:1]
    for scan in scans[1:]:
        last = filled[-1]
        steps = round((scan.time - last.time) / clock.step) if clock.regular else 1
        filled += [replace(last, time=last.time + step * clock.step) for step in range(1, steps)]
        filled.append(scan)
    return filled


def _live_scan(compiled: CompiledModel, due: DueTracks) -> LiveScan:
    sensor_indices = np.array(due.when.sensor_indices)
    rows = as_published(due.rows, np.zeros(len(sensor_indices), np.int64), compiled)
    hits = take_rows(due.rows, due.rows.detections != MISS)
    detections = np.full((len(rows.ids), len(compiled.sensors)), MISS)
    in_own_scan = hits.detections - np.array(due.when.first_detections)[hits.scans]
    detections[np.searchsorted(rows.ids, hits.ids), sensor_indices[hits.scans]] = in_own_scan
    states = compiled.modes.marginals(Moments(rows.states, rows.covariances))
    return LiveScan(
        time=due.when.time,
        ids=rows.ids,
        parents=rows.parents,
        states=states.means,
        covariances=states.covariances,
        detections=detections if len(compiled.sensors) > 1 else detections[:, 0],
        mode_probabilities=compiled.modes.named_probabilities(rows.states),
    )
