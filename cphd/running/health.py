"""Warnings that a run went on, but that its model probably spoils it."""

import warnings
from collections.abc import Iterator

import numpy as np

from cphd.errors import TrackingWarning, UnstartedTargetWarning
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.limits import MAX_TARGETS, TOO_MANY_TARGETS
from cphd.models.model import Model
from cphd.models.world import World
from cphd.numerics.arrays import Ints, Matrix
from cphd.numerics.boxes import points_in_boxes
from cphd.numerics.kernel import kernel

_NOTABLE_AT_CAP = 1e-3  # more probability than this at the cap visibly lowers the count
_NEIGHBOURS = 0.1  # false detections expected in the box that counts as "near"
_WIDEST_BOX = 0.05  # of the region's width, each way
_AROUND = 5  # scans on each side that say what is usual
_UNLIKELY = 13.0  # as a log probability
_STEADIER = 3.0  # targets are missed far less often than Poisson's law says
_PLAIN = 14  # scans in a row; clutter alone gives such a trail about once in 1e13 detections


@kernel
def _longest_trail(points: Matrix, bounds: Ints, radius: float) -> tuple[int, int]:
    """The length and last point of the longest run of near points in consecutive scans."""
    lengths, radii = np.zeros(len(points), np.int64), np.empty(points.shape)
    for i in range(len(points)):
        for a in range(points.shape[1]):
            radii[i, a] = radius
    best = 0
    for scan in range(1, len(bounds) - 1):
        before, first, last = bounds[scan - 1], bounds[scan], bounds[scan + 1]
        starts, near = points_in_boxes(
            points[first:last], radii[first:last], points[before:first], np.zeros(2)
        )
        for i in range(last - first):
            for k in range(starts[i], starts[i + 1]):
                lengths[first + i] = max(lengths[first + i], lengths[before + near[k]] + 1)
            if lengths[first + i] > lengths[best]:
                best = first + i
    return lengths[best] + 1, best


def warn_of_cap(model: Model, records: list[FilterRecord]) -> None:
    if max(record.at_cap for record in records) > _NOTABLE_AT_CAP:
        message = (
            "the number of targets reached cardinality.max_targets, so counts are too low; "
            "raise it, or leave it out so that the support follows the scene"
            if (model.cardinality.max_targets or MAX_TARGETS) < MAX_TARGETS
            else f"counts are too low, as the model allows {TOO_MANY_TARGETS}"
        )
        warnings.warn(message, TrackingWarning, stacklevel=3)


def check_run(world: World, scans: DetectionSeries, records: list[FilterRecord]) -> None:
    """The health check at the end of a run. `cphd.tracks.doubts` goes on with it once there are tracks."""
    for message in (*scans.faults, *_dropped_scans(world, scans, records)):
        warnings.warn(message, TrackingWarning, stacklevel=3)
    _warn_of_unstarted(world, scans, records)


def _dropped_scans(world: World, scans: DetectionSeries, records: list[FilterRecord]) -> Iterator[str]:
    """Runs of empty scans that neither the model nor the scans around them would lead one to expect."""
    counts = np.array([record.scan.detections for record in records])
    filled = np.flatnonzero(counts * (not world.several))
    found = []
    for before in np.flatnonzero(np.diff(filled) > 1).tolist():
        first, last = filled[before] + 1, filled[before + 1]
        usual = min(counts[max(first - _AROUND, 0) : first].mean(), counts[last : last + _AROUND].mean())
        surprise = -sum(record.scan.log_likelihood for record in records[first:last])
        if min(usual * (last - first) * _STEADIER, surprise) > _UNLIKELY and usual >= 2:
            found.append((first, last))
    if found:
        (first, last), total = found[0], sum(last - first for first, last in found)
        span = f"time {scans.labels[first]}" + f" to {scans.labels[last - 1]}" * int(last - first > 1)
        cure = "set regular = false under [time]" if world.model.time.regular else "remove their rows"
        yield (
            f"{total:,} scan{'s are' if total > 1 else ' is'} empty among full ones, first at {span}, which "
            "counts as evidence against every target and breaks tracks. If those frames were dropped, "
            f"{cure}."
        )


def _warn_of_unstarted(world: World, scans: DetectionSeries, records: list[FilterRecord]) -> None:
    """Warn if the model starts no targets, or if detections that it took for clutter form a long trail."""
    origins = [record.detection_posteriors.weights for record in records]
    ignored = np.flatnonzero(np.concatenate(origins) < 0.5)
    region, cure = world.clutter.region, 'Add a [[birth]] that covers it, such as one of kind "uniform".'
    if not len(ignored) or region is None:
        return
    if not (world.model.birth or world.model.initial):
        message = "the model has no way to start a target: give it [[birth]] or [[initial]]"
        warnings.warn(message, TrackingWarning, stacklevel=3)
        return
    if world.detection.constant is None or world.several:  # it may have been hidden, and tracks may find it
        return
    points = np.concatenate(scans.points).take(ignored, axis=0)
    bounds = np.searchsorted(ignored, np.cumsum([0, *map(len, origins)]))
    # The box is sized for the densest clutter that the model or the data show.
    crowding = np.exp(world.clutter.log_intensity(points).max()) * region.volume
    crowding = max(crowding, len(points) / len(origins), 1e-9)
    radius = min(_WIDEST_BOX, (_NEIGHBOURS / crowding) ** (1 / min(points.shape[1], 2)) / 2)
    length, last = _longest_trail(np.ascontiguousarray(region.fractions(points)[:, :2]), bounds, radius)
    if length >= _PLAIN:
        time = scans.labels[np.searchsorted(bounds, last, side="right") - 1]
        place = ", ".join(f"{c} = {v:.6g}" for c, v in zip(world.sensing.columns, points[last], strict=True))
        warnings.warn(
            f"detections form a trail over {length} scans, up to time {time} at {place}, but were all taken "
            f"for clutter: the model seems to have no way to start that target, or to find it again. {cure}",
            UnstartedTargetWarning,
            stacklevel=4,
        )
