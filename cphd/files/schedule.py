"""Which scans a table stands for, and which of them each row belongs to."""

import warnings

import numpy as np

from cphd.errors import InputError, TrackingWarning
from cphd.limits import MAX_SCANS
from cphd.models.clock import JITTER, Time
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.tables.table import Table
from cphd.tables.times import Times

_EPOCH_MILLISECONDS = 1e11  # as seconds, this would be the year 5138
BY_SWEEP = (
    "give the plots of each sweep one time, set regular = false under [time], and widen noise_std by the "
    "movement in half a sweep"
)
_OWN_STAMPS = 0.9  # distinct times for each row, above which the times are no scans
_MANY_SCANS = 10_000


def schedule(table: Table, times: Times, clock: Time, every: int) -> tuple[Floats, Ints]:
    """The times of the scans, and each row's scan: -1 for a row outside the run.

    `every` is the number of steps between the scans of the sensor that scans most often.
    """
    values = times.values
    if not len(values):
        if clock.start is None or clock.end is None:
            raise InputError(
                f"{table.source} has no detections. To run on empty scans, give start and end under [time]."
            )
        count = np.floor((clock.end - clock.start) / clock.step + JITTER)
        return _grid(table, times, clock, clock.start + clock.step, count), np.empty(0, np.int64)
    if not clock.regular:
        inside = _inside_with_warning(table, values, clock, 0.0)
        scan_times = np.unique(values[inside])
        _check_count(table, times, clock, len(scan_times))
        return scan_times, np.where(inside, np.searchsorted(scan_times, values), -1)

    first = first_scan(values, clock)
    slots, _ = clock.slot(values, first)
    last = slots.max() if clock.end is None else last_slot(clock, first)
    inside = _inside_with_warning(table, values, clock, first)
    _check_count(table, times, clock, last + 1)
    refuse_off_grid(table, times, clock, first, inside)
    _check_step(table, times, clock, np.unique(slots[inside]), last + 1, every)
    return _grid(table, times, clock, first, last + 1), np.where(inside, slots, -1).astype(np.int64)


def first_scan(values: Floats, clock: Time, *, in_order: bool = False) -> float:
    """Of a regular clock: a step after its start; or else the first time, unless its jitter is in the way.

    Of times that come `in_order`, the first is the one that came first, and otherwise the least.
    """
    if clock.start is not None:
        return clock.start + clock.step
    distinct = np.unique(values[values <= max(_or(clock.end, np.inf), values.min())])
    first = float(values[0] if in_order else distinct[0])
    candidates = [first, round(first / clock.step) * clock.step]
    if len(distinct) >= 5:  # enough for their mean phase to say where the grid lies
        phase = np.angle(np.exp(2j * np.pi * ((distinct - first) / clock.step % 1)).sum())
        candidates.append(first + clock.step * float(phase) / (2 * np.pi))
    return next((origin for origin in candidates if clock.slot(distinct, origin)[1].all()), first)


def last_slot(clock: Time, first: float) -> float:
    """The number of steps from the first scan to the last one that is within the clock's end."""
    return float(np.floor((_or(clock.end, np.inf) - first) / clock.step + JITTER))


def scan_times_at(slots: Floats, clock: Time, first: float) -> Floats:
    """Of the scans that are so many steps after the first."""
    return first + clock.step * slots if clock.start is None else clock.start + clock.step * (slots + 1)


def is_inside(values: Floats, clock: Time, first: float) -> Bools:
    """Whether each time is within the clock's start and end."""
    early, late = _outside(values, clock, first)
    return ~(early | late)


def refuse_off_grid(table: Table, times: Times, clock: Time, first: float, inside: Bools) -> None:
    """Every row `inside` the run must be near a scan of a regular clock."""
    off_grid = inside & ~clock.slot(times.values, first)[1]
    if not off_grid.any():
        return
    origin = "the first time" if clock.start is None else f"start = {clock.start:.15g}"
    complaint = f"which is not a whole number of steps of {clock.step:.15g} from {origin}."
    cure = (
        "Correct step under [time], or set regular = false there to take irregular times as they are. If "
        "each target reports at its own times, give report_rate in place of detection_probability."
    )
    if len(np.unique(times.values)) > max(_OWN_STAMPS * len(times.values), 2):
        cure = (
            "Nearly every row has its own time, as the plots of a turning radar do. Then give "
            "report_rate in place of detection_probability: the mean number of plots of one target in "
            "one step. If there is just one target and each row is a scan, correct step under [time], "
            "or set regular = false there."
        )
        if "sensor" in table.headings and table.cells["sensor"].nunique() > 1:
            cure = f"Nearly every row has its own time. With several sensors, {BY_SWEEP}."
    table.refuse("time", off_grid, f"{complaint}{_spacing(times)} {cure}")


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _outside(values: Floats, clock: Time, first: float) -> tuple[Bools, Bools]:
    """The times that are too early, and those that are too late."""
    if not clock.regular:
        return values <= _or(clock.start, -np.inf), values > _or(clock.end, np.inf)
    slots, _ = clock.slot(values, first)
    return (slots < 0) & (clock.start is not None), slots > last_slot(clock, first)


