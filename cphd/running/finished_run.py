"""What a finished run can still be asked, from its input, its random numbers and its last state."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from cphd.diagnostics.track_checks import check_tracks, contradicted_filter
from cphd.errors import TrackingWarning
from cphd.estimates.intensity import Intensity
from cphd.estimates.records import FilterRecord, Scan
from cphd.files.scans import DetectionSeries
from cphd.files.sensor_scans import SensorScan, SensorScans
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.numerics.records import concatenate_rows
from cphd.progress import reached
from cphd.recursion.protocol import Generator, Representation
from cphd.recursion.step import Recursion
from cphd.running.forecast import forecast
from cphd.running.lag import DueTracks, LagState, MakeSmoother
from cphd.running.loop import FilterState
from cphd.tracking.tracks import Tracks


class FinishedRun(NamedTuple):
    """It holds no compiled model, as that cannot be pickled."""

    model: Model
    scans: DetectionSeries
    rng: Generator  # as it was before the run
    last_state: FilterState
    make_representation: Callable[[CompiledModel], Representation]
    make_tracks: Callable[[CompiledModel, DetectionSeries, list[FilterRecord], Generator], Tracks]
    make_smoother: MakeSmoother

    def compiled(self) -> CompiledModel:
        """With the sensors where the detections said that they were."""
        return compile_model(self.model, self.scans.poses)

    def tracks(self, records: list[FilterRecord]) -> Tracks:
        """Smoothed over the whole run."""
        compiled = self.compiled()
        reached("Making tracks")
        tracks = self.make_tracks(compiled, self.scans, records, deepcopy(self.rng))
        check_tracks(compiled, self.scans, records, tracks)
        return tracks

    def live(self, records: list[FilterRecord], lag: int) -> Tracks:
        """What a live tracker would have reported."""
        compiled = self.compiled()
        state = LagState.initial(self.make_smoother, compiled, lag, deepcopy(self.rng))
        sensor_indices = self.scans.sensor_indices.tolist()
        by_time = self.scans.scans_by_time()
        due: list[DueTracks] = []
        for done, span in enumerate(by_time):
            reached("Making live tracks, scan", done, len(by_time))
            scans = SensorScans()
            for scan in range(span.start, span.stop):
                scans[sensor_indices[scan]] = SensorScan(self.scans.points[scan], self.scans.noises_of(scan))
            state, reported = state.advance(scans, records[span], self.scans.features)
            due += reported
        _, reported = state.report(keep=0)
        due += reported
        parts = [
            each.rows._replace(scans=each.rows.scans + span.start)
            for span, each in zip(by_time, due, strict=True)
        ]
        tracks = concatenate_rows(parts)
        for message in contradicted_filter(compiled, self.scans, records, tracks):
            warnings.warn(message, TrackingWarning, stacklevel=3)
        return tracks

    def forecast(self, time: float) -> Scan:
        """From the last scan."""
        # A stream of its own: the run's first numbers helped to make the last state.
        rng = np.random.default_rng(deepcopy(self.rng).integers(2**63))
        return forecast(self._recursion(), self.last_state, time, rng)

    def _recursion(self) -> Recursion:
        compiled = self.compiled()
        return Recursion(compiled, self.make_representation(compiled))

    def intensity(self, time_index: int) -> Intensity:
        """After this time's scans, by filtering again: every scan's particles would fill the memory."""
        recursion = self._recursion()
        rng = deepcopy(self.rng)
        times = self.scans.times.tolist()
        sensor_indices = self.scans.sensor_indices.tolist()
        last = self.scans.scans_by_time()[time_index].stop - 1
        posterior = recursion.start(times[0], rng)
        for scan in range(last + 1):
            posterior, _ = recursion.advance(
                posterior,
                times[scan],
                self.scans.points[scan],
                rng,
                sensor_indices[scan],
                self.scans.noises_of(scan),
            )
        return Intensity(recursion, posterior, sensor_indices[last], self.scans.points[last])
