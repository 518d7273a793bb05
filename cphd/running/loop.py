"""The filter's loop over scans: the recursion, and then state extraction."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality
from cphd.disk.spill import Spill
from cphd.estimates.extraction import Estimates, ExtractionRule, extract_estimates
from cphd.estimates.labels import Labels, unlabelled
from cphd.estimates.records import FilterRecord, Scan
from cphd.files.scans import DetectionSeries
from cphd.models.compiled import CompiledModel
from cphd.models.modes import Modes
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Moments
from cphd.progress import reached
from cphd.recursion.protocol import Generator, Outcome
from cphd.recursion.step import Posterior, Recursion

_BATCH = 128  # scans offered to a shortcut at once, during which Ctrl-C must wait
_WORTH_SPILLING = 50_000  # detections in a run


class FilterState(NamedTuple):
    """All that is carried from one scan to the next."""

    posterior: Posterior
    labels: Labels


# Takes in the first of some scans faster than `observe` would, and with the same results.
Shortcut = Callable[
    [Recursion, FilterState, list[float], list[Floats]], tuple[FilterState, list[FilterRecord]]
]


def start(recursion: Recursion, first_scan: float, rng: Generator) -> FilterState:
    initial = recursion.compiled.initial.gaussian
    most = np.where(initial.single, initial.weights, np.inf)  # a Poisson number may be any
    return FilterState(recursion.start(first_scan, rng), unlabelled(most))


def rule_of(compiled: CompiledModel, *, in_pieces: bool = False) -> ExtractionRule:
    model = compiled.model
    return ExtractionRule(
        position=compiled.position,
        spawns=model.spawn is not None,
        heaviest=model.cardinality.estimates == "heaviest",
        in_pieces=in_pieces,
    )


def estimates_of(
    recursion: Recursion, labels: Labels, outcome: Outcome, count: int
) -> tuple[Labels, Estimates]:
    """At most so many estimates, and the labels for the next scan."""
    rule = rule_of(recursion.compiled, in_pieces=recursion.splits_parts)
    labels, estimates = extract_estimates(labels, outcome, count, rule)
    recursion.compiled.bounds.enforce(estimates.states)  # a mean of states on a bound may be rounded past it
    return labels, estimates


def observe(
    recursion: Recursion,
    state: FilterState,
    time: float,
    points: Floats,
    rng: Generator,
    sensor_index: int,
    noises: Floats | None = None,
) -> tuple[FilterState, FilterRecord]:
    """Take in the detections (n, m) of one sensor's scan, with any noises of their own."""
    posterior, diagnostics = recursion.advance(state.posterior, time, points, rng, sensor_index, noises)
    outcome = diagnostics.outcome
    labels, estimates = estimates_of(recursion, state.labels, outcome, posterior.cardinality.mode)
    scan = public_scan(
        recursion.compiled.modes,
        time,
        estimates,
        diagnostics.predicted,
        posterior.cardinality,
        diagnostics.update.log_likelihood,
        len(points),
        None if math.isnan(outcome.effective_sample_size) else outcome.effective_sample_size,
    )
    record = FilterRecord(
        scan,
        outcome.detection_posteriors,
        diagnostics.newborn.log_masses,
        diagnostics.at_cap,
        diagnostics.clutter_factor,
    )
    return FilterState(posterior, labels), record


def public_scan(
    modes: Modes,
    time: float,
    estimates: Estimates,
    predicted: Cardinality,
    updated: Cardinality,
    log_likelihood: float,
    detection_count: int,
    effective_sample_size: float | None,
) -> Scan:
    states = modes.marginals(Moments(estimates.states, estimates.covariances))
    return Scan(
        time=time,
        ids=estimates.ids,
        parents=estimates.parents,
        states=states.means,
        weights=estimates.weights,
        predicted=predicted,
        updated=updated,
        log_likelihood=log_likelihood,
        detections=detection_count,
        effective_sample_size=effective_sample_size,
        covariances=states.covariances,
        mode_probabilities=modes.named_probabilities(estimates.states),
    )


def run(
    recursion: Recursion, scans: DetectionSeries, rng: Generator, shortcut: Shortcut | None
) -> tuple[FilterState, list[FilterRecord]]:
    """The state after the last scan, and a record of each."""
    compiled = recursion.compiled
    times = scans.times.tolist()
    sensor_indices = scans.sensor_indices.tolist()
    is_long = sum(map(len, scans.points)) > _WORTH_SPILLING
    records: list[FilterRecord] = []
    state = start(recursion, times[0], rng)
    with Spill() as spill:

        def keep(record: FilterRecord) -> None:
            if compiled.report_rate:
                record = _of_reporters(record, compiled.position)
            records.append(_spilt(record, spill) if is_long else record)

        for first in range(0, len(times), _BATCH):
            batch = slice(first, min(first + _BATCH, len(times)))
            if shortcut and scans.noises is None:
                state, done = shortcut(recursion, state, times[batch], scans.points[batch])
                for record in done:
                    keep(record)
            for scan in range(len(records), batch.stop):
                reached("Filtering, scan", scan, len(times))
                state, record = observe(
                    recursion,
                    state,
                    times[scan],
                    scans.points[scan],
                    rng,
                    sensor_indices[scan],
                    scans.noises_of(scan),
                )
                keep(record)
    return state, records


def _spilt(record: FilterRecord, spill: Spill) -> FilterRecord:
    """With its large arrays on disk. Covariances are most of a record, and few tables need them."""
    record.scan.covariances = spill.keep([record.scan.covariances])
    posteriors = record.detection_posteriors
    posteriors = posteriors._replace(
        means=spill.keep([posteriors.means]), covariances=spill.keep([posteriors.covariances])
    )
    return record._replace(detection_posteriors=posteriors)


def merged(records: list[FilterRecord]) -> Scan:
    """Several sensors' scans of one time, as one."""
    if len(records) == 1:
        return records[0].scan
    scans = [record.scan for record in records]
    return replace(
        scans[-1],
        predicted=scans[0].predicted,
        log_likelihood=sum(scan.log_likelihood for scan in scans),
        detections=sum(scan.detections for scan in scans),
    )


def _of_reporters(record: FilterRecord, position: Ints) -> FilterRecord:
    """With only the estimates nearest to the targets that reported, as all of them would fill the memory."""
    scan = record.scan
    posteriors = record.detection_posteriors
    reporters = posteriors.means[posteriors.weights > 0.5]
    offsets = reporters[:, None, position] - scan.states[:, position]  # (reporters, estimates, axes)
    nearest = np.unique((offsets**2).sum(axis=2).argmin(axis=1)) if offsets.size else np.empty(0, np.int64)
    kept = {
        name: getattr(scan, name)[nearest]
        for name in ("ids", "parents", "states", "weights", "covariances", "mode_probabilities")
    }
    return record._replace(scan=replace(scan, **kept))
