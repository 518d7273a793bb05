"""Scans that arrive one at a time: their clock, and the state between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cphd.errors import InputError
from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans, completed, given_looks
from cphd.limits import MAX_SCANS
from cphd.models.clock import Time, epoch_seconds
from cphd.models.document import tables
from cphd.models.identity import identify_function
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Generator
from cphd.recursion.step import Recursion
from cphd.running.loop import FilterState, observe, start


@dataclass
class Stream:
    rng: Generator
    position: FilterState | None = None
    origin: float = 0.0  # of the grid of scans
    first_model: dict[str, Any] | None = None  # described before its functions ran, as they may keep notes
    look: tuple[int, Floats | None] = (0, None)  # the last one's sensor and detections, for pictures

    def step(
        self,
        recursion: Recursion,
        time: Any,
        points: Any,
        then: Callable[[SensorScans, list[FilterRecord]], None] | None = None,
    ) -> list[FilterRecord]:
        """Take in one scan, after any skipped ones, and pass each to `then`. An error changes nothing."""
        world, time = recursion.world, seconds_of(time)
        given, drawn = given_looks(points, world, f"scan at time {time:.15g}"), self.rng.bit_generator.state
        self.first_model = self.first_model or tables(world.model, identify_function)
        try:
            position = self.position or start(recursion, time, self.rng)
            origin = self.origin if self.position else position.state.time
            times = _scan_times(world.clock, origin, position.state.time, time)
            for at in times:
                looks, records = completed(given if at == times[-1] else SensorScans(), world, at), []
                for sensor, own in looks.items():
                    position, record = observe(recursion, position, at, own, self.rng, sensor)
                    records.append(record)
                if then:
                    then(looks, records)
        except BaseException:
            self.rng.bit_generator.state = drawn
            raise
        self.position, self.origin, self.look = position, origin, (sensor, own)
        return records


def _scan_times(clock: Time, origin: float, last: float, time: float) -> list[float]:
    """The times of the scans after `last`, up to the one at `time`."""
    done, (wanted, on_grid) = clock.slot(last, origin)[0], clock.slot(time, origin)
    if time <= last or (clock.regular and on_grid and wanted <= done):
        raise InputError(f"the scan at time {time:.15g} does not come after the filter's time, {last:.15g}")
    if not clock.regular:
        return [time]
    if not on_grid:
        raise InputError(
            f"time {time:.15g} is not a whole number of steps ({clock.step:g}) after {origin:.15g}; "
            "correct step under [time], or set regular = false there"
        )
    if wanted - done > MAX_SCANS:
        raise InputError(
            f"time {time:.15g} is {wanted - done:,.0f} steps after the last scan, and the limit is "
            f"{MAX_SCANS:,}; is step ({clock.step:g}) in the unit of the times?"
        )
    return [origin + index * clock.step for index in range(int(done) + 1, int(wanted) + 1)]


def seconds_of(time: Any) -> float:
    try:
        seconds = float(epoch_seconds(time))
    except (TypeError, ValueError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise InputError(f"the time of a scan must be a finite number or a date, not {time!r}")
    return seconds
