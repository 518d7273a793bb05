"""The one loop over scans: the recursion, and then the estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cphd.estimates.labels import Labels, Rule, label, unlabelled
from cphd.estimates.scan import Record, Scan
from cphd.files.scans import Scans
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Generator
from cphd.recursion.step import Recursion, State

_BATCH = 128  # scans offered to a shortcut at once, during which Ctrl-C must wait


class Position(NamedTuple):
    """All that is carried from one scan to the next."""

    state: State
    labels: Labels


# Takes in the first of some scans faster than `observe` would, and with the same results.
Shortcut = Callable[[Recursion, Position, list[float], list[Floats]], tuple[Position, list[Record]]]


def start(recursion: Recursion, first_scan: float, rng: Generator) -> Position:
    initial = recursion.world.initial.gaussian
    most = np.where(initial.single, initial.weights, np.inf)  # a Poisson number may be any
    return Position(recursion.start(first_scan, rng), unlabelled(most))


def rule_of(world: World) -> Rule:
    return Rule(
        world.position, world.model.spawn is not None, world.model.cardinality.estimates == "heaviest"
    )


def observe(
    recursion: Recursion, position: Position, time: float, points: Floats, rng: Generator
) -> tuple[Position, Record]:
    """Take in one scan's detections (n, m)."""
    state, seen = recursion.advance(position.state, time, points, rng)
    labels, found = label(position.labels, seen.outcome, state.cardinality.mode, rule_of(recursion.world))
    scan = Scan(
        time,
        *found[:4],
        predicted=seen.predicted,
        updated=state.cardinality,
        log_likelihood=seen.update.log_likelihood,
        detections=len(points),
        effective_sample_size=seen.outcome.effective_sample_size,
        covariances=found.covariances,
    )
    return Position(state, labels), Record(scan, seen.outcome.sighted, seen.newborn.log_masses, seen.at_cap)


def run(recursion: Recursion, scans: Scans, rng: Generator, shortcut: Shortcut | None) -> list[Record]:
    """A record of each scan."""
    times, records = scans.times.tolist(), list[Record]()
    position = start(recursion, times[0], rng)
    for first in range(0, len(times), _BATCH):
        batch, points, done = (
            times[first : first + _BATCH],
            scans.points[first : first + _BATCH],
            list[Record](),
        )
        if shortcut:
            position, done = shortcut(recursion, position, batch, points)
        records += done
        for time, scan in zip(batch[len(done) :], points[len(done) :], strict=True):
            position, record = observe(recursion, position, time, scan, rng)
            records.append(record)
    return records
