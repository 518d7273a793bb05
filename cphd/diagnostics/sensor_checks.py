"""Warnings that a sensor's frame, pose or bias may not be what the user means."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from cphd.diagnostics.registration import Registration
from cphd.errors import TrackingWarning
from cphd.files.scans import DetectionSeries
from cphd.models.axes import AXES, VELOCITIES
from cphd.models.compiled import CompiledModel
from cphd.tracking.tracks import Tracks

_SCANS_FOR_A_WARNING = 60  # of each sensor: enough for any bias that matters, at little cost


def warn_of_frames(compiled: CompiledModel, first_time: float, last_time: float) -> None:
    """Of a ground site's inertial frame, and of a path that is of other times than the run."""
    for key, sensor in compiled.model._sensors.items():
        site = getattr(sensor, "site", None)
        if site and (doubt := site._doubt_at(first_time)):
            warnings.warn(f"{key}.site.epoch: {doubt}", TrackingWarning, stacklevel=4)
        path = getattr(sensor, "path", None) or ()
        times = path["time"] if isinstance(path, dict) else [row[0] for row in path]
        # A path may begin after the run does, but hardly by more than its own length.
        if len(times) > 1 and (times[-1] < first_time or 2 * times[0] - times[-1] > last_time):
            warnings.warn(
                f"{key}.path: its times run from {times[0]:.15g} to {times[-1]:.15g}, but the scans begin "
                f"at {first_time:.15g}, so the sensor is taken to rest. Give both in the same unit, or both "
                "as dates.",
                TrackingWarning,
                stacklevel=4,
            )


def warn_of_unknown_velocity(compiled: CompiledModel, sensor_indices: Iterable[int]) -> None:
    """Of sensors that have given just their first pose to an online filter."""
    for index in sensor_indices:
        sensor = compiled.sensors[index]
        given = sensor.pose_columns
        is_derived = any(
            axis in given and rate not in given for axis, rate in zip(AXES, VELOCITIES, strict=True)
        )
        stated = getattr(compiled.model._sensors[sensor.key], "velocity", None)
        if sensor.measurement.rate_count and is_derived and stated is None:
            warnings.warn(
                f"{sensor.key}: range rates need the sensor's velocity, which one pose does not show, so it "
                "is taken to be at rest in its first scan. Give that first velocity as the key velocity, or "
                "name vx and vy in pose_columns.",
                TrackingWarning,
                stacklevel=4,
            )


def disagreeing_sensors(compiled: CompiledModel, scans: DetectionSeries, tracks: Tracks) -> Iterator[str]:
    """A message, if some sensor's residuals are steadily off against the others'."""
    if len(compiled.sensors) < 2 or not len(tracks.ids) or compiled.non_gaussian_parts():
        return
    registration = Registration(compiled, scans, tracks, _SCANS_FOR_A_WARNING * len(compiled.sensors))
    columns = registration.biased_columns(given=())
    if not columns:
        return
    findings = []
    for column, bias in zip(columns, registration.estimate(columns), strict=True):
        sensor = compiled.sensors[column.sensor]
        name = sensor.measurement.columns[column.column]
        size = np.format_float_positional(abs(bias.estimate), 2, fractional=False, trim="-")
        size += " high" if bias.estimate > 0 else " low"
        findings.append(f"{sensor.key} reads {name} about {size}")
    cure = "Check the sensors' places; or give a bias, which fit estimates"
    if len(compiled.position) > 2 and any(
        "range" in each.measurement.columns and each.measurement.pose_size == 2 for each in compiled.sensors
    ):
        cure += "; and if a 2D radar's range is through the air, set slant = true"
    yield f"against the other sensors, {', '.join(findings)}. That can double tracks. {cure}."
