"""The lag of live tracks: which scans still wait in a fixed-lag smoother's window, and which are due."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans
from cphd.limits import MAX_LAG
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats
from cphd.numerics.records import concatenate_rows
from cphd.recursion.protocol import Generator
from cphd.tracking.protocol import FilteredScan, FixedLagSmoother
from cphd.tracking.tracks import Tracks

MakeSmoother = Callable[[CompiledModel, int], FixedLagSmoother]  # with a lag that counts every sensor's scans


class WaitingTime(NamedTuple):
    """A time that is not yet reported. Each sensor that scanned then has an entry in the lists."""

    time: float
    sensor_indices: list[int]
    first_detections: list[int]  # the number of each scan's first detection in the whole run


class DueTracks(NamedTuple):
    """The rows of one time, whose `scans` count that time's scans from 0."""

    when: WaitingTime
    rows: Tracks


class LagState(NamedTuple):
    """All that live tracks remember. No method changes one, except by drawing from `rng`."""

    smoother: FixedLagSmoother
    lag: int
    rng: Generator  # its own, so that the filter draws what it would draw alone
    window: Any = None
    waiting: tuple[WaitingTime, ...] = ()
    detection_count: int = 0

    @classmethod
    def initial(
        cls, make_smoother: MakeSmoother, compiled: CompiledModel, lag: int, rng: Generator
    ) -> "LagState":
        if isinstance(lag, bool) or not isinstance(lag, int | np.integer) or not 0 <= lag <= MAX_LAG:
            raise InputError(f"lag must be a whole number of scans from 0 to {MAX_LAG:,}, not {lag!r}")
        return cls(_smoother(make_smoother, compiled, int(lag)), int(lag), rng)

    def under(self, make_smoother: MakeSmoother, compiled: CompiledModel) -> "LagState":
        """The same window, for a model whose sensors have moved on."""
        return self._replace(smoother=_smoother(make_smoother, compiled, self.lag))

    def advance(
        self, scans: SensorScans, records: list[FilterRecord], features: Floats | None = None
    ) -> tuple["LagState", list[DueTracks]]:
        """Take in the scans of one more time. `features` are those of the whole run."""
        window = self.window
        count = self.detection_count
        first_detections = []
        for (sensor_index, given), record in zip(scans.items(), records, strict=True):
            points = given.points
            own_features = None if features is None else features[count : count + len(points)]
            scan = FilteredScan(sensor_index, points, record, count, own_features, given.noises)
            window = self.smoother.advance(window, scan, self.rng)
            first_detections.append(count)
            count += len(points)
        waiting = (*self.waiting, WaitingTime(records[0].scan.time, list(scans), first_detections))
        return self._replace(window=window, waiting=waiting, detection_count=count).report(keep=self.lag)

    def report(self, keep: int) -> tuple["LagState", list[DueTracks]]:
        """Report the oldest times, until only `keep` of them wait."""
        window = self.window
        waiting = self.waiting
        due = []
        while len(waiting) > keep:
            oldest_age = sum(len(each.sensor_indices) for each in waiting) - 1
            parts = []
            for scan in range(len(waiting[0].sensor_indices)):
                window, rows = self.smoother.report(window, oldest_age - scan, self.rng)
                parts.append(rows._replace(scans=rows.scans + scan))
            due.append(DueTracks(waiting[0], concatenate_rows(parts)))
            waiting = waiting[1:]
        return self._replace(window=window, waiting=waiting), due


def _smoother(make_smoother: MakeSmoother, compiled: CompiledModel, lag: int) -> FixedLagSmoother:
    return make_smoother(compiled, (lag + 1) * len(compiled.sensors) - 1)
