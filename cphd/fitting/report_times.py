"""Whether a table holds scans, or reports at the targets' own times, judged with no model and no tracks.

In scans, a detection's successor is usually at the next time stamp. A report's comes many stamps later. The
clock cannot tell them apart, as reports that are stamped in whole seconds lie on a grid too.
"""

from typing import NamedTuple

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.fitting.displacements import ScanPair, displacement_between_scans, varying_axes
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.parameters import rounded
from cphd.fitting.sample import region_around, volume_of
from cphd.numerics.arrays import Floats

_LATER_REPORTS = (500, 5000)  # among which a report's successor is sought: more than there are targets
_MOST_DISTANCES = 600_000  # that are measured in that search
_FEWEST_STAMPS_APART = 2.0  # a target's reports, or else the time stamps are scans
_MOST_PER_OWN_STAMP = 2.0  # detections on average, if each has a time stamp of its own but for chance
_FILLED_SHARE = 1 / 3  # of the steps of a grid: with fewer, it is only the resolution of the stamps
_QUERIES = 600  # about so many detections have their successors weighed
_WINDOW = 1.5  # typical gaps
# By this factor, later stamps must give more evidence of successors than the next does. Scans that detect
# three targets in ten give about 2.
_EVIDENCE_RATIO = 3.0
# With so much evidence at the next stamp for each detection, later successors are targets that circle.
_SCANNED_LOG_ODDS = 1.5
_STEADY_SHARE = 0.9  # of the stamps, which have the same number of detections only if they are scans


class ReportDisplacement(NamedTuple):
    """From a target's report to its next."""

    gap: float  # the typical time
    stamps: float  # the typical number of time stamps in it
    distance: float  # the typical distance
    speed: float  # of the faster targets


def displacement_between_reports(
    scans: DetectionSeries, least_std: float, *, is_regular: bool, is_stated: bool
) -> ReportDisplacement | None:
    """None unless the detections are reports, or that `is_stated`. `is_regular` is of the table's clock."""
    stamps = scans.without_empty_scans()
    if _has_steady_count(stamps) and not is_stated:
        return None
    fills_a_grid = is_regular and len(stamps.times) > _FILLED_SHARE * len(scans.times)
    has_own_stamps = not fills_a_grid and detection_count(stamps) <= _MOST_PER_OWN_STAMP * len(stamps.times)
    found = []
    for later_count in _LATER_REPORTS:
        displacement = _to_next_reports(stamps, later_count)
        if displacement is None:
            continue
        found.append(displacement)
        is_far_apart = displacement.stamps >= _FEWEST_STAMPS_APART
        if is_far_apart and (has_own_stamps or _successors_come_later(stamps, displacement.gap, least_std)):
            return displacement
        if later_count >= detection_count(stamps):
            break
    return found[0] if is_stated and found else None


def _has_steady_count(stamps: DetectionSeries) -> bool:
    """Whether nearly every stamp has the same number of detections, and more than one."""
    counts = np.array([len(points) for points in stamps.points])
    usual = np.median(counts)
    return bool(usual > 1 and (counts == usual).mean() >= _STEADY_SHARE)


def _to_next_reports(stamps: DetectionSeries, later_count: int) -> ReportDisplacement | None:
    """From reports to what seems to be the same target's next, among so many later ones."""
    stamp_of = np.repeat(np.arange(len(stamps.times)), [len(points) for points in stamps.points])
    times = stamps.times[stamp_of]
    points = np.concatenate(stamps.points)
    later_count = min(later_count, len(times))
    stride = 1 + len(times) * later_count // _MOST_DISTANCES
    queries = np.arange(0, len(times) - 1, stride)[:, None]
    later = np.minimum(queries + np.arange(1, later_count + 1), len(times) - 1)  # (queries, later reports)
    gaps = times[later] - times[queries]
    distances = np.where(gaps > 0, np.linalg.norm(points[later] - points[queries], axis=2), np.inf)

    # Of a target at rest, any later report may be the nearest. The first that is about as near is its next.
    successors = (distances <= 2 * distances.min(axis=1, keepdims=True)).argmax(axis=1)
    (rows,) = (gaps[:, -1] > 0).nonzero()
    if not len(rows):
        return None
    stamps_apart = stamp_of[later[rows, successors[rows]]] - stamp_of[queries[rows, 0]]
    gaps = gaps[rows, successors[rows]]
    distances = distances[rows, successors[rows]]
    gap = np.median(gaps)
    distance = np.median(distances[distances > 0]) if distances.any() else 1.0
    speed = max(np.quantile(distances / gaps, 0.9), distance / gap)
    return ReportDisplacement(
        gap=rounded(gap, 2),
        stamps=float(np.median(stamps_apart)),
        distance=float(distance),
        speed=rounded(speed, 2),
    )


def _successors_come_later(stamps: DetectionSeries, gap: float, least_std: float) -> bool:
    """Whether the stamps within about a `gap` hold far more evidence of successors than the next one."""
    axes = varying_axes(stamps)
    points: list[Floats] = [own[:, axes] for own in stamps.points]
    window_ends = np.searchsorted(stamps.times, stamps.times + _WINDOW * gap, side="right")
    to_next = []
    to_window = []
    for stamp in range(0, len(points) - 1, 1 + detection_count(stamps) // _QUERIES):
        window = np.concatenate(points[stamp + 1 : max(window_ends[stamp], stamp + 2)])
        interval = stamps.times[stamp + 1] - stamps.times[stamp]
        to_next.append(ScanPair(points[stamp], points[stamp + 1], interval, surroundings=window))
        to_window.append(ScanPair(points[stamp], window, gap))
    volume = volume_of(region_around(points))
    at_next = displacement_between_scans(to_next, volume, least_std)
    if at_next.log_odds > _SCANNED_LOG_ODDS * sum(len(pair.before) for pair in to_next):
        return False
    later = displacement_between_scans(to_window, volume, least_std)
    return later.is_clear and later.log_odds > _EVIDENCE_RATIO * at_next.log_odds
