"""The one loop over scans: the recursion, and then the estimates."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cphd.disk.spill import Spill
from cphd.estimates.extraction import ExtractionRule, extract_estimates
from cphd.estimates.labels import Labels, unlabelled
from cphd.estimates.records import FilterRecord, Scan
from cphd.files.scans import DetectionSeries
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Mixture
from cphd.progress import reached
from cphd.recursion.protocol import Generator
from cphd.recursion.step import Posterior, Recursion

_BATCH = 128  # scans offered to a shortcut at once, during which Ctrl-C must wait
_WORTH_SPILLING = 50_000  # detections in a run


class FilterState(NamedTuple):
    """All that is carried from one scan to the next."""

    state: Posterior
    labels: Labels


# Takes in the first of some scans faster than `observe` would, and with the same results.
Shortcut = Callable[
    [Recursion, FilterState, list[float], list[Floats]], tuple[FilterState, list[FilterRecord]]
]


def start(recursion: Recursion, first_scan: float, rng: Generator) -> FilterState:
    initial = recursion.world.initial.gaussian
    most = np.where(initial.single, initial.weights, np.inf)  # a Poisson number may be any
    return FilterState(recursion.start(first_scan, rng), unlabelled(most))


def rule_of(world: World) -> ExtractionRule:
    return ExtractionRule(
        world.position, world.model.spawn is not None, world.model.cardinality.estimates == "heaviest"
    )


def observe(
    recursion: Recursion, position: FilterState, time: float, points: Floats, rng: Generator, sensor: int
) -> tuple[FilterState, FilterRecord]:
    """Take in one look's detections (n, m)."""
    state, seen = recursion.advance(position.state, time, points, rng, sensor)
    labels, found = extract_estimates(
        position.labels, seen.outcome, state.cardinality.mode, rule_of(recursion.world)
    )
    effective = seen.outcome.effective_sample_size
    scan = Scan(
        time,
        *found[:4],
        predicted=seen.predicted,
        updated=state.cardinality,
        log_likelihood=seen.update.log_likelihood,
        detections=len(points),
        effective_sample_size=None if math.isnan(effective) else effective,
        covariances=found.covariances,
    )
    return FilterState(state, labels), FilterRecord(
        scan, seen.outcome.detection_posteriors, seen.newborn.log_masses, seen.at_cap
    )


def run(
    recursion: Recursion, scans: DetectionSeries, rng: Generator, shortcut: Shortcut | None
) -> list[FilterRecord]:
    """A record of each look."""
    times, sensors, records = scans.times.tolist(), scans.sensor_indices.tolist(), list[FilterRecord]()
    position = start(recursion, times[0], rng)
    long, reporters = sum(map(len, scans.points)) > _WORTH_SPILLING, recursion.world.report_rate
    with Spill() as spill:
        for first in range(0, len(times), _BATCH):
            batch = slice(first, min(first + _BATCH, len(times)))
            if shortcut:
                position, done = shortcut(recursion, position, times[batch], scans.points[batch])
                records += [_spilt(record, spill) for record in done] if long else done
            for look in range(len(records), batch.stop):
                reached("Filtering, scan", look, len(times))
                position, record = observe(
                    recursion, position, times[look], scans.points[look], rng, sensors[look]
                )
                record = _of_reporters(record, recursion.world) if reporters else record
                records.append(_spilt(record, spill) if long else record)
    return records


def _spilt(record: FilterRecord, spill: Spill) -> FilterRecord:
    """Covariances are most of a record, and few tables need them."""
    weights, means, covariances = record.detection_posteriors
    record.scan.covariances = spill.keep([record.scan.covariances])
    return record._replace(
        detection_posteriors=Mixture(weights, spill.keep([means]), spill.keep([covariances]))
    )


def merged(records: list[FilterRecord]) -> Scan:
    """The looks of one time as one scan."""
    if len(records) == 1:
        return records[0].scan
    scans = [record.scan for record in records]
    total, count = sum(scan.log_likelihood for scan in scans), sum(scan.detections for scan in scans)
    return replace(scans[-1], predicted=scans[0].predicted, log_likelihood=total, detections=count)


def _of_reporters(record: FilterRecord, world: World) -> FilterRecord:
    """With only the estimates nearest to the reporters: all at every time stamp would fill the memory."""
    scan, (weights, means, _) = record.scan, record.detection_posteriors
    gaps = means[weights > 0.5][:, None, world.position] - scan.states[:, world.position]
    rows = np.unique((gaps**2).sum(axis=2).argmin(axis=1)) if gaps.size else np.empty(0, np.int64)
    kept = {
        name: getattr(scan, name)[rows] for name in ("ids", "parents", "states", "weights", "covariances")
    }
    return record._replace(scan=replace(scan, **kept))
