"""Dates and times of day in text: read without guessing, and written again in the same form."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.numerics.arrays import Floats
from cphd.tables.instants import epoch_seconds
from cphd.tables.numbers import CellError
from cphd.tables.table import Table

DATE_ORDERS = ("dmy", "mdy", "ymd")

_DAY = 86400
_STAMP = re.compile(
    r"(?P<date>.*?)(?:(?P<joint>^(?!\d{4}:\d{3}:)|T|,? +|_|(?<=^\d{4}:\d{3}):)"
    r"(?P<hour>\d+)(?P<colon>:|(?<=T\d\d))(?P<minute>[0-5]\d)"
    r"(?:(?P=colon)(?P<second>[0-5]\d)(?P<fraction>[.,]\d+)?)?(?P<half> ?[AP]M)?"
    r"(?P<zone> ?(?:Z|UTC|GMT|(?P<sign>[+-])(?P<east>[01]\d):?(?P<east_minutes>[0-5]\d)?))?)?",
    re.IGNORECASE | re.DOTALL,
)
_DATE_LIKE = re.compile(
    r"\d:\d\d|\dT\d{4}|\d([-/.])\d+\1\d"
    r"|[A-Za-z]{3}\W+\d+\W+\d|\d\W[A-Za-z]{3,}\W\d"  # with the month's name
    r"|^\d{4}[-/]\d{3}$"  # with the day of the year
)
_PLAIN_FORMATS = (
    *(f"%Y{mark}%m{mark}%d" for mark in ("-", "/", ".", "")),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
    *(f"%Y{mark}%j" for mark in "-/ :"),
)
_ORDERED_FORMATS = {
    "dmy": [f"%d{mark}%m{mark}{year}" for mark in "/.-" for year in ("%Y", "%y")],
    "mdy": [f"%m{mark}%d{mark}{year}" for mark in "/.-" for year in ("%Y", "%y")],
    "ymd": [f"%y{mark}%m{mark}%d" for mark in "-/."],
}
_UNKNOWN = (
    "which is no number, date or time of day. Write it like 12.5 or 2024-03-14T10:00:00, or remove the row."
)


class DateForm(NamedTuple):
    """How a column writes its times."""

    date: str  # for strftime; empty for times of day alone
    example: re.Match[str]

    @property
    def order(self) -> str | None:
        """Of day, month and year, if the date could be read in another."""
        return next((order for order, formats in _ORDERED_FORMATS.items() if self.date in formats), None)

    def write(self, seconds: Floats) -> list[str]:
        """Times like the example, and finer where they need it."""
        example = self.example
        micro = np.rint((seconds + _offset(self.example)) * 1e6).astype(np.int64)
        needed = next(digits for digits in range(7) if not (micro % 10 ** (6 - digits)).any())
        digits = max(needed, len(example["fraction"] or ".") - 1)
        with_seconds = example["second"] or (micro % 60_000_000).any()
        with_clock = example["hour"] or (micro % (_DAY * 1_000_000)).any()
        colon = example["colon"] if example["hour"] else ":"
        written = []
        for instant in micro.tolist():
            whole, part = divmod(instant, 1_000_000)
            day, rest = divmod(whole, _DAY) if self.date else (0, whole)
            text = (datetime.date(1970, 1, 1) + datetime.timedelta(day)).strftime(self.date)
            if with_clock:
                hour = rest // 3600
                half = example["half"] or ""
                if half:
                    half = half[:-2] + ("AM" if hour < 12 else "PM")
                    hour = (hour - 1) % 12 + 1
                text += f"{example['joint'] or ' ' * bool(self.date)}{hour:02}{colon}{rest // 60 % 60:02}"
                text += f"{colon}{rest % 60:02}" if with_seconds else ""
                text += (example["fraction"] or ".")[0] + f"{part:06}000"[:digits] if digits else ""
                text += half + (example["zone"] or "")
            written.append(text)
        return written


def check_date_order(date_order: str | None) -> None:
    if date_order is not None and date_order not in DATE_ORDERS:
        raise InputError(f"The date order is '{date_order}'; give one of {', '.join(DATE_ORDERS)}.")


def looks_dated(cell: str) -> bool:
    return bool(_DATE_LIKE.search(cell))


def read_dates(table: Table, date_order: str | None) -> tuple[Floats, DateForm]:
    """The time column in seconds since 1970 (since midnight, if it has no dates), and its form."""
    stamps, codes = table.convert("time", _stamp)

    def refuse_unlike(has: list[bool], what: str) -> None:
        if any(has) and not all(has):
            table.refuse(
                "time", ~np.array(has)[codes], f"which lacks the {what} that other rows have. Add it."
            )

    refuse_unlike([bool(stamp["date"]) for stamp in stamps], "date")
    refuse_unlike([bool(stamp["zone"]) for stamp in stamps], "time zone")
    seconds = np.array([_since_midnight(stamp) - _offset(stamp) for stamp in stamps])
    form = ""
    if stamps[0]["date"]:
        dates = [stamp["date"] for stamp in stamps]
        form, midnights = _date_format(table, dates, codes, date_order)
        seconds += [midnights[date] for date in dates]
    elif np.diff(np.sort(seconds), prepend=seconds.min()).max() > _DAY / 2:
        complaint = "over 12 hours from the times before it, so the table may pass midnight. Add the dates."
        table.refuse("time", (seconds == seconds.max())[codes], complaint)
    earliest = stamps[int(seconds.argmin())]
    return seconds[codes], DateForm(form, earliest)


def _stamp(cell: str) -> re.Match[str]:
    stamp = _STAMP.fullmatch(cell)
    if stamp is None or not looks_dated(cell):
        raise CellError(_UNKNOWN if cell else "so it is missing. Fill it in, or remove the row.")
    if not (stamp["date"] or stamp["second"] or stamp["half"]):
        raise CellError("which could be hours and minutes, or minutes and seconds. Write hh:mm:ss.")
    if stamp["half"]:
        latest_hour = 12
    elif stamp["date"]:
        latest_hour = 24
    else:  # a duration
        latest_hour = 9999
    if stamp["hour"] and int(stamp["hour"]) > latest_hour:
        raise CellError(_UNKNOWN)
    return stamp


def _since_midnight(stamp: re.Match[str]) -> float:
    hour, minute, second = (int(stamp[name] or 0) for name in ("hour", "minute", "second"))
    if stamp["half"]:
        hour = hour % 12 + 12 * ("P" in stamp["half"].upper())
    return 3600 * hour + 60 * minute + second + float(f"0.{(stamp['fraction'] or '.')[1:]}")


def _offset(stamp: re.Match[str]) -> int:
    east = 3600 * int(stamp["east"] or 0) + 60 * int(stamp["east_minutes"] or 0)
    return -east if stamp["sign"] == "-" else east


def _date_format(
    table: Table, dates: list[str], codes: np.ndarray, date_order: str | None
) -> tuple[str, dict[str, float]]:
    """The one format that reads every date, and the start of each of those days."""
    if date_order is None:  # few write a two-digit year first, except with dashes
        ordered = [*_ORDERED_FORMATS["dmy"], *_ORDERED_FORMATS["mdy"], _ORDERED_FORMATS["ymd"][0]]
    else:
        ordered = _ORDERED_FORMATS[date_order]
    distinct = list(dict.fromkeys(dates))
    readings = {form: _midnights(distinct, form) for form in (*_PLAIN_FORMATS, *ordered)}
    best = max(readings, key=lambda form: len(readings[form]))
    doubtful = [date for date in distinct if date not in readings[best]]
    complaint = f"which is no date in the order {date_order}" if date_order else "which is no valid date"
    complaint += " in the form of the rows above." if readings[best] else "."
    complaint += " Write dates like 2024-03-14T10:00:00."
    if not doubtful:
        rivals = [days for days in readings.values() if len(days) == len(distinct)]
        doubtful = [date for date in distinct if len({days[date] for days in rivals}) > 1]
        complaint = "where day and month could be swapped. Give --date-order dmy or mdy (or ymd)."
    if doubtful:
        table.refuse("time", np.array([date == doubtful[0] for date in dates])[codes], complaint)
    return best, readings[best]


def _midnights(dates: list[str], form: str) -> dict[str, float]:
    """As far down the list as the format reads."""
    midnights = {}
    for date in dates:
        try:
            day = datetime.datetime.strptime(date, form)
        except ValueError:
            break
        if "%j" in form and day.strftime(form) != date:  # 2025-05 is a month, and 2025 has no day 366
            break
        midnights[date] = epoch_seconds(day)
    return midnights
