"""Scans from a table that is still arriving: which rows belong together, and when a scan is whole."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError, TrackingWarning
from cphd.files.arriving_rows import RowReader, Rows
from cphd.files.row_values import RowValues
from cphd.files.scans import nearest_rows, wanted_by
from cphd.files.schedule import last_slot, scan_times_at
from cphd.files.sensor_scans import SensorScans, sensor_scan
from cphd.files.tally import Tally
from cphd.limits import LONG_GAP
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats
from cphd.tables.arriving import Chunk, batches
from cphd.tables.names import own_names

_LAST_LEAP = 10  # long gaps


class Arrival(NamedTuple):
    time: float  # on a regular clock, that of the grid
    scans: SensorScans
    label: Any  # the time as it was written
    write: Callable[[Floats], np.ndarray]  # labels for scans that had no row
    place: str  # of its first row


class _RowSpan(NamedTuple):
    """Of one scan's rows."""

    rows: Rows
    chosen: slice


def arrivals(
    chunks: Iterable[Chunk],
    source: str,
    compiled: CompiledModel,
    has_ended: Callable[[], bool],
    columns: Mapping[str, str] | None,
    date_order: str | None,
    minimum: Mapping[str, float] | None,
) -> Iterator[Arrival]:
    """Each scan as soon as it is whole: at a row of a later scan, a blank line, a bad row, or the end.

    If the input `has_ended` of itself, the empty scans up to the clock's end follow.
    """
    own = own_names(columns)
    reader = RowReader(compiled, own, date_order, minimum)
    scans = _OpenScans(compiled)
    try:
        for rows, ends_with_blank in reader.read(batches(chunks, source, wanted_by(compiled.model, own))):
            if rows:
                yield from scans.add(rows)
            if ends_with_blank:
                yield from scans.end_current()
    except InputError:
        yield from scans.end_all()
        raise
    yield from scans.end_all()
    if has_ended():
        yield from scans.end_run()


