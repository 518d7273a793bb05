"""cphd track -: rows in on standard input, and live tracks out on standard output."""

import io
import os
import sys
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cphd import Filter, InputError, LiveScan
from cphd.files.feed import Arrival, arrivals
from cphd.files.writing import append_csv
from cphd.models.clock import JITTER
from cphd.models.compiled import compile_model
from cphd.result import track_table


def follow(tracker: Filter, lag: int, uncertainty: bool, **reading: Any) -> None:
    """However the input ends, even in an error or by Ctrl-C, the scans that were taken in are reported."""
    model, live, taken = tracker.model, tracker.live(lag), deque[Arrival]()
    compiled = compile_model(model)
    near = 2 * JITTER * compiled.clock.step * compiled.clock.regular

    def emit(table: pd.DataFrame, header: bool = False) -> None:
        append_csv(table, text := io.BytesIO(), header=header)
        sys.stdout.buffer.write(text.getvalue())
        sys.stdout.buffer.flush()

    def report(scans: Iterable[LiveScan]) -> None:
        for scan in scans:
            while taken[0].time < scan.time - near:  # Ctrl-C came before it was written
                taken.popleft()
            given = taken[0].time <= scan.time + near
            label = taken.popleft().label if given else taken[0].write(np.array([scan.time]))[0]
            emit(track_table(compiled, pd.Index([label]).repeat(len(scan.ids)), scan, uncertainty))

    lines = (line.decode(errors="replace") for line in sys.stdin.buffer)
    try:
        none, width = np.empty(0, np.int64), len(compiled.columns)
        nobody = LiveScan(0.0, none, none, np.empty((0, width)), np.empty((0, width, width)), none)
        emit(track_table(compiled, none, nobody, uncertainty), header=True)
        try:
            for arrival in arrivals(lines, "standard input", model, **reading):
                taken.append(arrival)
                try:
                    report(live.step(arrival.time, arrival.scans))
                except InputError as error:
                    raise InputError(f"{arrival.place}: {error}") from None
        except (InputError, KeyboardInterrupt):
            report(live.flush())
            raise
        report(live.flush())
    except BrokenPipeError:  # the reader has had enough; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
