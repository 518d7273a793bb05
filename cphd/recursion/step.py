"""One scan of the CPHD filter with spawning, for any representation: state in, state and diagnostics out."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, Update, predict, update
from cphd.cardinality.distribution import DEEP_TAIL, TAIL
from cphd.errors import ImpossibleScanError, InputError
from cphd.limits import MAX_TARGETS
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import kernel, total_of
from cphd.recursion.passage import Passages, count_of
from cphd.recursion.protocol import (
    Generator,
    IntensityType,
    Newborn,
    Observation,
    Outcome,
    PendingUpdate,
    PredictedType,
    Representation,
)
from cphd.recursion.undetected import UndetectedIntensity, UndetectedTargets

_LOG_USUAL_GAIN = math.log(1e3)  # gates are first drawn for a scan that magnifies no mass by more
_LOG_WIDENING = 200  # a retry lowers the floor by at most this: a gate of about 20 standard deviations
_MOST_PAIRS = 20_000_000  # of sources and detections, for which gates may be dropped altogether
_MOST_ATTEMPTS = 4  # a scan that needs still wider gates contradicts the model
_WINDOW_TOLERANCE = 1e-12  # the posterior probability that may lie outside the count's window
_OUT_OF_MEMORY = "there is not enough memory; lower smc.particles or gm.max_components"


class Posterior(NamedTuple, Generic[IntensityType]):
    time: float
    cardinality: Cardinality
    intensity: IntensityType
    pool: UndetectedIntensity | None


class Weighing(NamedTuple):
    update: Update
    missed_scale: float
    safe_floor: float  # gates with a higher floor, or a window with a tail this long, dropped too much
    safe_tail: float


class Diagnostics(NamedTuple):
    predicted: Cardinality
    update: Update
    outcome: Outcome
    newborn: Newborn
    at_cap: float  # the probability that reached or passed max_targets


@kernel
def first_floor(tolerance: float, log_background: float) -> float:
    """The log mass below which a first attempt's gates drop a pair."""
    return np.log(tolerance) - _LOG_USUAL_GAIN + log_background


@kernel
def weigh(
    predicted: Cardinality,
    mass: float,
    missed: float,
    log_explained: Floats,
    log_clutter: Floats,
    rate: float,
    tolerance: float,
) -> Weighing:
    """The cardinality's update, for a predicted intensity of this mass, of which so much is missed."""
    mass = mass if mass > 0 else 1.0  # with no intensity there is nothing to normalise
    result = update(predicted, missed / mass, log_explained - np.log(mass), log_clutter, rate)
    safe_floor = np.log(tolerance) + np.log(mass) - result.log_gain
    return Weighing(
        result, result.missed / missed if missed > 0 else 0.0, safe_floor, _WINDOW_TOLERANCE / result.surprise
    )


@kernel
def at_cap(posterior: Cardinality, cut: float, cap: int) -> float:
    """The probability that reached the cap, or that the prediction `cut` off above it."""
    return max(
        cut, posterior.probabilities[-1] if posterior.offset + len(posterior.probabilities) > cap else 0.0
    )


