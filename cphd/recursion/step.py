"""One scan of the CPHD filter with spawning, for any representation: state in, state and diagnostics out.

This runs as Python for most models, and compiles unchanged with a representation that can be compiled.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, Update, predict, update
from cphd.cardinality.distribution import DEEP_TAIL, TAIL
from cphd.errors import ImpossibleScanError
from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import portable, total_of
from cphd.recursion.protocol import Newborn, Observation, Outcome, Representation
from cphd.recursion.undetected import Pool, Undetected

_LOG_USUAL_GAIN = math.log(1e3)  # gates are first drawn for a scan that magnifies no mass by more
_MOST_PAIRS = 20_000_000  # of sources and detections, for which gates may be dropped altogether
_MOST_ATTEMPTS = 4
_WINDOW_TOLERANCE = 1e-12


class Rules(NamedTuple):
    """The numbers that the recursion needs from a model."""

    max_targets: int
    clutter_rate: float
    log_background: float
    spawns: bool
    no_newborn: Newborn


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
    at_cap: float  # the probability that reached or passed max_targets


@portable
def advance(
    representation: Representation,
    rules: Rules,
    undetected: Undetected | None,
    state: State,
    passage: Any,
    time: float,
    points: Floats,
    log_clutter: Floats,
    rng: Any,
) -> tuple[State, Diagnostics]:
    """Predict to `time`, and update with its detections (n, m)."""
    intensity, offspring = representation.predict(state.intensity, passage, rng)
    mass, pool, newborn, pool_missed = total_of(intensity.weights), state.pool, rules.no_newborn, 0.0
    if undetected is not None:
        assert pool is not None
        pool, offspring = undetected.predict(pool, passage, state.intensity.weights.sum(), offspring)
        mass += pool.masses.sum()
        pool, newborn = undetected.explain(pool, points, time)
        pool_missed = pool.masses.sum()
    mass = mass if mass > 0 else 1.0  # with no intensity there is nothing to normalise
    log_mass, log_tolerance = math.log(mass), math.log(representation.tolerance)

    # Gates and windows drop what is negligible for a plausible scan. The update tells how much the scan
    # magnified what was dropped; if too much, or if nothing could explain it, go again and drop less.
    log_floor, tail, attempts = log_tolerance - _LOG_USUAL_GAIN + rules.log_background, TAIL, 0
    while True:
        predicted, cut = predict(state.cardinality, offspring, passage.birth_count, rules.max_targets, tail)
        scan = Observation(time, points, log_clutter, newborn, log_floor, attempts > 0)
        missed, log_explained, workings = representation.explain(intensity, scan, rng)
        result = update(
            predicted,
            (missed + pool_missed) / mass,
            log_explained - log_mass,
            log_clutter,
            rules.clutter_rate,
        )
        safe_floor = log_tolerance + log_mass - result.log_gain
        in_gates, in_window = log_floor <= safe_floor, result.surprise * tail < _WINDOW_TOLERANCE
        attempts += 1
        if attempts == _MOST_ATTEMPTS or (in_gates and (in_window or tail == DEEP_TAIL)):
            break
        tail = tail if in_window else DEEP_TAIL
        if not in_gates:
            affordable = len(intensity.weights) * len(points) <= _MOST_PAIRS
            log_floor = (
                -np.inf if affordable else max(safe_floor - _LOG_USUAL_GAIN, log_floor - 200 * attempts)
            )
    if result.log_likelihood == -np.inf or not in_gates:
        raise ImpossibleScanError(
            "no number of targets that the model allows could give these detections; allow clutter, "
            "birth or missed detections, or raise cardinality.max_targets"
        )
    if not in_window:
        raise ImpossibleScanError(
            "the number of targets that it needs is so far from what the model expects that its probability "
            "cannot be computed; correct the initial, birth, spawn or clutter rate"
        )

    scale = result.missed / (missed + pool_missed) if missed + pool_missed > 0 else 0.0
    posterior, outcome = representation.correct(workings, scale * missed, result.origins)
    if undetected is not None:
        assert pool is not None
        pool = pool._replace(masses=scale * pool.masses)
    offset, probabilities = result.posterior
    at_cap = max(cut, probabilities[-1] if offset + len(probabilities) > rules.max_targets else 0.0)
    return State(time, result.posterior, posterior, pool), Diagnostics(
        predicted, result, outcome, newborn, at_cap
    )
