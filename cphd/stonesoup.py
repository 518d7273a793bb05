"""Either backend as a Stone Soup tracker. This needs the `stonesoup` extra."""

import datetime
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.files.scans import check_points
from cphd.filter import Filter
from cphd.models.clock import epoch_seconds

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
    """

    filter: Filter = Property(doc="A GaussianCPHD or a ParticleCPHD.")
    detector: DetectionReader = Property(default=None, doc="The source of detections, if iterated over.")
    epoch: datetime.datetime = Property(
        default=datetime.datetime(1970, 1, 1), doc="The date of the model's time 0. Its unit is the second."
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._scans: Iterator[tuple[datetime.datetime, Any]] | None = None
        self._current: dict[int, Track] = {}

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
        return self.update_tracker(*next(self._scans))

    def update_tracker(
        self, time: datetime.datetime, detections: Iterable[Any]
    ) -> tuple[datetime.datetime, set[Track]]:
        """Take in one scan."""
        vectors = [np.asarray(detection.state_vector, dtype=float).ravel() for detection in detections]
        points = check_points(vectors, self.filter.model.detection_columns, f"scan at {time}")
        points = points[np.lexsort(points.T[::-1])]  # a set's order differs from run to run
        scan = self.filter.step(epoch_seconds(time) - epoch_seconds(self.epoch), points)
        earlier, self._current = self._current, {}
        estimates = zip(
            scan.ids.tolist(), scan.parents.tolist(), scan.states, scan.covariances, scan.weights, strict=True
        )
        for target, parent, state, covariance, weight in estimates:
            track = self._current[target] = earlier.get(target) or Track(id=str(target))
            track.append(GaussianState(state.copy(), covariance.copy(), timestamp=time))
            track.metadata.update(parent=str(parent) if parent else None, weight=float(weight))
        return time, self.tracks