class Recursion(Generic[IntensityType, PredictedType, PendingUpdate]):
    """The filter's mathematics for one model and representation. It holds no state of a run."""

    def __init__(
        self,
        world: World,
        represent: Callable[[World], Representation[IntensityType, PredictedType, PendingUpdate]],
    ) -> None:
        self.world, self.passages, self._represent = world, Passages(world), represent
        self._of_view = {view: represent(view) for view in world.views}
        self.representation = self._of_view[world.views[0]]
        self._undetected = UndetectedTargets(world) if world.has_uniform_birth else None
        self.cap = world.model.cardinality.max_targets or MAX_TARGETS
        self._no_newborn = Newborn.none(len(world.columns))

    def start(self, first_scan: float, rng: Generator) -> Posterior[IntensityType]:
        """The state before the first scan."""
        time = float(self.world.model.time.before(first_scan))
        pool = self._undetected.initial() if self._undetected else None
        try:
            return Posterior(time, count_of(self.world.initial), self.representation.initial(rng), pool)
        except MemoryError:
            raise InputError(_OUT_OF_MEMORY) from None

    def advance(
        self, state: Posterior[IntensityType], time: float, points: Floats, rng: Generator, sensor: int = 0
    ) -> tuple[Posterior[IntensityType], Diagnostics]:
        """Predict to `time`, and update with one sensor's detections (n, m). Errors name the scan."""
        try:
            return self._advance(state, time, points, rng, sensor)
        except (InputError, MemoryError) as error:
            kind = ImpossibleScanError if isinstance(error, ImpossibleScanError) else InputError
            cause = _OUT_OF_MEMORY if isinstance(error, MemoryError) else error
            whose = f" of {self.world.names[sensor]}" if self.world.several and sensor >= 0 else ""
            raise kind(
                f"scan{whose} at time {time:.15g} ({len(points)} detections): {cause}"
            ) from error.__cause__

    def _advance(
        self, state: Posterior[IntensityType], time: float, points: Floats, rng: Generator, sensor: int
    ) -> tuple[Posterior[IntensityType], Diagnostics]:
        passage = self.passages.between(state.time, time)
        world = self.world.view(sensor, passage.steps)
        representation, points = self._of_view.get(world) or self._represent(world), world.own(points)
        intensity, offspring = representation.predict(state.intensity, passage, rng)
        mass, pool, newborn, pool_missed = total_of(intensity.weights), state.pool, self._no_newborn, 0.0
        if self._undetected and pool:
            pool, offspring = self._undetected.predict(
                pool, passage, state.intensity.weights.sum(), offspring
            )
            mass += pool.masses.sum()
            pool, newborn = self._undetected.explain(pool, world, points, time)
            pool_missed = pool.masses.sum()
        log_clutter = world.clutter.log_intensity(points)

        # Gates and windows drop what is negligible for a plausible scan. The update tells how much the scan
        # magnified what was dropped; if too much, or if nothing could explain it, go again and drop less.
        log_floor, tail = first_floor(representation.tolerance, world.log_background), TAIL
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            predicted, cut = predict(state.cardinality, offspring, passage.birth_count, self.cap, tail)
            scan = Observation(time, points, log_clutter, newborn, log_floor, attempt > 1)
            missed, log_explained, workings = representation.explain(intensity, scan, rng)
            result, scale, safe_floor, safe_tail = weigh(
                predicted,
                mass,
                missed + pool_missed,
                log_explained,
                log_clutter,
                world.clutter.rate,
                representation.tolerance,
            )
            in_gates, in_window = log_floor <= safe_floor, tail < safe_tail
            if in_gates and (in_window or tail == DEEP_TAIL):
                break
            tail = tail if in_window else DEEP_TAIL
            if not in_gates:
                wider = max(safe_floor - _LOG_USUAL_GAIN, log_floor - _LOG_WIDENING * attempt)
                log_floor = -np.inf if len(intensity.weights) * len(points) <= _MOST_PAIRS else wider
        if result.log_likelihood == -np.inf or not in_gates:
            raise ImpossibleScanError(
                "no number of targets that the model allows could give these detections; allow clutter, "
                "birth or missed detections, or raise cardinality.max_targets"
            )
        if not in_window:
            raise ImpossibleScanError(
                "the number of targets that it needs is so far from what the model expects that its "
                "probability cannot be computed; correct the initial, birth, spawn or clutter rate"
            )

        posterior, outcome = representation.correct(workings, scale * missed, result.origins)
        pool = pool._replace(masses=scale * pool.masses) if pool else None
        seen = Diagnostics(predicted, result, outcome, newborn, at_cap(result.posterior, cut, self.cap))
        return Posterior(time, result.posterior, posterior, pool), seen
