"""Warnings from the filter's own output: a capped count, dropped scans, and targets that it never starts."""

import warnings
from collections.abc import Iterator

import numpy as np

from cphd.diagnostics.sensor_checks import warn_of_frames
from cphd.diagnostics.trails import longest_near_trail
from cphd.diagnostics.unused_detections import start_cure
from cphd.errors import TrackingWarning, UnstartedTargetWarning
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.limits import MAX_TARGETS, TOO_MANY_TARGETS
from cphd.models.compiled import CompiledModel
from cphd.models.tables import ModelTables

_NOTABLE_AT_CAP = 1e-3  # more probability than this at the cap visibly lowers the count
_NEIGHBOURS = 0.1  # false detections expected in the box that counts as "near"
_WIDEST_BOX = 0.05  # of the region's width, each way
_AROUND = 5  # scans on each side that say what is usual
_UNLIKELY = 13.0  # as a log probability
_STEADIER = 3.0  # targets are missed far less often than Poisson's law says
_PLAIN_TRAIL = 14  # scans in a row; clutter alone gives such a trail about once in 1e13 detections


def warn_of_cap(model: ModelTables, records: list[FilterRecord], *, stacklevel: int = 3) -> None:
    if max(record.at_cap for record in records) <= _NOTABLE_AT_CAP:
        return
    if (model.cardinality.max_targets or MAX_TARGETS) < MAX_TARGETS:
        message = (
            "the number of targets reached cardinality.max_targets, so counts are too low; "
            "raise it, or leave it out so that the support follows the scene"
        )
    else:
        message = f"counts are too low, as the model allows {TOO_MANY_TARGETS}"
    warnings.warn(message, TrackingWarning, stacklevel=stacklevel)


def warn_of_faults(scans: DetectionSeries, *, stacklevel: int = 3) -> None:
    for message in scans.faults:
        warnings.warn(message, TrackingWarning, stacklevel=stacklevel)


def check_run(compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord]) -> None:
    """The checks at the end of a run. `track_checks` goes on once there are tracks."""
    warn_of_faults(scans, stacklevel=4)
    for message in _dropped_scans(compiled, scans, records):
        warnings.warn(message, TrackingWarning, stacklevel=3)
    warn_of_frames(compiled, float(scans.times[0]), float(scans.times[-1]))
    _warn_of_unstarted(compiled, scans, records)


def _dropped_scans(
    compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord]
) -> Iterator[str]:
    """Runs of empty scans that neither the model nor the scans around them would lead one to expect."""
    if len(compiled.sensors) > 1:
        return
    counts = np.array([record.scan.detections for record in records])
    filled = np.flatnonzero(counts)
    gaps = []
    for before in np.flatnonzero(np.diff(filled) > 1).tolist():
        gap = range(filled[before] + 1, filled[before + 1])
        earlier = counts[max(gap.start - _AROUND, 0) : gap.start]
        later = counts[gap.stop : gap.stop + _AROUND]
        usual = min(earlier.mean(), later.mean())
        surprise = -sum(records[scan].scan.log_likelihood for scan in gap)
        if min(usual * len(gap) * _STEADIER, surprise) > _UNLIKELY and usual >= 2:
            gaps.append(gap)
    if not gaps:
        return
    total = sum(map(len, gaps))
    span = f"time {scans.labels[gaps[0][0]]}"
    if len(gaps[0]) > 1:
        span += f" to {scans.labels[gaps[0][-1]]}"
    cure = "set regular = false under [time]" if compiled.model.time.regular else "remove their rows"
    yield (
        f"{total:,} scan{'s are' if total > 1 else ' is'} empty among full ones, first at {span}, which "
        f"counts as evidence against every target and breaks tracks. If those frames were dropped, {cure}."
    )


def _warn_of_unstarted(compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord]) -> None:
    """Warn if the model starts no targets, or if detections that it took for clutter form a long trail."""
    sensor = compiled.primary_sensor
    region = sensor.clutter.region
    from_targets = [record.detection_posteriors.weights for record in records]
    ignored = np.flatnonzero(np.concatenate(from_targets) < 0.5)
    if not len(ignored) or region is None:
        return
    if not (compiled.model.birth or compiled.model.initial):
        message = "the model has no way to start a target: give it [[birth]] or [[initial]]"
        warnings.warn(message, TrackingWarning, stacklevel=3)
        return
    if sensor.detection_probability.constant is None or len(compiled.sensors) > 1:
        return  # the target may have been hidden, and the tracks may yet find it
    points = np.concatenate(scans.points).take(ignored, axis=0)
    bounds = np.searchsorted(ignored, np.cumsum([0, *map(len, from_targets)]))
    # The box is sized for the densest clutter that the model or the data show.
    modelled = np.exp(sensor.clutter.log_intensity(points).max()) * region.volume
    crowding = max(modelled, len(points) / len(records), 1e-9)
    radius = min(_WIDEST_BOX, (_NEIGHBOURS / crowding) ** (1 / min(points.shape[1], 2)) / 2)
    length, last = longest_near_trail(np.ascontiguousarray(region.fractions(points)[:, :2]), bounds, radius)
    if length < _PLAIN_TRAIL:
        return
    time = scans.labels[np.searchsorted(bounds, last, side="right") - 1]
    cure = start_cure(compiled)
    if compiled.is_closed:
        cure += " If no target can be born, let them hide: add a mode that is seldom detected."
    warnings.warn(
        f"detections form a trail over {length} scans, up to time {time} at "
        f"{sensor.measurement.describe(points[last])}, but were all taken for clutter: the model seems to "
        f"have no way to start that target, or to find it again. {cure}",
        UnstartedTargetWarning,
        stacklevel=4,
    )
