"""The rows of a table that is still arriving, read and checked by the same steps as those of a file."""

import warnings
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cphd.errors import InputError, LeftOutWarning, TrackingWarning
from cphd.files.plausibility import check_against_model
from cphd.files.row_values import RowValues, table_row_values
from cphd.files.rows import coordinates
from cphd.files.scans import detection_table
from cphd.files.schedule import first_scan, is_inside, refuse_off_grid, refuse_one_scan
from cphd.files.tally import Tally
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats, Ints
from cphd.tables.arriving import Batch
from cphd.tables.table import Table, TimeForm
from cphd.tables.text import TextFormat
from cphd.tables.times import Times, read_times

_CONTEXT = 50  # earlier records that are read again with new ones, to show how numbers and times are written
_GRID_TIMES = 200  # the first distinct ones, which say where the scans lie
_SHORTEST_DATED_STEP = 60.0  # of a clock that times such as 600, for six o'clock, could be meant for
_ENOUGH_TO_CHECK = 100  # detections, against the model's region and units


class Rows(NamedTuple):
    """Some consecutive rows of the table."""

    table: Table
    times: Times
    points: Floats  # (rows, m), NaN for a row that is no detection
    sensors: Ints  # (rows,)
    further: RowValues
    first_scan: float  # the time of the scan whose slot is 0
    slots: Floats  # (rows,): each one's number of steps from that scan; on an irregular clock, its time
    is_inside: np.ndarray  # (rows,): whether it lies between the clock's start and end


@dataclass
class _Seen:
    """What earlier rows have shown."""

    units: list[str] = field(default_factory=list)  # the records between the header and the first data
    latest: list[str] = field(default_factory=list)
    time_form: TimeForm = field(default_factory=TimeForm)
    in_seconds: bool | None = None  # as `Times.in_seconds`; None until there are data
    grid_times: Floats = field(default_factory=lambda: np.empty(0))


