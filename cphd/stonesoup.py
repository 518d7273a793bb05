"""Either backend as a Stone Soup tracker. This needs the `stonesoup` extra."""

import datetime
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.estimates.records import Scan
from cphd.filter import Filter
from cphd.models.clock import epoch_seconds
from cphd.running.live import LiveScan

try:
    from stonesoup.base import Property
    from stonesoup.reader import DetectionReader
    from stonesoup.tracker import Tracker
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "cphd.stonesoup needs Stone Soup: pip install stonesoup", name=error.name
    ) from error

__all__ = ["CPHDTracker"]


class CPHDTracker(Tracker):
    """Feeds a detector's scans to a filter, and yields (time, the tracks estimated at that time).

    Detection vectors are in the order of the model's `detection_columns`, and state vectors in that of its
    `state_columns`: (x, y, vx, vy), where Stone Soup's own models have (x, vx, y, vy). A track's id is
    the filter's as text, and its metadata hold `parent` (an id or None) and the latest `weight`. Stone Soup's
    metrics allow no gap in a track, so an id that returns does so as a new `Track`.

    With a `lag`, the time and tracks are those of that many scans ago, and the metadata have no weight.
    Iterating yields every scan once, the last few when the detector ends.
    """

    filter: Filter = Property(doc="A GaussianCPHD or a ParticleCPHD.")
    detector: DetectionReader = Property(default=None, doc="The source of detections, if iterated over.")
    epoch: datetime.datetime = Property(
        default=datetime.datetime(1970, 1, 1), doc="The date of the model's time 0. Its unit is the second."
    )

    lag: int = Property(default=None, doc="If given, tracks are the live ones of so many scans ago.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._scans: Iterator[tuple[datetime.datetime, Any]] | None = None
        self._current: dict[int, Track] = {}
        self._live = None if self.lag is None else self.filter.live(self.lag)
        self._due: list[LiveScan] = []
        self._zone: datetime.tzinfo | None = None

    @property
    def tracks(self) -> set[Track]:
        return set(self._current.values())

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self.detector is None:
            raise InputError(
                "This tracker has no detector. Give it one, or call update_tracker for each scan."
            )
        if self._scans is None:
            self._scans = iter(self.detector)
        if self._live is None:
            return self.update_tracker(*next(self._scans))
        while not self._due:
            scan = next(self._scans, None)
            self._due += self._live.flush() if scan is None else self._live.step(*self._checked(*scan))
            if scan is None and not self._due:
                raise StopIteration
        return self._extended(self._due.pop(0))

    def update_tracker(
        self, time: datetime.datetime, detections: Iterable[Any]
    ) -> tuple[datetime.datetime, set[Track]]:
        """Take in one scan. With a lag, there are no tracks until that many more have come."""
        if self._live is None:
            return self._extended(self.filter.step(*self._checked(time, detections)), time)
        for scan in self._live.step(*self._checked(time, detections)):
            time = self._extended(scan)[0]
        return time, self.tracks

    def flush(self) -> set[Track]:
        """After the last `update_tracker` with a lag: the tracks of the scans that still wait."""
        return {
            track for scan in (self._live.flush() if self._live else ()) for track in self._extended(scan)[1]
        }

    def _checked(self, time: datetime.datetime, detections: Iterable[Any]) -> tuple[float, Any]:
        by_sensor, self._zone = defaultdict[str, list[list[float]]](list), time.tzinfo
        several = len(self.filter.model.sensors or ()) > 1
        for detection in detections:
            vector = np.asarray(detection.state_vector, dtype=float).ravel().tolist()
            by_sensor[str(detection.metadata.get("sensor")) if several else ""].append(vector)
        points = {
            name: sorted(rows) for name, rows in by_sensor.items()
        }  # a set's order differs from run to run
        return epoch_seconds(time) - epoch_seconds(self.epoch), points if several else points.get("", [])

    def _extended(
        self, scan: Scan | LiveScan, time: datetime.datetime | None = None
    ) -> tuple[datetime.datetime, set[Track]]:
        if time is None:
            time = datetime.datetime.fromtimestamp(
                epoch_seconds(self.epoch) + scan.time, self._zone or datetime.UTC
            ).replace(tzinfo=self._zone)
        earlier, self._current = self._current, {}
        for row, (target, parent) in enumerate(zip(scan.ids.tolist(), scan.parents.tolist(), strict=True)):
            track = self._current[target] = earlier.get(target) or Track(id=str(target))
            track.append(GaussianState(scan.states[row].copy(), scan.covariances[row].copy(), timestamp=time))
            track.metadata.update(parent=str(parent) if parent else None)
            if isinstance(scan, Scan):
                track.metadata.update(weight=float(scan.weights[row]))
        return time, self.tracks
