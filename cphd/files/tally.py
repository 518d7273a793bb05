"""Counting the rows that an endless feed leaves out, without a warning for each."""

import warnings

from cphd.errors import TrackingWarning


class Tally:
    """Warns of the first such row, the tenth, the hundredth and so on, and gives the total at the end."""

    def __init__(self, kind: str) -> None:
        self._kind = kind  # such as "late rows"
        self._count = 0
        self._count_warned_of = 0

    def add(self, message: str, count: int = 1) -> None:
        self._count += count
        if self._count >= 10 * self._count_warned_of:
            so_far = f" ({self._count:,} so far.)" if self._count > count else ""
            self._count_warned_of = self._count
            warnings.warn(message + so_far, TrackingWarning, stacklevel=2)

    def sum_up(self, source: str) -> None:
        if self._count > 1:
            warnings.warn(
                f"{source}: left out {self._count:,} {self._kind} in all.", TrackingWarning, stacklevel=2
            )
