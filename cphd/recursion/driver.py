"""The recursion bound to a model, and driven over scans: in Python, or wholly compiled where it can be."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cphd.cardinality import Cardinality
from cphd.errors import ImpossibleScanError, InputError
from cphd.limits import MAX_TARGETS
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.kernel import portable
from cphd.recursion.labels import Labels, label
from cphd.recursion.passage import Passages, count_of
from cphd.recursion.protocol import Generator, Newborn, Representation
from cphd.recursion.step import Diagnostics, Rules, State, advance
from cphd.recursion.undetected import Undetected

_BATCH = 128  # scans in one compiled call, during which Ctrl-C must wait

# The estimates; both cardinalities' fields; log-likelihood, effective sample size and probability at the cap;
# the moments behind each detection; uniform birth's masses. Plain tuples leave compiled code fastest.
Record = tuple[Any, ...]


class _SteadyPassage(NamedTuple):
    """All that a compiled representation leaves for the passage to say."""

    birth_count: Cardinality


@portable
def _recorded(rules: Rules, labels: Labels, seen: Diagnostics) -> tuple[Labels, Record]:
    updated, outcome = seen.update.posterior, seen.outcome
    count = updated.offset + int(updated.probabilities.argmax())
    labels, estimates = label(labels, outcome, count, rules.spawns)
    counts = (seen.predicted.offset, seen.predicted.probabilities, updated.offset, updated.probabilities)
    numbers = (seen.update.log_likelihood, outcome.effective_sample_size, seen.at_cap)
    return labels, (estimates, counts, numbers, outcome.sighted, seen.newborn.log_masses)


def run_steadily(
    representation: Any,
    rules: Rules,
    passage: Any,
    state: State,
    labels: Labels,
    times: Floats,
    bounds: Ints,
    points: Floats,
    log_clutter: Floats,
) -> tuple[State, Labels, list[Record]]:
    """The loop that a backend compiles as its representation's `run`. Scan k has the rows from bounds[k]."""
    records = []
    for k in range(len(times)):
        first, last = bounds[k], bounds[k + 1]
        state, seen = advance(
            representation,
            rules,
            None,
            state,
            passage,
            times[k],
            points[first:last],
            log_clutter[first:last],
            None,
        )
        labels, record = _recorded(rules, labels, seen)
        records.append(record)
    return state, labels, records


class Recursion:
    """The filter's mathematics for one model and representation. It holds no state of a run."""

    def __init__(self, world: World, representation: Representation) -> None:
        self.world, self.representation, self._passages = world, representation, Passages(world)
        uniform = len(world.initial.uniform.weights) + len(world.one_step.births.uniform.weights)
        self._undetected = Undetected(world) if uniform else None
        model, width = world.model, len(world.columns)
        self._rules = Rules(
            model.cardinality.max_targets or MAX_TARGETS,
            world.clutter.rate,
            float(world.log_background),
            model.spawn is not None,
            Newborn(np.empty(0), np.empty((0, width)), np.empty((0, width, width))),
        )
        self._compiled_run = None if uniform else getattr(representation, "run", None)

    def start(self, time: float, rng: Generator) -> State:
        """The state before any scan."""
        pool = self._undetected.initial() if self._undetected else None
        return State(float(time), count_of(self.world.initial), self.representation.initial(rng), pool)

    def advance(self, state: State, time: float, points: Floats, rng: Generator) -> tuple[State, Diagnostics]:
        """One scan. Its errors name it."""
        try:
            passage, log_clutter = (
                self._passages.between(state.time, time),
                self.world.clutter.log_intensity(points),
            )
            return advance(
                self.representation,
                self._rules,
                self._undetected,
                state,
                passage,
                time,
                points,
                log_clutter,
                rng,
            )
        except InputError as error:
            kind = ImpossibleScanError if isinstance(error, ImpossibleScanError) else InputError
            raise kind(f"scan at time {time:.15g} ({len(points)} detections): {error}") from error.__cause__

    def observe(
        self, state: State, labels: Labels, time: float, points: Floats, rng: Generator
    ) -> tuple[State, Labels, Record]:
        """One scan, with its estimates."""
        state, seen = self.advance(state, time, points, rng)
        return state, *_recorded(self._rules, labels, seen)

    def run(
        self, state: State, labels: Labels, times: Floats, points: Sequence[Floats], rng: Generator
    ) -> Iterator[Record]:
        """A record of each scan."""
        for first in range(0, len(times), _BATCH):
            batch_times, batch = times[first : first + _BATCH], points[first : first + _BATCH]
            records: list[Record] = []
            if self._compiled_run is not None:
                passage = _SteadyPassage(self._passages.between(state.time, batch_times[0]).birth_count)
                rows, bounds = np.concatenate(batch), np.cumsum([0, *map(len, batch)])
                with suppress(InputError):  # the loop below meets it again, and names the scan
                    log_clutter = self.world.clutter.log_intensity(rows)
                    state, labels, records = self._compiled_run(
                        self._rules, passage, state, labels, batch_times, bounds, rows, log_clutter
                    )
            for time, scan in () if records else zip(batch_times.tolist(), batch, strict=True):
                state, labels, record = self.observe(state, labels, time, scan, rng)
                records.append(record)
            yield from records
