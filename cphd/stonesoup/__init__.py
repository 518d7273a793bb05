"""Either backend as a Stone Soup tracker. This needs the `stonesoup` extra."""

import datetime
from collections.abc import Iterable, Iterator
from typing import Any

from cphd.errors import InputError
from cphd.estimates.records import Scan
from cphd.filter import Filter
from cphd.models.compiled import compile_model
from cphd.running.live import LiveScan
from cphd.running.stamps import Stamps
from cphd.stonesoup.detections import sensor_scans
from cphd.tables.instants import epoch_seconds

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
    """A Stone Soup tracker that feeds scans to a filter, and yields each time with its tracks.

    A detection that has a measurement model is weighed by that model's covariance, and Stone Soup's bearings,
    elevations and ranges are put into the order, unit and sense of our sensor. A model that does not fit the
    sensor is refused. With no model, a vector must be in the order of our `detection_columns`.

    State vectors are in the order of the model's
    `state_columns`: (x, y, vx, vy), where Stone Soup's own models have (x, vx, y, vy). A track's id is the
    filter's as text, and its metadata hold `parent` (an id or None) and the latest `weight`. Stone Soup's
    metrics allow no gap in a track, so an id that returns does so as a new `Track`.

    Parameters
    ----------
    filter : Filter
        A `GaussianCPHD` or a `ParticleCPHD`, whose model counts time in seconds.
    detector : DetectionReader, optional
        The source of detections, if the tracker is iterated over.
    epoch : datetime, optional
        The date of the model's time 0: by default the start of 1970.
    lag : int, optional
        If given, the time and tracks are the live ones of so many scans ago, and the metadata have no weight.
        Iterating then yields every scan once, the last few when the detector ends.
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
        self._compiled = compile_model(self.filter.model)
        self._zone: datetime.tzinfo | None = None
        self._stamps = Stamps[datetime.datetime](self._compiled.clock)
        self._reported_time: datetime.datetime | None = None

    @property
    def tracks(self) -> set[Track]:
        """The tracks that have a state at the time that was last reported."""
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
            if scan is not None:
                self._due = self._live_step(*scan)
                continue
            self._due = self._live.flush()
            if not self._due:
                raise StopIteration
        return self._extended(self._due.pop(0))

    def update_tracker(
        self, time: datetime.datetime, detections: Iterable[Any]
    ) -> tuple[datetime.datetime, set[Track]]:
        """Take in one scan.

        Parameters
        ----------
        time : datetime
            The scan's time.
        detections : iterable of Detection
            With several sensors, each names its own in ``metadata["sensor"]``.

        Returns
        -------
        time : datetime
            The time of the tracks: this scan's or, with a lag, that of so many scans ago. Until there is one,
            it is a time before the first scan.
        tracks : set of Track
            The tracks at that time. With a lag, there are none until that many more scans have come.

        Raises
        ------
        InputError
            As `Filter.step` does, or if a detection's measurement model does not fit its sensor.
        """
        if self._live is None:
            return self._extended(self.filter.step(*self._checked(time, detections)), time)
        for scan in self._live_step(time, detections):
            self._extended(scan)
        if self._reported_time is not None:
            return self._reported_time, self.tracks
        # No scan is so old yet. The times that lead up to the first keep those that are returned in order.
        first_time, count = self._stamps.oldest_and_count()
        return first_time - (self.lag + 1 - count) * datetime.timedelta(
            seconds=self._compiled.clock.step
        ), set()

    def flush(self) -> set[Track]:
        """Report the scans that still wait, after the last `update_tracker` with a lag.

        Returns
        -------
        set of Track
            The tracks that have a state in any of those scans. With no lag it is empty.
        """
        flushed: set[Track] = set()
        if self._live is not None:
            for scan in self._live.flush():
                _, tracks = self._extended(scan)
                flushed |= tracks
        return flushed

    def _live_step(self, time: datetime.datetime, detections: Iterable[Any]) -> list[LiveScan]:
        assert self._live is not None
        seconds, points = self._checked(time, detections)
        due = self._live.step(seconds, points)
        self._stamps.add(seconds, time)
        return due

    def _checked(self, time: datetime.datetime, detections: Iterable[Any]) -> tuple[float, Any]:
        """A scan's time and points, as `Filter.step` takes them."""
        self._zone = time.tzinfo
        seconds = epoch_seconds(time) - epoch_seconds(self.epoch)
        return seconds, sensor_scans(self._compiled, seconds, detections)

    def _extended(
        self, scan: Scan | LiveScan, time: datetime.datetime | None = None
    ) -> tuple[datetime.datetime, set[Track]]:
        """Add a scan's states to their tracks, which become the current ones."""
        time = time or self._stamps.take(scan.time)
        if time is None:  # the detector skipped this scan
            seconds = epoch_seconds(self.epoch) + scan.time
            time = datetime.datetime.fromtimestamp(seconds, self._zone or datetime.UTC)
            time = time.replace(tzinfo=self._zone)
        self._reported_time = time
        earlier = self._current
        self._current = {}
        for row, (target, parent) in enumerate(zip(scan.ids.tolist(), scan.parents.tolist(), strict=True)):
            track = earlier.get(target) or Track(id=str(target))
            self._current[target] = track
            track.append(GaussianState(scan.states[row].copy(), scan.covariances[row].copy(), timestamp=time))
            track.metadata.update(parent=str(parent) if parent else None)
            if isinstance(scan, Scan):
                track.metadata.update(weight=float(scan.weights[row]))
        return time, self.tracks
