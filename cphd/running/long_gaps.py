"""Long runs of empty scans, of which the middle changes nothing and can be passed over."""

from collections.abc import Iterator, Sequence

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.limits import LONG_GAP

_SETTLING = 200  # scans: as long as live tracks follow a target that is missed
_FORGOTTEN = 1e-3  # expected targets behind all the estimates
_LIVES = 10  # after so many mean lives, any estimate is of a target that was born unseen in the gap
_STEADY = 0.01  # the change in the expected number of targets over half as many, for each target and one more


class EmptyScans:
    """The times of the scans of one step. Once no earlier target is left, it leaps to the last few."""

    def __init__(self, times: Sequence[float], lag: int, mean_life: float) -> None:
        self._times = times
        self._scans_to_forget = _LIVES * mean_life
        self._settling = _SETTLING + lag
        self._idle_counts: list[float] = []  # the expected number of targets, since anything was reported

    def __iter__(self) -> Iterator[float]:
        index = 0
        while index < len(self._times):
            yield self._times[index]
            index += 1
            if len(self._times) > LONG_GAP and self._has_settled():
                # The last ones are run again, as the model may depend on the time.
                index = max(index, len(self._times) - self._settling)

    def note(self, records: list[FilterRecord], *, has_tracks: bool) -> None:
        """What the latest time's scans gave."""
        self._scans_to_forget -= 1
        is_remembered = self._scans_to_forget > 0 and records[-1].scan.weights.sum() > _FORGOTTEN
        if has_tracks or is_remembered:
            self._idle_counts.clear()
        else:
            self._idle_counts.append(records[-1].scan.updated.mean)
            del self._idle_counts[: -self._settling]

    def _has_settled(self) -> bool:
        if len(self._idle_counts) < self._settling:
            return False
        earlier, later = np.reshape(self._idle_counts[-_SETTLING:], (2, -1)).mean(axis=1)
        return bool(abs(later - earlier) <= _STEADY * (1 + later))
