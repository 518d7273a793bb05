"""The times of scans as their source gave them, for tracks that are reported a lag later."""

from collections import deque
from typing import Generic, TypeVar

from cphd.models.clock import Time

Stamp = TypeVar("Stamp")


class Stamps(Generic[Stamp]):
    """A regular clock moves each time onto its grid, and adds scans that the source skipped."""

    def __init__(self, clock: Time) -> None:
        self._tolerance = clock.step / 2 if clock.regular else 0.0
        self._waiting = deque[tuple[float, Stamp]]()

    def add(self, time: float, stamp: Stamp) -> None:
        self._waiting.append((time, stamp))

    def oldest_and_count(self) -> tuple[Stamp, int]:
        """Of those that wait."""
        return self._waiting[0][1], len(self._waiting)

    def take(self, time: float) -> Stamp | None:
        """That of the next scan to be reported, which is at this time; None if the source skipped it."""
        if self._waiting and self._waiting[0][0] <= time + self._tolerance:
            return self._waiting.popleft()[1]
        return None
