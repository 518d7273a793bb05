"""Which scans of a sliding window are due to be reported."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans
from cphd.limits import MAX_LAG
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Generator
from cphd.tracks.records import Look, Tracks, Window, all_of

MakeWindow = Callable[[World, int], Window]


class Waiting(NamedTuple):
    """A scan that is not yet reported."""

    time: float
    sensors: list[int]  # of its looks
    counted: list[int]  # the detections before each


Due = list[tuple[Waiting, Tracks]]  # whose scans are that one's looks


class Following(NamedTuple):
    """No method changes one, but for drawing from `rng`."""

    window: Window
    lag: int
    rng: Generator  # its own, so that the filter draws what it would draw alone
    recent: Any = None
    waiting: tuple[Waiting, ...] = ()
    counted: int = 0

    @classmethod
    def begun(cls, window: MakeWindow, world: World, lag: int, rng: Generator) -> "Following":
        if isinstance(lag, bool) or not isinstance(lag, int | np.integer) or not 0 <= lag <= MAX_LAG:
            raise InputError(f"lag must be a whole number of scans from 0 to {MAX_LAG:,}, not {lag!r}")
        return cls(window(world, (int(lag) + 1) * len(world.views) - 1), int(lag), rng)

    def after(
        self, looks: SensorScans, records: list[FilterRecord], features: Floats | None = None
    ) -> tuple["Following", Due]:
        """With the looks of one more time. `features` are those of the whole run."""
        recent, counted, before = self.recent, self.counted, []
        for (sensor, points), record in zip(looks.items(), records, strict=True):
            own = None if features is None else features[counted : counted + len(points)]
            recent = self.window.advance(recent, Look(points, record, sensor, counted, own), self.rng)
            before.append(counted)
            counted += len(points)
        waiting = (*self.waiting, Waiting(records[0].scan.time, list(looks), before))
        return self._replace(recent=recent, waiting=waiting, counted=counted).down_to(self.lag)

    def down_to(self, left: int) -> tuple["Following", Due]:
        """Report the oldest scans, until only so many wait."""
        recent, waiting, due = self.recent, self.waiting, []
        while len(waiting) > left:
            looks, parts = sum(len(scan.sensors) for scan in waiting), []
            for look in range(len(waiting[0].sensors)):
                recent, rows = self.window.report(recent, looks - 1 - look, self.rng)
                parts.append(rows._replace(scans=rows.scans + look))
            due.append((waiting[0], all_of(parts)))
            waiting = waiting[1:]
        return self._replace(recent=recent, waiting=waiting), due
