"""Which scans of a sliding window are due to be reported."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.estimates.scan import Record
from cphd.limits import MAX_LAG
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Generator
from cphd.tracks.records import Look, Tracks, Window

MakeWindow = Callable[[World, int], Window]


class Waiting(NamedTuple):
    """A scan that is not yet reported."""

    time: float
    counted: int  # the detections before it


Due = list[tuple[Waiting, Tracks]]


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
        return cls(window(world, int(lag)), int(lag), rng)

    def after(
        self, points: Floats, record: Record, features: Floats | None = None
    ) -> tuple["Following", Due]:
        recent = self.window.advance(self.recent, Look(points, record, self.counted, features), self.rng)
        waiting = (*self.waiting, Waiting(record.scan.time, self.counted))
        return self._replace(recent=recent, waiting=waiting, counted=self.counted + len(points)).down_to(
            self.lag
        )

    def down_to(self, left: int) -> tuple["Following", Due]:
        """Report the oldest scans, until only so many wait."""
        recent, waiting, due = self.recent, self.waiting, []
        while len(waiting) > left:
            recent, rows = self.window.report(recent, len(waiting) - 1, self.rng)
            due.append((waiting[0], rows))
            waiting = waiting[1:]
        return self._replace(recent=recent, waiting=waiting), due
