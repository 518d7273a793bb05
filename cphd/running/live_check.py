"""The test of tracks against the filter, over a sliding window of the live tracks that were reported."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from cphd.diagnostics.contradictions import Agreement, agreement_of, can_contradict, contradictions, describe
from cphd.errors import TrackingWarning
from cphd.estimates.records import FilterRecord
from cphd.files.sensor_scans import SensorScans
from cphd.models.compiled import CompiledModel
from cphd.numerics.records import concatenate_rows
from cphd.running.lag import DueTracks
from cphd.tracking.protocol import FilteredScan

_REMEMBERED = 40  # reported times: bounds the memory


class FilteredTime(NamedTuple):
    """The scans of one time, with the filter's record of each."""

    scans: SensorScans
    records: list[FilterRecord]


class LiveCheck(NamedTuple):
    """No method changes one. It never affects tracks, so checkpoints omit it and it begins afresh."""

    compiled: CompiledModel
    waiting: tuple[FilteredTime, ...] = ()  # not yet reported
    recent: tuple[Agreement, ...] = ()
    warned: frozenset[int] = frozenset()  # ids

    def with_time(self, scans: SensorScans, records: list[FilterRecord]) -> "LiveCheck":
        """Remember what the filter made of one more time, until its tracks are due."""
        if not can_contradict(self.compiled):
            return self
        return self._replace(waiting=(*self.waiting, FilteredTime(scans, records)))

    def after_report(self, due: Sequence[DueTracks], *, stacklevel: int) -> "LiveCheck":
        """Warn once of each track that now contradicts the filter. `stacklevel` counts from this method."""
        waiting = list(self.waiting)
        recent = list(self.recent)
        for each in due:
            # Times that waited in a checkpoint have no record.
            if waiting and waiting[0].records[0].scan.time == each.when.time:
                scans, records = waiting.pop(0)
                filtered = [
                    FilteredScan(index, scan.points, record, first, noises=scan.noises)
                    for (index, scan), record, first in zip(
                        scans.items(), records, each.when.first_detections, strict=True
                    )
                ]
                recent.append(agreement_of(self.compiled, filtered, each.rows))
        if len(waiting) == len(self.waiting):
            return self

        agreement = concatenate_rows(recent)
        new = [each for each in contradictions(agreement) if each.track_id not in self.warned]
        if new:
            message = describe(self.compiled, new, "{:.15g}".format)
            warnings.warn(message, TrackingWarning, stacklevel=stacklevel)
        warned = self.warned.intersection(agreement.ids.tolist()).union(each.track_id for each in new)
        return LiveCheck(self.compiled, tuple(waiting), tuple(recent[-_REMEMBERED:]), warned)