class RowReader:
    """Reads each batch of records together with a few earlier ones."""

    def __init__(
        self,
        compiled: CompiledModel,
        own: dict[str, str],
        date_order: str | None,
        minimum: Mapping[str, float] | None,
    ) -> None:
        self._compiled = compiled
        self._own = own
        self._date_order = date_order
        self._minimum = minimum
        self._seen = _Seen()
        self._unchecked: list[Rows] | None = []  # until there are enough to check against the model
        self._without_position = Tally("rows with no position")
        self._latest: Rows | None = None
        self._has_detections = False

    def read(self, batches: Iterable[Batch]) -> Iterator[tuple[Rows | None, bool]]:
        """For each batch: any rows, and whether a blank ends it. The rows before a bad one are given too."""
        waiting: list[str] = []
        for batch in batches:
            first_row = batch.first_row - len(waiting)
            waiting += batch.records
            if not batch.is_last and (not batch.records or self._must_wait(batch.form, first_row, waiting)):
                continue
            try:
                rows = self._counted_rows(batch.form, first_row, waiting)
            except InputError:
                good_count, error = self._first_error(batch.form, first_row, waiting)
                yield self._counted_rows(batch.form, first_row, waiting[:good_count]), False
                raise error from None
            if rows:
                self._check(rows)
            self._remember(rows, first_row, waiting)
            waiting = []
            yield rows, batch.ends_with_blank
        self._sum_up(batch.form.source)

    def _must_wait(self, form: TextFormat, first_row: int, records: list[str]) -> bool:
        """Whether only later rows can show if the times are numbers or dates."""
        if self._seen.in_seconds is not None or self._compiled.clock.step < _SHORTEST_DATED_STEP:
            return False
        with warnings.catch_warnings(action="ignore"):
            try:
                return read_times(self._table(form, first_row, records), self._date_order).may_be_dates
            except InputError:
                return False

    def _first_error(self, form: TextFormat, first_row: int, records: list[str]) -> tuple[int, InputError]:
        """The number of records before the first bad one, and its error.

        The checks go column by column, so the row that they name need not be the first. Bisection finds that.
        """
        errors = {}

        def is_bad(last: int) -> bool:
            with warnings.catch_warnings(action="ignore"):
                try:
                    self._rows(form, first_row, records[: last + 1])
                except InputError as error:
                    errors[last] = error
            return last in errors

        good_count = bisect_left(range(-1, len(records)), True, key=is_bad) - 1
        return max(good_count, 0), errors[good_count]

    def _counted_rows(self, form: TextFormat, first_row: int, records: list[str]) -> Rows | None:
        """As `_rows`, with the rows that are left out counted over the whole feed."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            rows = self._rows(form, first_row, records)
        for each in caught:
            if isinstance(each.message, LeftOutWarning):
                self._without_position.add(str(each.message), each.message.count)
            else:
                warnings.warn(each.message, stacklevel=2)
        return rows

    def _sum_up(self, source: str) -> None:
        """The checks that need the whole table."""
        self._without_position.sum_up(source)
        if not self._has_detections:
            warnings.warn(f"{source} has no detections.", TrackingWarning, stacklevel=2)
        if self._latest and self._compiled.clock.regular and len(self._seen.grid_times) < _GRID_TIMES:
            every_time = replace(self._latest.times, values=self._seen.grid_times)
            refuse_one_scan(self._latest.table, every_time, self._compiled.clock)

    def _table(self, form: TextFormat, first_row: int, records: list[str]) -> Table:
        """With the earlier records above these."""
        above = self._seen.units + self._seen.latest
        sheet = form.sheet("\n".join(above + records), first_row - len(above))
        table = detection_table(sheet, self._compiled.model, self._own)
        return replace(table, time_form=table.time_form.completed_by(self._seen.time_form))

    def _rows(self, form: TextFormat, first_row: int, records: list[str]) -> Rows | None:
        """None if the records hold no data. This changes nothing."""
        whole = self._table(form, first_row, records)
        is_new = whole.cells.index >= first_row
        if not is_new.any():
            return None
        table = whole.rows(is_new)
        times = read_times(whole, self._date_order).rows(is_new)
        if self._seen.in_seconds not in (None, times.in_seconds):
            taken = "dates" if self._seen.in_seconds else "plain numbers"
            cure = (
                "Write every time like 2024-03-14T10:00:00, with step in seconds, or every time as a count."
            )
            table.refuse(
                "time", np.ones(1, bool), f"which does not fit the earlier times, read as {taken}. {cure}"
            )
        points, sensors = coordinates(table, times, self._compiled, self._minimum, is_part=True)
        further = table_row_values(table, self._compiled, points, sensors)

        clock = self._compiled.clock
        first = 0.0
        slots = times.values
        if clock.regular:
            first = first_scan(np.append(self._seen.grid_times, times.values), clock, in_order=True)
            slots, _ = clock.slot(times.values, first)
        inside = is_inside(times.values, clock, first)
        if clock.regular:
            refuse_off_grid(table, times, clock, first, inside)
        return Rows(table, times, points, sensors, further, first, slots, inside)

    def _remember(self, rows: Rows | None, first_row: int, records: list[str]) -> None:
        seen = self._seen
        if seen.in_seconds is None:
            count = rows.table.cells.index[0] - first_row if rows else len(records)
            seen.units += records[:count]
            records = records[count:]
        # Blank records must not crowd out the last data, or a stray line would pass for a row of units.
        latest = [record for record in seen.latest + records if record.strip()]
        seen.latest = latest[-_CONTEXT:]
        if rows:
            self._latest = rows
            self._has_detections |= not np.isnan(rows.points).all()
            seen.in_seconds = rows.times.in_seconds
            seen.time_form = seen.time_form.completed_by(rows.times.form)
            times = np.append(seen.grid_times, rows.times.values)
            seen.grid_times = times[np.sort(np.unique(times, return_index=True)[1])[:_GRID_TIMES]]

    def _check(self, rows: Rows) -> None:
        """A heading with the wrong unit is refused at once. Warnings need more than a few detections."""
        if self._unchecked is None:
            return
        self._unchecked.append(rows)
        points = np.concatenate([each.points for each in self._unchecked])
        sensors = np.concatenate([each.sensors for each in self._unchecked])
        is_enough = len(points) >= _ENOUGH_TO_CHECK
        for sensor in self._compiled.sensors:
            own = sensor.own_columns(points[(sensors == sensor.index) & ~np.isnan(points[:, 0])])
            with warnings.catch_warnings(action=None if is_enough else "ignore"):
                check_against_model(own, sensor, rows.table.source, rows.table.headings)
        if is_enough:
            self._unchecked = None
