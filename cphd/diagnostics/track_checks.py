"""Warnings that a run's tracks should not be trusted."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from cphd.diagnostics.contradictions import agreement_of, can_contradict, contradictions, describe
from cphd.diagnostics.sensor_checks import disagreeing_sensors
from cphd.diagnostics.unused_detections import own_times_cure, spoilt_scan, straight_trail, too_many_unused
from cphd.errors import TrackingWarning, UnstartedTargetWarning
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.models.compiled import CompiledModel
from cphd.models.measurement import MeasurementModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Moments
from cphd.recursion.failures import where_defined
from cphd.recursion.kalman import cubature_points, predict_states
from cphd.tracking.protocol import FilteredScan
from cphd.tracking.tracks import MISS, Tracks

# Association rightly drops some of what the filter believed, but not this share of it...
_LEAST_EXPLAINED = 0.6
_NOTABLE = 8  # ... if that is so many detections
_MOST_NONLINEARITY = 0.2  # a smooth sensor stays below a hundredth
_SAMPLE = 20  # scans, and estimates in each


def check_tracks(
    compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord], tracks: Tracks
) -> None:
    """Warn of the gravest kind of doubt, if there is any."""
    disagreements = list(disagreeing_sensors(compiled, scans, tracks))
    for message in disagreements:
        warnings.warn(message, TrackingWarning, stacklevel=6)
    reason = shortfall(records, tracks)
    cure = "check the model's noise levels"
    has_particles = records[0].scan.effective_sample_size is not None
    if has_particles:
        cure += ", or use more particles"
    elif _is_beyond_gaussians(compiled, records):
        reason = "the sensor is far from linear across a target's uncertainty, which Gaussians cannot follow"
        cure = "run this model on particles (ParticleCPHD, or the smc backend)"
    if reason:
        cure = own_times_cure(compiled, scans) or cure
        warnings.warn(f"the tracks are doubtful: {reason}; {cure}", TrackingWarning, stacklevel=6)
        return

    messages = [
        *too_many_unused(compiled, scans, tracks),
        *spoilt_scan(compiled, scans, records, tracks),
    ]
    if not disagreements:  # which would be the cause
        messages += contradicted_filter(compiled, scans, records, tracks)
    for message in messages:
        warnings.warn(message, TrackingWarning, stacklevel=6)
    if not messages:
        for message in straight_trail(compiled, scans, tracks):
            warnings.warn(message, UnstartedTargetWarning, stacklevel=6)


def contradicted_filter(
    compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord], tracks: Tracks
) -> Iterator[str]:
    """A message, if any of a whole run's tracks contradict the filter."""
    if not can_contradict(compiled):
        return
    first_detections = np.cumsum([0, *map(len, scans.points)]).tolist()
    filtered = [
        FilteredScan(
            sensor_index,
            scans.points[scan],
            records[scan],
            first_detections[scan],
            noises=scans.noises_of(scan),
        )
        for scan, sensor_index in enumerate(scans.sensor_indices.tolist())
    ]
    found = list(contradictions(agreement_of(compiled, filtered, tracks)))
    if found:
        yield describe(compiled, found, lambda time: scans.labels[np.searchsorted(scans.times, time)])


def shortfall(records: list[FilterRecord], tracks: Tracks) -> str | None:
    """A sentence, if the tracks explain far fewer detections than the filter did."""
    by_tracks = (tracks.detections != MISS).sum()
    by_filter = sum(record.detection_posteriors.weights.sum() for record in records)
    if by_tracks >= _LEAST_EXPLAINED * by_filter or by_filter - by_tracks < _NOTABLE:
        return None
    return f"they explain {by_tracks:,} detections, where the filter took about {by_filter:,.0f} for targets"


def _is_beyond_gaussians(compiled: CompiledModel, records: list[FilterRecord]) -> bool:
    if compiled.locates_position or not compiled.nonlinear_parts():
        return False
    return sensor_nonlinearity(compiled, records) > _MOST_NONLINEARITY


def sensor_nonlinearity(compiled: CompiledModel, records: list[FilterRecord]) -> float:
    """The share of a predicted detection's variance that no linear function of the state explains.

    This is its median over a sample of the estimates, for the sensor where that is largest.
    """
    scans = [record.scan for record in records if len(record.scan.ids)][:: 1 + len(records) // _SAMPLE]
    last_time = records[-1].scan.time
    shares: list[list[float]] = [[] for _ in compiled.sensors]
    for scan in scans:
        estimates = Moments(scan.states[:_SAMPLE], scan.covariances[:_SAMPLE])
        if compiled.modes.width:
            estimates = compiled.modes.joined(estimates, scan.mode_probabilities[:_SAMPLE])
        # The user's motion need not be defined beyond the run.
        survivor = compiled.step_from(min(scan.time, last_time - compiled.clock.step)).survivors[0]
        _, predicted = where_defined(partial(predict_states, survivor), estimates)
        for states in cubature_points(predicted):
            for sensor in compiled.sensors:
                shares[sensor.index].append(_unexplained_share(sensor.measurement, states, scan.time))
    return float(np.median(shares, axis=1).max()) if shares[0] else 0.0


def _unexplained_share(measurement: MeasurementModel, states: Floats, time: float) -> float:
    """By regressing the detections of these states (n, d) on them, in the column that fits worst."""
    detections = measurement.measure(states, time)
    detections = wrap(detections - detections[0], measurement.periods)
    detections = detections - detections.mean(axis=0)
    offsets = states - states.mean(axis=0)
    residuals = detections - offsets @ np.linalg.lstsq(offsets, detections)[0]
    variances = detections.var(axis=0) + np.diag(measurement.noises(states, time).mean(axis=0))
    return float((residuals.var(axis=0) / np.maximum(variances, 1e-300)).max())
