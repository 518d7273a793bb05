"""Range, angles and range rate of a target from a sensor's pose; and the way back to its position."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cphd.models.platform import Pose
from cphd.numerics.arrays import Floats


@dataclass(frozen=True)
class PolarGeometry:
    """For a sensor that works in k axes: 2 in the plane, or 3 if it has an elevation or a slant range."""

    columns: tuple[str, ...]  # of a detection
    pose: Callable[[float], Pose]
    position: list[int]  # (k,), of the state's columns
    velocity: list[int]  # likewise, if there is a range rate
    order: list[int]  # (k,), of east, north and up, such that a bearing is arctan2(second, first)
    per_radian: float

    def measure(self, states: Floats, time: float) -> Floats:
        """The detections (n, m) of states (n, d), without noise."""
        pose = self.pose(time)
        size = len(self.position)
        offsets = states.T[self.position] - pose.place[:size, None]  # (k, n)
        local = pose.axes[self.order, :size] @ offsets
        ground_squared = local[0] ** 2 + local[1] ** 2
        values = []
        if "range" in self.columns:
            ranges = np.sqrt(ground_squared + local[2] ** 2 if size == 3 else ground_squared)
            values.append(ranges)
        values.append(np.arctan2(local[1], local[0]) * self.per_radian - pose.heading)
        if "elevation" in self.columns:
            values.append(np.arctan2(local[2], np.sqrt(ground_squared)) * self.per_radian)
        if "range_rate" in self.columns:  # (x - place) . (v - the sensor's velocity) / range
            relative = states.T[self.velocity] - pose.velocity[:size, None]
            values.append((offsets * relative).sum(axis=0) / np.maximum(ranges, 1e-300))
        return np.array(values).T

    def locate(self, points: Floats, time: float) -> Floats:
        """The positions (n, 2 or 3) of detections. With no elevation, they are level with the sensor."""
        pose = self.pose(time)
        size = 3 if "elevation" in self.columns else 2
        bearing = (points[:, 1] + pose.heading) / self.per_radian
        elevation = points[:, 2] / self.per_radian if size == 3 else np.zeros(len(points))
        local = [np.cos(elevation) * np.cos(bearing), np.cos(elevation) * np.sin(bearing), np.sin(elevation)]
        directions = np.stack(local[:size], axis=1) @ pose.axes[self.order[:size], :size]  # of length 1
        return pose.place[:size] + points[:, :1] * directions

    def locate_at_height(self, points: Floats, states: Floats, time: float) -> Floats:
        """The places (n, 2) of slant ranges and bearings, for targets at the heights that `states` have."""
        heights = states[:, self.position[2]] - self.pose(time).place[2]
        ground_ranges = np.sqrt(np.maximum(points[:, 0] ** 2 - heights**2, 0))
        return self.locate(np.column_stack([ground_ranges, points[:, 1]]), time)
