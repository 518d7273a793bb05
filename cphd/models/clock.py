"""When scans happen."""

import datetime
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from cphd.models.part import Number, Part, Positive

JITTER = 0.2  # of a step: a time this near the grid belongs to that scan


def epoch_seconds(value: Any) -> Any:
    """Dates as seconds since 1970 in UTC, which a date with no zone is taken to be; all else as it is."""
    if isinstance(value, np.datetime64):
        return (value - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            value = datetime.datetime.fromisoformat(value)
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(value, datetime.date):
        return epoch_seconds(datetime.datetime.combine(value, datetime.time()))
    return value


Instant = Annotated[Number, BeforeValidator(epoch_seconds)]


class Interval(NamedTuple):
    """The time between two scans."""

    duration: float
    steps: float  # duration / step, by which per-step noise, probabilities and rates are scaled
    held: float | None = None  # for so long a random acceleration lasts, if not for the interval


class Time(Part):
    """The scan period, to which probabilities and rates refer, and the span of a run."""

    step: Positive = 1.0
    start: Instant | None = None  # of the initial state; else one step before the first scan
    end: Instant | None = None
    regular: bool = True

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"end ({self.end}) must come after start ({self.start})")
        return self

    def slot(self, times: Any, origin: float) -> tuple[Any, Any]:
        """The nearest k with origin + k step, as floats, and whether each time is within jitter of it."""
        steps = (times - origin) / self.step
        nearest = np.rint(steps)
        return nearest, abs(steps - nearest) <= JITTER + 1e-9

    def before(self, first_scan: float) -> float:
        """The time of the initial state."""
        return first_scan - self.step if self.start is None else self.start

    def interval(self, earlier: float, later: float) -> Interval:
        """The interval between two consecutive scans."""
        if self.regular:
            return Interval(self.step, 1.0)
        return Interval(later - earlier, (later - earlier) / self.step)
