"""Scans that arrive one at a time: their clock, and the state between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cphd.diagnostics.sensor_checks import warn_of_frames, warn_of_unknown_velocity
from cphd.errors import InputError
from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans, given_scans, with_empty_scans
from cphd.limits import MAX_LAG, MAX_SCANS
from cphd.models.clock import Time
from cphd.models.compiled import CompiledModel
from cphd.models.document import tables
from cphd.models.identity import identify_function
from cphd.models.platform import RecordedPoses
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Generator
from cphd.recursion.step import Recursion
from cphd.running.long_gaps import EmptyScans
from cphd.running.loop import FilterState, observe, start
from cphd.tables.instants import epoch_seconds

RecursionAt = Callable[[RecordedPoses], Recursion]  # for sensors at these poses

_POSES_KEPT = 2 * MAX_LAG  # more than any window of live tracks holds


@dataclass
class Stream:
    """The state of a filter that takes one scan at a time."""

    rng: Generator
    state: FilterState | None = None
    origin: float = 0.0  # of the grid of scans
    first_model: dict[str, Any] | None = None  # described before its functions ran, as they may keep notes
    poses: RecordedPoses = field(default_factory=dict)  # the latest, of the sensors whose rows give them
    # Of the last scan, for pictures:
    last_sensor_index: int = 0
    last_points: Floats | None = None

    def step(
        self,
        recursion_at: RecursionAt,
        time: Any,
        points: Any,
        then: Callable[[CompiledModel, SensorScans, list[FilterRecord]], bool] | None = None,
        lag: int = 0,
    ) -> list[FilterRecord]:
        """Take in one time's scans, after any skipped times, and pass each to `then`.

        That returns whether it had tracks to report, which it does `lag` times later. The middle of a long
        gap with nothing to report is passed over. An error changes nothing.
        """
        compiled = recursion_at({}).compiled
        time = seconds_of(time)
        given = given_scans(points, compiled, f"scan at time {time:.15g}")
        self.first_model = self.first_model or tables(compiled.model, identify_function)
        rng_before = self.rng.bit_generator.state
        try:
            last = self.state.posterior.time if self.state else float(compiled.clock.before(time))
            origin = self.origin if self.state else last
            times = scan_times(compiled.clock, origin, last, time)
            poses = _with_poses(self.poses, times[-1], given)
            if not self.state:
                warn_of_frames(compiled, time, time)
            warn_of_unknown_velocity(compiled, [index for index in poses if index not in self.poses])
            recursion = recursion_at(poses)
            state = self.state or start(recursion, time, self.rng)
            empty_scans = EmptyScans(times, lag, compiled.mean_life)
            for scan_time in empty_scans:
                scans = with_empty_scans(
                    given if scan_time == times[-1] else SensorScans(), compiled, scan_time
                )
                records = []
                for sensor_index, scan in scans.items():
                    state, record = observe(
                        recursion, state, scan_time, scan.points, self.rng, sensor_index, scan.noises
                    )
                    records.append(record)
                empty_scans.note(records, has_tracks=bool(then and then(recursion.compiled, scans, records)))
        except BaseException:
            self.rng.bit_generator.state = rng_before
            raise
        self.state = state
        self.origin = origin
        self.last_sensor_index = sensor_index
        self.last_points = scan.points
        self.poses = poses
        return records


def _with_poses(earlier: RecordedPoses, time: float, scans: SensorScans) -> RecordedPoses:
    poses = dict(earlier)
    for sensor_index, scan in scans.items():
        if scan.pose is not None:
            rows = earlier.get(sensor_index, np.empty((0, 1 + len(scan.pose))))
            poses[sensor_index] = np.vstack([rows[-_POSES_KEPT:], np.append(time, scan.pose)])
    return poses


def scan_times(clock: Time, origin: float, last: float, time: float) -> list[float]:
    """The times of the scans after `last`, up to the one at `time`."""
    done, _ = clock.slot(last, origin)
    wanted, on_grid = clock.slot(time, origin)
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
