"""When scans happen."""

from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from cphd.models.part import Number, Part, Positive
from cphd.tables.instants import epoch_seconds

JITTER = 0.2  # of a step: a time this near the grid belongs to that scan


Instant = Annotated[Number, BeforeValidator(epoch_seconds)]


class Interval(NamedTuple):
    """The time between two scans."""

    duration: float
    steps: float  # duration / step, by which per-step noise, probabilities and rates are scaled
    held: float | None = None  # for so long a random acceleration lasts, if not for the interval
    start: float = 0.0  # the time of the earlier scan


class Time(Part):
    """The model's clock: the scan period, and the span of a run.

    Times are in the unit of the detections' own. Dates count in seconds since 1970, and one with no zone is
    taken as UTC.

    Parameters
    ----------
    step : float, default 1.0
        The scan period. Probabilities, rates and noises that are given per step refer to it.
    start : float, date or str, optional
        The time of the initial state: by default one step before the first scan.
    end : float, date or str, optional
        The time of the last scan: by default that of the last detection. A simulation needs it.
    regular : bool, default True
        Whether there is a scan at every step, even where the detections have no row. If not, their distinct
        times are the scans, and all that is given per step is scaled to each interval.
    """

    step: Positive = 1.0
    start: Instant | None = None
    end: Instant | None = None
    regular: bool = True

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"end ({self.end}) must come after start ({self.start})")
        return self

    def slot(self, times: Any, origin: float) -> tuple[Any, Any]:
        """Find the nearest times on the grid ``origin + k * step``.

        Parameters
        ----------
        times : float or ndarray
            The times to place.
        origin : float
            The time at which k is 0.

        Returns
        -------
        nearest : float or ndarray
            The whole number k for each time, as a float.
        on_grid : bool or ndarray of bool
            Whether each time is within a fifth of a step of it.
        """
        steps = (times - origin) / self.step
        nearest = np.rint(steps)
        return nearest, abs(steps - nearest) <= JITTER + 1e-9

    def before(self, first_scan: float) -> float:
        """Give the time of the initial state.

        Parameters
        ----------
        first_scan : float
            The time of the run's first scan.

        Returns
        -------
        float
            `start` if it is given, and otherwise one step before that scan.
        """
        return first_scan - self.step if self.start is None else self.start

    def interval(self, earlier: float, later: float) -> Interval:
        """Give the interval between two consecutive scans.

        Parameters
        ----------
        earlier, later : float
            The times of the scans.

        Returns
        -------
        Interval
            Its `duration` in units of time, and its length in `steps`. On a regular clock it is always one
            step, whatever the jitter.
        """
        if self.regular:
            return Interval(self.step, 1.0, start=earlier)
        return Interval(later - earlier, (later - earlier) / self.step, start=earlier)
