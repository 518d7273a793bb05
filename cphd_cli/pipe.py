"""`cphd track -`: rows in on standard input, and live tracks out on standard output."""

import io
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from cphd import Filter, InputError, LiveScan, LiveTracker, TrackingWarning
from cphd.files.feed import Arrival, arrivals
from cphd.files.sensor_scans import SensorScans
from cphd.files.writing import append_csv
from cphd.limits import LONG_GAP, MAX_SCANS
from cphd.models.clock import Time
from cphd.models.compiled import CompiledModel, compile_model
from cphd.numerics.arrays import Floats
from cphd.result import track_table
from cphd.running.stamps import Stamps
from cphd.tables.times import number_labels
from cphd_cli.standard_input import StandardInput, StoppedError

_AT_ONCE = 250  # empty scans, while they have tracks to write


class _Output:
    """Writes live tracks as CSV, with each scan's time in the form that the input gave it."""

    def __init__(self, compiled: CompiledModel, uncertainty: bool) -> None:
        self._compiled = compiled
        self._uncertainty = uncertainty
        self._labels = Stamps[Any](compiled.clock)
        self._write_labels: Callable[[Floats], np.ndarray] = number_labels

    def write_header(self) -> None:
        none = np.empty(0, np.int64)
        width = len(self._compiled.columns)
        no_targets = LiveScan(0.0, none, none, np.empty((0, width)), np.empty((0, width, width)), none)
        no_modes = np.empty((0, self._compiled.modes.count))
        _emit(track_table(self._compiled, none, no_targets, no_modes, self._uncertainty), header=True)

    def expect(self, arrival: Arrival) -> None:
        """Keep a scan's time until its tracks are ready, which is a lag later."""
        self._labels.add(arrival.time, arrival.label)
        self._write_labels = arrival.write

    def write(self, scans: Iterable[LiveScan]) -> None:
        for scan in scans:
            label = self._labels.take(scan.time)
            if len(scan.ids):
                labels = self._write_labels(np.array([scan.time])) if label is None else [label]
                times = pd.Index(labels).repeat(len(scan.ids))
                _emit(track_table(self._compiled, times, scan, scan.mode_probabilities, self._uncertainty))


def _emit(table: pd.DataFrame, header: bool = False) -> None:
    text = io.BytesIO()
    append_csv(table, text, header=header)
    sys.stdout.buffer.write(text.getvalue())
    sys.stdout.buffer.flush()


def follow(tracker: Filter, lag: int, uncertainty: bool, **reading: Any) -> None:
    """Track standard input as it arrives.

    However the input ends, even in an error or by a signal, the rows that were read are tracked and reported.
    """
    live = tracker.live(lag)
    compiled = compile_model(tracker.model)
    output = _Output(compiled, uncertainty)
    with StandardInput() as source:
        output.write_header()
        last_time = compiled.clock.start
        try:
            for arrival in arrivals(source.chunks(), "standard input", compiled, source.has_ended, **reading):
                output.expect(arrival)
                try:
                    empty_times = _long_gap(compiled.clock, last_time, arrival)
                    if len(empty_times):
                        _cross(empty_times, live, output, source)
                    output.write(live.step(arrival.time, arrival.scans))
                except InputError as error:
                    raise InputError(f"{arrival.place}: {error}") from None
                last_time = arrival.time
        except StoppedError:
            pass
        except InputError:
            output.write(live.flush())
            if not source.is_stopped:  # or else the input was merely cut short
                raise
        output.write(live.flush())


def _long_gap(clock: Time, last_time: float | None, arrival: Arrival) -> Floats:
    """The times of the empty scans before an arrival, with a warning, if they are very many; or else none."""
    steps = 0 if last_time is None else round((arrival.time - last_time) / clock.step)
    if last_time is None or not (clock.regular and LONG_GAP < steps <= MAX_SCANS):
        return np.empty(0)
    warnings.warn(
        f"{arrival.place}: the time {arrival.label} comes after {steps - 1:,} empty scans. If it is wrong, "
        "mend it.",
        TrackingWarning,
        stacklevel=2,
    )
    return last_time + clock.step * np.arange(1, steps)


def _cross(empty_times: Floats, live: LiveTracker, output: _Output, source: StandardInput) -> None:
    """In parts while there are tracks to write, and then at once, so that the middle can be skipped."""
    done = 0
    part = _AT_ONCE + live.lag
    while done < len(empty_times):
        done = min(done + part, len(empty_times))
        with source.interruptible():  # an interrupted step leaves the tracker as it was
            scans = live.step(empty_times[done - 1], SensorScans())
        output.write(scans)
        if scans and not len(scans[-1].ids):
            part = len(empty_times)
