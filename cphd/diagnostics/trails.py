"""The longest trail of detections through consecutive scans, by dynamic programming."""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.boxes import points_in_boxes
from cphd.numerics.kernel import kernel

_MOST_PAIRS = 3_000_000  # of detections in consecutive scans, in the whole run; later scans are not searched


class Trail(NamedTuple):
    length: int  # in scans
    last_scan: int
    last_point: Floats


@kernel
def longest_near_trail(points: Matrix, bounds: Ints, radius: float) -> tuple[int, int]:
    """The length and the last point of the longest trail whose steps are within `radius` in both columns.

    Scan k has the points (n, 2) from bounds[k].
    """
    steps = np.zeros(len(points), np.int64)  # of the longest trail that ends at each
    radii = np.full(points.shape, radius)
    no_angles = np.zeros(2)
    best = 0
    for scan in range(1, len(bounds) - 1):
        before = bounds[scan - 1]
        first = bounds[scan]
        last = bounds[scan + 1]
        starts, near = points_in_boxes(points[first:last], radii[first:last], points[before:first], no_angles)
        for i in range(last - first):
            for k in range(starts[i], starts[i + 1]):
                steps[first + i] = max(steps[first + i], steps[before + near[k]] + 1)
            if steps[first + i] > steps[best]:
                best = first + i
    return steps[best] + 1, best


def longest_straight_trail(scans: list[Floats], times: Floats, tolerance: Floats) -> Trail:
    """The longest trail in which each point lies within `tolerance` (m,) of where the two before it lead."""
    best = Trail(0, 0, tolerance)
    no_angles = np.zeros(len(tolerance))
    pairs = 0
    # Of the longest trail that ends with each pair of points in the last two scans.
    lengths: Ints = np.full((len(scans[0]), len(scans[1])), 2)
    for scan in range(2, len(scans)):
        older = scans[scan - 2]
        old = scans[scan - 1]
        new = scans[scan]
        pairs += len(old) * max(len(older), len(new))
        if pairs > _MOST_PAIRS:
            break
        pace = (times[scan] - times[scan - 1]) / (times[scan - 1] - times[scan - 2])
        ahead = (old + pace * (old - older[:, None])).reshape(-1, len(tolerance))
        starts, hits = points_in_boxes(ahead, np.tile(tolerance, (len(ahead), 1)), new, no_angles)
        extended = np.repeat(np.arange(len(ahead)), np.diff(starts))

        lengths_before = lengths.ravel()
        lengths = np.full((len(old), len(new)), 2)
        if len(extended):
            np.maximum.at(lengths, (extended % len(old), hits[: len(extended)]), lengths_before[extended] + 1)
            if lengths.max() > best.length:
                best = Trail(int(lengths.max()), scan, new[lengths.max(axis=0).argmax()])
    return best
