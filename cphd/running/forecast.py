"""Forecasts: the filter's prediction through scans that no sensor makes."""

import math

import numpy as np

from cphd.estimates.records import Scan
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import NO_SENSOR
from cphd.recursion.protocol import Generator
from cphd.recursion.step import Recursion
from cphd.running.loop import FilterState, estimates_of, public_scan
from cphd.running.stream import scan_times

_MOST_INTERVALS = 1000  # on an irregular clock: bounds the work where the step is far too short


def forecast(recursion: Recursion, state: FilterState, time: float, rng: Generator) -> Scan:
    """The count and the targets at a later time. Only the generator is changed."""
    compiled = recursion.compiled
    no_points = np.empty((0, compiled.detection_width))
    posterior = state.posterior
    labels = state.labels
    for scan_time in _times_until(compiled, posterior.time, time):
        posterior, diagnostics = recursion.advance(posterior, scan_time, no_points, rng, NO_SENSOR)
        # Uniform births are counted, but have no place until they are detected.
        unplaced = posterior.undetected.masses.sum() if posterior.undetected else 0.0
        count = round(posterior.cardinality.mean - unplaced) if unplaced else posterior.cardinality.mode
        labels, estimates = estimates_of(recursion, labels, diagnostics.outcome, max(count, 0))
    return public_scan(
        compiled.modes, posterior.time, estimates, posterior.cardinality, posterior.cardinality, 0.0, 0, None
    )


def _times_until(compiled: CompiledModel, last: float, time: float) -> list[float]:
    """In one interval no daughter would spawn in turn, so a model with spawning goes on step by step."""
    times = scan_times(compiled.clock, last, last, time)
    if compiled.clock.regular or compiled.model.spawn is None:
        return times
    steps = (time - last) / compiled.clock.step
    stride = math.ceil(steps / _MOST_INTERVALS)
    return [*(last + compiled.clock.step * np.arange(stride, steps - 1e-6, stride)).tolist(), time]
