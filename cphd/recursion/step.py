"""One scan of the CPHD filter with spawning, for any representation: state in, state and diagnostics out."""

import math
from typing import Any, NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, Update, predict, update
from cphd.cardinality.distribution import DEEP_TAIL, TAIL
from cphd.errors import ImpossibleScanError, InputError
from cphd.limits import MAX_TARGETS
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.recursion.passage import Passages, count_of
from cphd.recursion.protocol import Generator, Newborn, Observation, Outcome, Representation
from cphd.recursion.undetected import Pool, Undetected

# Gates are first drawn for a scan that magnifies no explained mass more than this, relative to its clutter.
_USUAL_GAIN = 1e3
_WINDOW_TOLERANCE = 1e-12


class State(NamedTuple):
    time: float
    cardinality: Cardinality
    intensity: Any
    pool: Pool | None


class Diagnostics(NamedTuple):
    predicted: Cardinality
    update: Update
    outcome: Outcome
    newborn: Newborn
    log_clutter: Floats
    at_cap: float  # the probability that reached or passed max_targets


class Recursion:
    """The filter's mathematics. It holds no state of a run."""

    def __init__(self, world: World, representation: Representation) -> None:
        self.world, self.representation = world, representation
        self._passages = Passages(world)
        self._cap = world.model.cardinality.max_targets or MAX_TARGETS
        uniform = len(world.initial.uniform.weights) + len(world.one_step.births.uniform.weights)
        self._undetected = Undetected(world) if uniform else None
        width = len(world.columns)
        self._no_newborn = Newborn(np.empty(0), np.empty((0, width)), np.empty((0, width, width)))
        self._usual_floor = math.log(representation.tolerance / _USUAL_GAIN) + world.log_background

    def start(self, time: float, rng: Generator) -> State:
        """The state before any scan."""
        pool = self._undetected.initial() if self._undetected else None
        return State(time, count_of(self.world.initial), self.representation.initial(rng), pool)

    def advance(self, state: State, time: float, points: Floats, rng: Generator) -> tuple[State, Diagnostics]:
        """Predict to `time`, and update with its detections (n, m)."""
        try:
            return self._advance(state, time, points, rng)
        except InputError as error:
            kind = ImpossibleScanError if isinstance(error, ImpossibleScanError) else InputError
            raise kind(f"scan at time {time:.15g} ({len(points)} detections): {error}") from error.__cause__

    def _advance(
        self, state: State, time: float, points: Floats, rng: Generator
    ) -> tuple[State, Diagnostics]:
        world, representation = self.world, self.representation
        passage = self._passages.between(state.time, time)

        intensity, offspring = representation.predict(state.intensity, passage, rng)
        mass = float(intensity.weights.sum())
        pool, newborn, pool_missed = state.pool, self._no_newborn, 0.0
        if self._undetected is not None and pool is not None:
            share = pool.masses.sum() / max(pool.masses.sum() + state.intensity.weights.sum(), 1e-300)
            pool, pool_offspring = self._undetected.predict(pool, passage, state.time)
            offspring = _blend(offspring, pool_offspring, share)
            mass += pool.masses.sum()
            cells_missed, newborn = self._undetected.explain(pool, points, time)
            pool_missed = cells_missed.sum()
        log_clutter = world.clutter.log_intensity(points)
        mass = mass or 1.0  # with no intensity there is nothing to normalise
        log_mass = math.log(mass)

        # Gates and windows drop what is negligible for a plausible scan. The update tells how much the scan
        # magnified what was dropped; if too much, or if nothing could explain it, go again and drop nothing.
        for log_floor, tail in ((self._usual_floor, TAIL), (-math.inf, DEEP_TAIL)):
            predicted, cut = predict(
                state.cardinality, offspring, passage.birth_count, max_targets=self._cap, tail=tail
            )
            scan = Observation(time, points, log_clutter, newborn, log_floor)
            missed, log_explained, workings = representation.explain(intensity, scan, rng)
            missed += pool_missed
            try:
                result = update(
                    predicted, missed / mass, log_explained - log_mass, log_clutter, world.clutter.rate
                )
            except ImpossibleScanError:
                if tail == DEEP_TAIL:
                    raise
                continue
            lost_to_gates = log_floor - log_mass + result.log_gain
            if (
                lost_to_gates < math.log(representation.tolerance)
                and result.surprise * tail < _WINDOW_TOLERANCE
            ):
                break
        else:
            if result.surprise * DEEP_TAIL > _WINDOW_TOLERANCE:
                raise ImpossibleScanError(
                    f"it needs over {result.posterior.mode} targets where the model expects "
                    f"{predicted.mean:.3g}, beyond any probability that can be computed; "
                    "correct the initial, birth, spawn or clutter rate"
                )

        scale = result.missed / missed if missed else 0.0
        intensity, outcome = representation.correct(workings, scale * (missed - pool_missed), result.origins)
        if pool is not None:
            pool = pool._replace(masses=scale * cells_missed)
        at_cap = max(cut, result.posterior.probability(self._cap))
        diagnostics = Diagnostics(predicted, result, outcome, newborn, log_clutter, at_cap)
        return State(time, result.posterior, intensity, pool), diagnostics


def _blend(first: Floats, second: Floats, share: float) -> Floats:
    """The mixture of two laws in which the second has this share."""
    if first is second:
        return first
    law = np.zeros(max(len(first), len(second)))
    law[: len(first)] += (1 - share) * first
    law[: len(second)] += share * second
    return law
