"""Whether a table holds scans, or reports at the targets' own times, judged with no model and no tracks.

In scans, a detection's successor is usually at the next time stamp. A report's comes many stamps later. The
clock cannot tell them apart, as reports that are stamped in whole seconds lie on a grid too.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cphd.files.scans import DetectionSeries
from cphd.fitting.displacements import ScanPair, displacement_between_scans, varying_axes
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.parameters import rounded
from cphd.fitting.sample import region_around, volume_of
from cphd.numerics.arrays import Floats

_LATER_REPORTS = (500, 5000)  # among which a report's successor is sought: more than there are targets
_MOST_DISTANCES = 600_000  # that are measured in that search
_FEWEST_STAMPS_APART = 2.0  # from a report to its successor
_MOST_PER_OWN_STAMP = 2.0  # detections on average, if each has a time stamp of its own but for chance
_QUERIES = 600  # about so many detections have their successors weighed
_WINDOW = 1.5  # typical gaps
# By this factor, the window must give more evidence of successors than the next stamp does. Scans that
# detect three targets in ten give about 2.
_EVIDENCE_RATIO = 3.0
_NEARER = 0.55  # a ratio of distances that chance seldom gives
_MOST_LAGS = 5
_STEADY_DISPERSION = 0.35  # a count's variance over its mean: 1 if it is Poisson, and 1 - p_D in scans
_LATER_GAPS = 4  # after which a target that moves is much further away than after one


class ReportDisplacement(NamedTuple):
    """From a target's report to its next."""

    gap: float  # the typical time
    stamps: float  # the typical number of time stamps in it
    distance: float  # the typical distance
    speed: float  # of the faster targets


def displacement_between_reports(
    scans: DetectionSeries, least_std: float, *, expects_scans: bool, is_stated: bool
) -> ReportDisplacement | None:
    """None unless the detections are reports, or that `is_stated`.

    Where one `expects_scans`, as of a film's frames, they also get the benefit of any doubt.
    """
    stamps = scans.without_empty_scans()
    has_own_stamps = not expects_scans and detection_count(stamps) <= _MOST_PER_OWN_STAMP * len(stamps.times)

    def are_reports(displacement: ReportDisplacement) -> bool:
        if displacement.stamps < _FEWEST_STAMPS_APART:
            return False
        if has_own_stamps:
            return True
        # Scanned targets that circle, or follow each other along a lane, pass for reporters at rest.
        is_steady = expects_scans and _has_steady_count(scans)
        looks_scanned = is_steady or _is_nearest_at_next_stamp(stamps, displacement.stamps)
        if looks_scanned and not _moves_on(stamps, displacement.gap):
            return False
        return _successors_come_later(stamps, displacement.gap, least_std)

    found = []
    for later_count in _LATER_REPORTS:
        displacement = _to_next_reports(stamps, later_count)
        if displacement is None:
            continue
        if are_reports(displacement):
            return displacement
        found.append(displacement)
        if later_count >= detection_count(stamps):
            break
    return found[0] if is_stated and found else None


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


def _queried(stamps: DetectionSeries, count: int) -> range:
    """A sample of the first `count` stamps."""
    return range(0, count, 1 + detection_count(stamps) // _QUERIES)


def _is_nearest_at_next_stamp(stamps: DetectionSeries, stamps_apart: float) -> bool:
    """Whether detections typically lie far nearer to the next stamp's than to those of the stamps after it.

    Those are the stamps before the supposed successor, which hold other targets if the table is of reports.
    """
    lags = np.unique(np.linspace(2, max(stamps_apart - 1, 2), _MOST_LAGS).astype(int))
    is_nearer = []
    for stamp in _queried(stamps, len(stamps.times) - lags[-1]):
        own = stamps.points[stamp]
        to_next, *to_later = (KDTree(stamps.points[stamp + lag]).query(own)[0] for lag in [1, *lags])
        is_nearer += (to_next < _NEARER * np.median(to_later, axis=0)).tolist()
    return sum(is_nearer) > len(is_nearer) / 2


def _has_steady_count(scans: DetectionSeries) -> bool:
    """Whether the number of detections varies little from one scan to the next."""
    counts = np.array([len(points) for points in scans.points])
    variance = (np.diff(counts) ** 2).mean() / 2
    return bool(variance < _STEADY_DISPERSION * counts.mean())


def _moves_on(stamps: DetectionSeries, gap: float) -> bool:
    """Whether a detection's successors get further from it, gap after gap."""
    after_one = _distance_after(stamps, gap, 1)
    after_several = _distance_after(stamps, gap, _LATER_GAPS)
    return after_one < _NEARER * after_several < np.inf


def _distance_after(stamps: DetectionSeries, gap: float, count: int) -> float:
    """The typical distance to the nearest detection about so many gaps later; infinite if there is none."""
    times = stamps.times
    firsts = np.searchsorted(times, times + (count - 0.5) * gap)
    stops = np.searchsorted(times, times + (count + 0.5) * gap)
    distances = []
    with_whole_window = int(np.count_nonzero(stops < len(times)))
    for stamp in _queried(stamps, with_whole_window):
        later = stamps.points[firsts[stamp] : stops[stamp]]
        if later:
            nearest, _ = KDTree(np.concatenate(later)).query(stamps.points[stamp])
            distances += nearest.tolist()
    return float(np.median(distances)) if distances else np.inf


def _successors_come_later(stamps: DetectionSeries, gap: float, least_std: float) -> bool:
    """Whether the stamps within about a `gap` hold far more evidence of successors than the next one."""
    axes = varying_axes(stamps)
    points: list[Floats] = [own[:, axes] for own in stamps.points]
    window_ends = np.searchsorted(stamps.times, stamps.times + _WINDOW * gap, side="right")
    to_next = []
    to_window = []
    for stamp in _queried(stamps, len(points) - 1):
        window = np.concatenate(points[stamp + 1 : max(window_ends[stamp], stamp + 2)])
        interval = stamps.times[stamp + 1] - stamps.times[stamp]
        to_next.append(ScanPair(points[stamp], points[stamp + 1], interval, surroundings=window))
        to_window.append(ScanPair(points[stamp], window, gap))
    volume = volume_of(region_around(points))
    at_next = displacement_between_scans(to_next, volume, least_std)
    later = displacement_between_scans(to_window, volume, least_std)
    # Targets in a row that report in turn also look like a fast drift, but a less exact one.
    is_alias = at_next.drift is not None and later.std < _NEARER * at_next.std
    ratio = 1.0 if is_alias else _EVIDENCE_RATIO
    return later.is_clear and later.log_odds > ratio * at_next.log_odds
