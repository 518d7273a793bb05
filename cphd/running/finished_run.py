"""What a finished run can still be asked, with nothing stored but its input and its random numbers."""

from collections.abc import Callable
from copy import deepcopy
from itertools import islice
from typing import NamedTuple

import numpy as np

from cphd.estimates.intensity import Intensity
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.files.sensor_scans import SensorScans
from cphd.models.model import Model
from cphd.models.world import World
from cphd.progress import reached
from cphd.recursion.protocol import Generator, Representation
from cphd.recursion.step import Recursion
from cphd.running.following import Due, Following, MakeWindow
from cphd.tracks.doubts import warn_of_doubts
from cphd.tracks.footage import spans
from cphd.tracks.records import Tracks, all_of


class FinishedRun(NamedTuple):
    model: Model
    scans: DetectionSeries
    rng: Generator  # as it was before the run
    represent: Callable[[World], Representation]
    trace: Callable[[World, DetectionSeries, list[FilterRecord], Generator], Tracks]
    window: MakeWindow

    def tracks(self, records: list[FilterRecord]) -> Tracks:
        world = World(self.model)
        reached("Making tracks")
        tracks = self.trace(world, self.scans, records, deepcopy(self.rng))
        warn_of_doubts(world, self.scans, records, tracks)
        return tracks

    def live(self, records: list[FilterRecord], lag: int) -> Tracks:
        following, due = Following.begun(self.window, World(self.model), lag, deepcopy(self.rng)), Due()
        moments, sensors = self.scans.moments, self.scans.sensor_indices.tolist()
        each = spans(moments, moments[-1] + 1)
        for done, own in enumerate(each):
            reached("Making live tracks, scan", done, len(each))
            looks = SensorScans(zip(sensors[own], self.scans.points[own], strict=True))
            following, reported = following.after(looks, records[own], self.scans.features)
            due += reported
        due += following.down_to(0)[1]
        return all_of(
            [rows._replace(scans=rows.scans + own.start) for own, (_, rows) in zip(each, due, strict=True)]
        )

    def intensity(self, scan: int) -> Intensity:
        """After this scan, by filtering again: keeping every scan's particles would fill the memory."""
        rng, scans, recursion = deepcopy(self.rng), self.scans, Recursion(World(self.model), self.represent)
        looks = zip(scans.times.tolist(), scans.points, scans.sensor_indices.tolist(), strict=True)
        state = recursion.start(scans.times[0], rng)
        for time, points, sensor in islice(looks, int(np.sum(scans.moments <= scan))):
            state, _ = recursion.advance(state, time, points, rng, sensor)
        return Intensity(recursion, state, sensor, points)
