"""Scans from rows of text that are still arriving."""

import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError, TrackingWarning
from cphd.files.row_values import RowValues, table_row_values
from cphd.files.rows import coordinates
from cphd.files.scans import detection_table, wanted_by
from cphd.files.sensor_scans import SensorScans, sensor_scan
from cphd.models.compiled import compile_model
from cphd.models.tables import ModelTables
from cphd.numerics.arrays import Floats
from cphd.tables.names import own_names
from cphd.tables.text import header_of, split, text_sheet
from cphd.tables.times import read_times


class Arrival(NamedTuple):
    time: float
    scans: SensorScans
    label: Any  # the time as it was written
    write: Callable[[Floats], np.ndarray]  # labels for scans that had no row
    place: str  # of its first row


def arrivals(
    lines: Iterable[str],
    source: str,
    model: ModelTables,
    columns: Mapping[str, str] | None,
    date_order: str | None,
    minimum: Mapping[str, float] | None,
) -> Iterator[Arrival]:
    """Each scan as soon as it is whole: at a blank line, a row of a later scan, or the end.

    Rows whose scan is over are left out, with a warning. One that is far ahead waits for its turn.
    """
    own = own_names(columns)
    compiled = compile_model(model)
    clock = compiled.clock
    wanted = wanted_by(model, own)
    numbered = enumerate(lines, 1)
    filled = (line for _, line in numbered if line.strip() and not line.startswith("# "))
    heading = next(filled, "").strip("\ufeff\r\n")
    if not heading:
        raise InputError(f"{source} is empty. It needs a header, such as time,x,y, and a row for each point.")
    separator, header = header_of(heading, wanted)
    column = wanted.match(header, source)["time"]

    def read(first: int, rows: list[str]) -> Arrival:
        sheet = text_sheet("\n".join([heading, *rows]), source, wanted, first - 2)
        table = detection_table(sheet, model, own)
        if not len(table.cells):  # the table's reader took the row for units
            raise InputError(
                f"{source}, row {first}: there are no numbers here. A pipe takes one line of headings, and "
                "no row of units; remove this row."
            )
        times = read_times(table, date_order)
        points, sensors = coordinates(table, times, compiled, minimum, one_scan=True)
        further = table_row_values(table, compiled, points, sensors)
        order = np.lexsort(points.T[::-1])  # as in a file
        scans = SensorScans()
        for index in np.unique(sensors).tolist():
            chosen = order[sensors[order] == index]
            values = RowValues._make(None if field is None else field[chosen] for field in further)
            scans[index] = sensor_scan(compiled.sensors[index], points[chosen], values)
        return Arrival(times.values[0], scans, times.labels[0], times.write, table.place(0))

    def slot(time: float) -> float:
        return clock.slot(time, origin or 0.0)[0] if clock.regular else time

    open_scans: dict[float, dict[int, str]] = {}  # by their slots: the rows, by number
    done = -np.inf  # the slot of the last scan that was given out

    def whole_scans(is_whole: Callable[[float], bool]) -> Iterator[Arrival]:
        nonlocal done
        for each in sorted(filter(is_whole, open_scans)):
            done = each
            rows = open_scans.pop(each)
            yield read(min(rows), [rows.get(number, "") for number in range(min(rows), max(rows) + 1)])

    current = -np.inf  # the slot of the last row
    stamp = None
    origin = clock.start
    outside = False
    late = _LateRows()
    for number, line in numbered:
        if line.startswith("# "):
            continue
        cells = split(line, separator)
        if not any(cells):
            yield from whole_scans(partial(operator.ge, current))
            continue
        if cells[column : column + 1] != stamp:
            stamp = cells[column : column + 1]
            head = read(number, [line.rstrip("\r\n")])
            origin = head.time if origin is None else origin
            current = slot(head.time)
            yield from whole_scans(partial(operator.gt, current))
        is_early = clock.start is not None and current <= slot(clock.start)
        if is_early or (clock.end is not None and current > slot(clock.end)):
            if not outside:
                message = f"{head.place}: rows outside start and end under [time] are left out."
                warnings.warn(message, TrackingWarning, stacklevel=2)
            outside = True
        elif current <= done:
            late.note(f"{source}, row {number}", head.label)
        else:
            open_scans.setdefault(current, {})[number] = line.rstrip("\r\n")
    yield from whole_scans(np.isfinite)
    late.sum_up(source)


class _LateRows:
    """Counts the rows that came too late. An endless feed warns at the first, the tenth, and so on."""

    def __init__(self) -> None:
        self._count = 0
        self._next_warning = 1

    def note(self, place: str, label: Any) -> None:
        self._count += 1
        if self._count == self._next_warning:
            self._next_warning *= 10
            warnings.warn(
                f"{place}: the time {label} comes too late, as its scan is over, so the row is left out "
                f"({self._count:,} so far). To use such rows, sort them by time, or track them as a file.",
                TrackingWarning,
                stacklevel=2,
            )

    def sum_up(self, source: str) -> None:
        if self._count > 1:
            warnings.warn(
                f"{source}: left out {self._count:,} late rows in all.", TrackingWarning, stacklevel=2
            )