class _OpenScans:
    """Gathers rows by their slots.

    Rows whose scan is over are left out, with a warning. One that is ahead of the rest waits for its turn.
    A stamp that is far ahead may be wrong, and would make all later rows late. So it is believed only once
    a later one follows.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled = compiled
        self._is_regular = compiled.clock.regular
        # In slots: one step or, on an irregular clock, the longest interval so far if that is longer.
        self._interval = 1.0 if self._is_regular else compiled.clock.step
        self._open: dict[float, list[_RowSpan]] = {}
        self._done = -np.inf  # the slot of the last scan that was given out
        self._current: float | None = None  # that of the last row which was believed
        self._doubted: float | None = None  # that of the last row, if it was not
        self._first_scan: float | None = None
        self._latest: Rows | None = None
        self._late = Tally("late rows")
        self._has_warned_of_outside = False

    def add(self, rows: Rows) -> Iterator[Arrival]:
        """The scans that these rows show to be whole."""
        self._latest = rows
        edges = [0, *(np.flatnonzero(np.diff(rows.slots)) + 1).tolist(), len(rows.slots)]
        for start, stop in pairwise(edges):
            slot = float(rows.slots[start])
            place = rows.table.place(start)
            if not rows.is_inside[start]:
                self._warn_of_outside(place)
            elif slot <= self._done:
                self._late.add(
                    f"{place}: the time {rows.times.labels[start]} comes too late, after a later one, so "
                    "the row is left out. To use such rows, sort them by time, or track them as a file.",
                    stop - start,
                )
            else:
                self._open.setdefault(slot, []).append(_RowSpan(rows, slice(start, stop)))
            if slot > self._done:
                yield from self._move_to(slot)

    def _steps_ahead(self, slot: float) -> float:
        return 0.0 if self._current is None else (slot - self._current) / self._interval

    def _move_to(self, slot: float) -> Iterator[Arrival]:
        confirms_a_leap = self._doubted is not None and slot > self._doubted
        steps = self._steps_ahead(slot)
        if steps > LONG_GAP and not confirms_a_leap:
            self._doubted = slot
            return
        self._doubted = None
        self._current = slot
        # The times go on from here, so a later leap must not revive a wrong stamp.
        self._leave_out([each for each in self._open if self._steps_ahead(each) > LONG_GAP])
        if not self._is_regular:
            self._interval *= max(steps, 1.0)
        yield from self._end([each for each in self._open if each < slot])

    def end_current(self) -> Iterator[Arrival]:
        yield from self._end([each for each in self._open if self._steps_ahead(each) <= 0])

    def end_all(self) -> Iterator[Arrival]:
        """But for those far ahead. The input's very last stamp gets more benefit of the doubt."""
        last_leap = _LAST_LEAP if self._is_regular else np.inf  # an irregular clock has no empty scans to run
        most_steps = {each: LONG_GAP * (last_leap if each == self._doubted else 1) for each in self._open}
        self._leave_out([each for each in self._open if self._steps_ahead(each) > most_steps[each]])
        yield from self._end(list(self._open))
        if self._latest:
            self._late.sum_up(self._latest.table.source)

    def end_run(self) -> Iterator[Arrival]:
        """An empty scan at the clock's end, if the rows stop before it."""
        clock = self._compiled.clock
        if self._latest and self._first_scan is not None and clock.regular and clock.end is not None:
            slot = last_slot(clock, self._first_scan)
            if slot > self._done:
                time = scan_times_at(np.array([slot]), clock, self._first_scan)
                write = self._latest.times.write
                yield Arrival(float(time[0]), SensorScans(), write(time)[0], write, "time.end")

    def _leave_out(self, slots: list[float]) -> None:
        for slot in sorted(slots):
            rows, chosen = self._open.pop(slot)[0]
            _warn(
                f"{rows.table.place(chosen.start)}: the time {rows.times.labels[chosen.start]} is far ahead, "
                "and no later one follows it, so it is left out. If it is right, track the rows as a file."
            )

    def _end(self, slots: list[float]) -> Iterator[Arrival]:
        for slot in sorted(slots):
            self._done = slot
            yield self._arrival(slot, self._open.pop(slot))

    def _arrival(self, slot: float, parts: list[_RowSpan]) -> Arrival:
        def joined(field_of: Callable[[Rows], Any]) -> Any:
            if field_of(parts[0].rows) is None:
                return None
            return np.concatenate([field_of(part.rows)[part.chosen] for part in parts])

        points = joined(lambda rows: rows.points)
        sensors = joined(lambda rows: rows.sensors)
        further = RowValues(joined(lambda rows: rows.further.noises), joined(lambda rows: rows.further.poses))
        order = np.lexsort(points.T[::-1])  # as in a file
        scans = SensorScans()
        for index in np.unique(sensors).tolist():
            chosen = order[sensors[order] == index]
            values = RowValues._make(None if field is None else field[chosen] for field in further)
            scans[index] = sensor_scan(self._compiled.sensors[index], points[chosen], values)

        first = parts[0].rows
        time = slot
        if self._first_scan is None:  # the filter's grid must not shift later on
            self._first_scan = first.first_scan
        if self._compiled.clock.regular:
            time = float(scan_times_at(np.array([slot]), self._compiled.clock, self._first_scan)[0])
        offsets = joined(lambda rows: rows.times.values) - time
        (nearest,) = nearest_rows(offsets, np.zeros(len(offsets), np.int64))
        label = joined(lambda rows: rows.times.labels)[nearest]
        return Arrival(time, scans, label, first.times.write, first.table.place(parts[0].chosen.start))

    def _warn_of_outside(self, place: str) -> None:
        if not self._has_warned_of_outside:
            _warn(f"{place}: rows outside start and end under [time] are left out.")
        self._has_warned_of_outside = True


def _warn(message: str) -> None:
    warnings.warn(message, TrackingWarning, stacklevel=3)