def _inside_with_warning(table: Table, values: Floats, clock: Time, first: float) -> Bools:
    early, late = _outside(values, clock, first)
    before = f"before the first scan, which comes after start = {_or(clock.start, 0):.15g}"
    after = f"after end = {_or(clock.end, 0):.15g}"
    if (early | late).all():
        complaint = f"{before if early[0] else after}, and no row is within the run. Correct start and end."
        table.refuse("time", early if early[0] else late, complaint)
    for outside, where, cure in ((early, before, "Lower start"), (late, after, "Raise end")):
        count = int(outside.sum())
        if count:
            detections = "detections" if count > 1 else "detection"
            warnings.warn(
                f"{table.place(int(outside.argmax()))}: left out {count:,} {detections} "
                f"{where}. {cure} under [time], or remove it, to use every row.",
                TrackingWarning,
                stacklevel=2,
            )
    return ~(early | late)


def _spacing(times: Times) -> str:
    gaps = np.diff(np.unique(times.values))
    unit = " seconds" if times.in_seconds else ""
    return f" The table's times are typically {np.median(gaps):.6g}{unit} apart." if len(gaps) else ""


def _step_cure(times: Times) -> str:
    if times.in_seconds:
        return "With dates, give step in seconds, and start and end as dates, under [time]."
    if abs(times.values).max(initial=0) > _EPOCH_MILLISECONDS:
        return (
            "They look like epoch milliseconds or finer: give step, start and end under [time] in that unit."
        )
    return "Give step, start and end under [time] in the unit of the time column."


def _check_count(table: Table, times: Times, clock: Time, count: float) -> None:
    if count > MAX_SCANS:
        steps = f" of step {clock.step:.15g}" if clock.regular else ""
        cure = _step_cure(times) if clock.regular else "Split the table by time."
        raise InputError(
            f"{table.source}: the run would have {count:,.0f} scans{steps}, past the limit of "
            f"{MAX_SCANS:,}.{_spacing(times)} {cure}"
        )


def refuse_one_scan(table: Table, times: Times, clock: Time) -> None:
    """Several times that a step in the wrong unit would take for one."""
    if np.ptp(times.values) <= 2 * JITTER * clock.step and len(np.unique(times.values)) > 2:
        advice = f"{_spacing(times)} {_step_cure(times)}"
        raise InputError(f"{table.source}: with step {clock.step:.15g}, all times are one scan.{advice}")


def _check_step(table: Table, times: Times, clock: Time, used: Floats, count: float, every: int) -> None:
    """A step in the wrong unit either puts all rows in one scan, or leaves nearly all scans empty."""
    advice = f"{_spacing(times)} {_step_cure(times)}"
    refuse_one_scan(table, times, clock)
    closest = np.diff(used).min() / every if len(used) > 1 else 1
    if closest < (2 if len(used) > 4 else 100):
        return
    message = (
        f"{table.source}: with step {clock.step:.15g}, only {len(used):,} of {count:,.0f} scans have rows."
    )
    absolute = times.in_seconds or abs(times.values).max() > _EPOCH_MILLISECONDS
    if absolute and closest >= 10 and count > _MANY_SCANS and None in (clock.start, clock.end):
        raise InputError(message + advice)
    warnings.warn(message + advice, TrackingWarning, stacklevel=2)


def _grid(table: Table, times: Times, clock: Time, first: float, count: float) -> Floats:
    _check_count(table, times, clock, count)
    if count < 1:
        raise InputError("time.end: is less than one step after start, so there is no scan. Raise it.")
    if np.spacing(abs(first)) > clock.step / 100:
        raise InputError(
            f"{table.source}: times near {first:.6g} are too large to tell steps of {clock.step:.15g} "
            f"apart. {_step_cure(times)}"
        )
    return scan_times_at(np.arange(count), clock, first)
