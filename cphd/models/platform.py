"""Where a sensor is, how it moves and which way it faces, at any time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cphd.models.axes import AXES, VELOCITIES
from cphd.numerics.arrays import Floats

POSE_COLUMNS = (*AXES, *VELOCITIES, "heading")

# The poses that detections gave, by the index of their sensor: rows of a time and `POSE_COLUMNS`, in order of
# time. A column that the sensor does not read is NaN.
RecordedPoses = Mapping[int, Floats]


class Pose(NamedTuple):
    place: Floats  # (3,)
    velocity: Floats  # (3,)
    axes: Floats  # (3, 3), as rows: east, north and up
    heading: float  # from which its bearings are counted, in their unit and sense


class _Samples(NamedTuple):
    """Values at increasing times, joined by straight lines, and held before the first and after the last."""

    times: Floats
    values: Floats

    def covers(self, time: float) -> bool:
        return bool(self.times[0] <= time <= self.times[-1])

    def at(self, time: float) -> float:
        return float(np.interp(time, self.times, self.values))

    def slope(self, time: float) -> float:
        """That of a leg; at a corner, that of the parabola through it and its neighbours."""
        if not self.covers(time):
            return 0.0
        row = int(np.searchsorted(self.times, time))
        if self.times[row] != time:
            leg = slice(row - 1, row + 1)
            return float(np.diff(self.values[leg])[0] / np.diff(self.times[leg])[0])
        first = max(min(row - 1, len(self.times) - 3), 0)
        near = slice(first, first + 3)
        slopes = np.gradient(self.values[near], self.times[near], edge_order=2 if len(self.times) > 2 else 1)
        return float(slopes[row - first])


class Platform:
    """At `position` + `velocity` * time, except in the columns that `paths` give. The last of those prevails.

    Each path has the column time, and any of `POSE_COLUMNS`.
    """

    def __init__(
        self, position: Floats, velocity: Floats, paths: list[Mapping[str, Floats]], full_turn: float
    ) -> None:
        self._position = position
        self._velocity = velocity
        self._axes = np.eye(3)
        self._samples: dict[str, _Samples] = {}
        for path in paths:
            for name in set(POSE_COLUMNS).intersection(path):
                values = np.unwrap(path[name], period=full_turn) if name == "heading" else path[name]
                self._samples[name] = _Samples(*map(np.ascontiguousarray, (path["time"], values)))

    def pose(self, time: float) -> Pose:
        place = self._position + self._velocity * time
        velocity = self._velocity.copy()
        for axis, (name, rate) in enumerate(zip(AXES, VELOCITIES, strict=True)):
            if name in self._samples:
                place[axis] = self._samples[name].at(time)
            if rate in self._samples:
                velocity[axis] = self._samples[rate].at(time) * self._samples[rate].covers(time)
            elif name in self._samples and len(self._samples[name].times) > 1:
                velocity[axis] = self._samples[name].slope(time)
        heading = self._samples["heading"].at(time) if "heading" in self._samples else 0.0
        return Pose(place, velocity, self._axes, heading)


def as_path(recorded: Floats) -> dict[str, Floats]:
    """One sensor's entry in `RecordedPoses`, by the names of the columns that it has."""
    columns = zip(("time", *POSE_COLUMNS), recorded.T, strict=True)
    return {name: values for name, values in columns if not np.isnan(values).all()}
