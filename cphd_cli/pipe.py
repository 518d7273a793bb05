"""`cphd track -`: rows in on standard input, and live tracks out on standard output."""

import io
import os
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cphd import Filter, InputError, LiveScan
from cphd.files.feed import Arrival, arrivals
from cphd.files.writing import append_csv
from cphd.models.clock import JITTER
from cphd.models.compiled import CompiledModel, compile_model
from cphd.result import track_table


class _Output:
    """Writes live tracks as CSV, with each scan's time in the form that the input gave it."""

    def __init__(self, compiled: CompiledModel, uncertainty: bool) -> None:
        self._compiled = compiled
        self._uncertainty = uncertainty
        self._unwritten = deque[Arrival]()
        # A regular clock shifts each time onto its grid, by no more than this.
        self._tolerance = 2 * JITTER * compiled.clock.step if compiled.clock.regular else 0.0

    def write_header(self) -> None:
        none = np.empty(0, np.int64)
        width = len(self._compiled.columns)
        no_targets = LiveScan(0.0, none, none, np.empty((0, width)), np.empty((0, width, width)), none)
        no_modes = np.empty((0, self._compiled.modes.count))
        _emit(track_table(self._compiled, none, no_targets, no_modes, self._uncertainty), header=True)

    def expect(self, arrival: Arrival) -> None:
        """Keep a scan's time until its tracks are ready, which is a lag later."""
        self._unwritten.append(arrival)

    def write(self, scans: Iterable[LiveScan]) -> None:
        for scan in scans:
            labels = pd.Index([self._label(scan.time)]).repeat(len(scan.ids))
            _emit(track_table(self._compiled, labels, scan, scan.mode_probabilities, self._uncertainty))

    def _label(self, time: float) -> Any:
        while self._unwritten[0].time < time - self._tolerance:  # Ctrl-C came before it was written
            self._unwritten.popleft()
        oldest = self._unwritten[0]
        if oldest.time <= time + self._tolerance:
            return self._unwritten.popleft().label
        return oldest.write(np.array([time]))[0]  # an empty scan, for which the input had no row


def _emit(table: pd.DataFrame, header: bool = False) -> None:
    text = io.BytesIO()
    append_csv(table, text, header=header)
    sys.stdout.buffer.write(text.getvalue())
    sys.stdout.buffer.flush()


def _input_lines() -> Iterator[str]:
    """The lines of standard input as they arrive, even where only a carriage return parts them."""
    for line in sys.stdin.buffer:
        yield from line.decode(errors="replace").rstrip("\r\n").split("\r")


def follow(tracker: Filter, lag: int, uncertainty: bool, **reading: Any) -> None:
    """Track standard input as it arrives.

    However the input ends, even in an error or by Ctrl-C, the scans that were taken in are reported.
    """
    live = tracker.live(lag)
    output = _Output(compile_model(tracker.model), uncertainty)
    lines = _input_lines()
    try:
        output.write_header()
        try:
            for arrival in arrivals(lines, "standard input", tracker.model, **reading):
                output.expect(arrival)
                try:
                    output.write(live.step(arrival.time, arrival.scans))
                except InputError as error:
                    raise InputError(f"{arrival.place}: {error}") from None
        except (InputError, KeyboardInterrupt):
            output.write(live.flush())
            raise
        output.write(live.flush())
    except BrokenPipeError:  # the reader has had enough; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
