"""Dates and times of day that are written as plain numbers, such as 20050823 and 600 for six o'clock.

They could be frames just as well. So unless the heading spells their form, they are taken for dates only
where the date changes; or, for a date alone, where the month does.
"""

import re
import warnings

import numpy as np
import pandas as pd

from cphd.errors import TrackingWarning
from cphd.numerics.arrays import Floats
from cphd.tables.names import DATE_HEADINGS, plain
from cphd.tables.table import Table

DATE_ALONE = 0  # as `TimeForm.digits`
_SPELT_FORMS = ("hhmm", "hhmmss")
_HOURS = ("hour", "hr")
_SECONDS_IN_A_DAY = 86_400
_HAS_UNIT = re.compile(r"[\W_](s|sec|seconds|ms|us|ns|min|minutes|frames?)\W*$", re.IGNORECASE)
_YEARS = (1700, 2200)


def digits_of(table: Table, values: Floats) -> int | None:
    """The `TimeForm.digits` that the time column's numbers could have; None if they can be only numbers."""
    if table.time_form.digits is not None:
        return table.time_form.digits
    heading = table.headings["time"]
    if not len(values):
        return None
    if "date" not in table.headings:
        return DATE_ALONE if plain(heading) in DATE_HEADINGS and _are_dates(values) else None
    if plain(heading) in _SPELT_FORMS:
        return len(plain(heading))
    if plain(heading) in _HOURS:
        possible = [2]
    elif plain(heading) in ("time", "timeofday") and not _HAS_UNIT.search(heading):
        possible = [4, 6]
    else:
        return None
    return next((digits for digits in possible if np.isfinite(seconds_of_day(values, digits)).all()), None)


def shows_dates(table: Table, values: Floats, digits: int) -> bool:
    """Whether these rows show that their numbers have those `digits`."""
    if digits == DATE_ALONE:
        return bool(np.ptp(values // 100))  # within one month, they count the days rightly
    heading = plain(table.headings["time"])
    if heading in _SPELT_FORMS:
        return True
    # Smaller numbers may be hours, or frames; and in six digits, seconds.
    least = 100 if digits == 4 else _SECONDS_IN_A_DAY + 1
    is_plain = heading in _HOURS or values.max() >= least
    return bool(is_plain) and len(table.text("date")[0]) > 1


def seconds_of_day(values: Floats, digits: int) -> Floats:
    """NaN for a number that is no time of day in so many digits."""
    if digits == 2:
        return np.where((values >= 0) & (values <= 24), values * 3600, np.nan)
    hours, rest = np.divmod(values * 10 ** (6 - digits), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    total = 3600 * hours + 60 * minutes + seconds
    is_valid = (total >= 0) & (total <= _SECONDS_IN_A_DAY) & (minutes < 60) & (seconds < 60)
    return np.where(is_valid & ((values % 1 == 0) | (digits == 6)), total, np.nan)


def warn_if_they_could_be_numbers(table: Table, values: Floats) -> None:
    """Where times that were taken for times of day run on from date to date, as a counter would."""
    heading = table.headings["time"]
    is_guess = "date" in table.headings and plain(heading) not in (*_SPELT_FORMS, *_HOURS)
    if is_guess and not _starts_again(table, values):
        warnings.warn(
            f"{table.source}: '{heading}' is read as the time of day, but it does not start again with each "
            f"date. If it counts frames or seconds, remove or rename '{table.headings['date']}'.",
            TrackingWarning,
            stacklevel=2,
        )


def warn_of_unused_dates(table: Table, values: Floats) -> None:
    """Where the times, taken as numbers, lay one day over another."""
    if "date" in table.headings and _starts_again(table, values):
        date = table.headings["date"]
        warnings.warn(
            f"{table.source}: the times in '{table.headings['time']}' start again with each '{date}', "
            "which is not used, so the days are laid over each other. If they are times of day, write them "
            f"as hh:mm:ss. If each date is a recording of its own, give --group '{date}'.",
            TrackingWarning,
            stacklevel=2,
        )


def warn_of_missing_date(table: Table) -> None:
    """Where the heading spells a time of day, but the times are taken as numbers."""
    heading = table.headings["time"]
    if "date" not in table.headings and plain(heading) in _SPELT_FORMS:
        warnings.warn(
            f"{table.source}: '{heading}' is read as a plain number, so it jumps at each full hour. To have "
            "it read as the time of day, add a column 'date'. A model's step is then in seconds.",
            TrackingWarning,
            stacklevel=2,
        )


def _starts_again(table: Table, values: Floats) -> bool:
    """Whether the times of one date reach among another's, or the dates are not in the order of the times."""
    dates, codes = table.text("date")
    if len(dates) < 2:
        return False
    spans = pd.Series(values).groupby(codes).agg(["min", "max"])  # in order of appearance
    in_order = spans.sort_values("min")
    overlap = (in_order["min"].to_numpy()[1:] <= in_order["max"].to_numpy()[:-1]).any()
    is_in_turn = spans["min"].is_monotonic_increasing or spans["min"].is_monotonic_decreasing
    return bool(overlap or not is_in_turn)


def _are_dates(values: Floats) -> bool:
    if (values % 1).any() or not (_YEARS[0] <= values.min() // 10_000 <= values.max() // 10_000 < _YEARS[1]):
        return False
    dates = pd.to_datetime(np.unique(values).astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
    return not dates.hasnans
