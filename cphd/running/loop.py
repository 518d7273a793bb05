"""The one loop over scans: the recursion, and then the estimates."""

from collections.abc import Iterable
from typing import NamedTuple

from cphd.estimates.labels import Labels, Rule, label, unlabelled
from cphd.estimates.scan import Record, Scan
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Generator
from cphd.recursion.step import Recursion, State


class Position(NamedTuple):
    """All that is carried from one scan to the next."""

    state: State
    labels: Labels


def start(recursion: Recursion, first_scan: float, rng: Generator) -> Position:
    initial = recursion.world.initial.gaussian
    return Position(recursion.start(first_scan, rng), unlabelled(len(initial.weights)))


def observe(
    recursion: Recursion, position: Position, scans: Iterable[tuple[float, Floats]], rng: Generator
) -> tuple[Position, list[Record]]:
    """Take in scans, each a time and its detections (n, m)."""
    (state, labels), world, records = position, recursion.world, []
    rule = Rule(
        world.position, world.model.spawn is not None, world.model.cardinality.estimates == "heaviest"
    )
    for time, points in scans:
        state, seen = recursion.advance(state, time, points, rng)
        labels, estimates = label(labels, seen.outcome, state.cardinality.mode, rule)
        scan = Scan(
            time,
            *estimates[:4],
            predicted=seen.predicted,
            updated=state.cardinality,
            log_likelihood=seen.update.log_likelihood,
            detections=len(points),
            effective_sample_size=seen.outcome.effective_sample_size,
            covariances=estimates.covariances,
        )
        records.append(Record(scan, seen.outcome.sighted, seen.newborn.log_masses, seen.at_cap))
    return Position(state, labels), records
