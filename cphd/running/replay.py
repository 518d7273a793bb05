"""What a finished run can still be asked, with nothing stored but its input and its random numbers."""

from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

from cphd.estimates.intensity import Intensity
from cphd.estimates.scan import Record
from cphd.files.scans import Scans
from cphd.models.model import Model
from cphd.models.world import World
from cphd.recursion.protocol import Generator, Representation
from cphd.recursion.step import Recursion
from cphd.running.following import Due, Following, MakeWindow
from cphd.tracks.doubts import warn_of_doubts
from cphd.tracks.records import Tracks, all_of


class Replay(NamedTuple):
    model: Model
    scans: Scans
    rng: Generator  # as it was before the run
    represent: Callable[[World], Representation]
    trace: Callable[[World, Scans, list[Record], Generator], Tracks]
    window: MakeWindow

    def tracks(self, records: list[Record]) -> Tracks:
        world = World(self.model)
        tracks = self.trace(world, self.scans, records, deepcopy(self.rng))
        warn_of_doubts(world, self.scans, records, tracks)
        return tracks

    def live(self, records: list[Record], lag: int) -> Tracks:
        following, due = Following.begun(self.window, World(self.model), lag, deepcopy(self.rng)), Due()
        for points, record in zip(self.scans.points, records, strict=True):
            features = self.scans.features
            own = None if features is None else features[following.counted : following.counted + len(points)]
            following, reported = following.after(points, record, own)
            due += reported
        due += following.down_to(0)[1]
        return all_of([rows._replace(scans=rows.scans + scan) for scan, (_, rows) in enumerate(due)])

    def intensity(self, scan: int) -> Intensity:
        """After this scan, by filtering again: keeping every scan's particles would fill the memory."""
        world, rng, times = World(self.model), deepcopy(self.rng), self.scans.times.tolist()
        recursion = Recursion(world, self.represent(world))
        state = recursion.start(times[0], rng)
        for time, points in zip(times[: scan + 1], self.scans.points, strict=False):
            state, _ = recursion.advance(state, time, points, rng)
        return Intensity(recursion, state, self.scans.points[scan])
