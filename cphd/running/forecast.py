"""Forecasts: the filter's prediction through scans that no sensor makes."""

import numpy as np

from cphd.estimates.records import Scan
from cphd.models.scan_model import NO_SENSOR
from cphd.recursion.protocol import Generator
from cphd.recursion.step import Recursion
from cphd.running.loop import FilterState, estimates_of, public_scan
from cphd.running.stream import scan_times


def forecast(recursion: Recursion, state: FilterState, time: float, rng: Generator) -> Scan:
    """The count and the targets at a later time. Only the generator is changed."""
    compiled = recursion.compiled
    no_points = np.empty((0, compiled.detection_width))
    posterior = state.posterior
    labels = state.labels
    for scan_time in scan_times(compiled.clock, posterior.time, posterior.time, time):
        posterior, diagnostics = recursion.advance(posterior, scan_time, no_points, rng, NO_SENSOR)
        # Uniform births are counted, but have no place until they are detected.
        unplaced = posterior.undetected.masses.sum() if posterior.undetected else 0.0
        count = round(posterior.cardinality.mean - unplaced) if unplaced else posterior.cardinality.mode
        labels, estimates = estimates_of(recursion, labels, diagnostics.outcome, max(count, 0))
    return public_scan(posterior.time, estimates, posterior.cardinality, posterior.cardinality, 0.0, 0, None)
