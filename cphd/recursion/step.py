"""One scan of the CPHD filter with spawning, for any representation: state in, state and diagnostics out."""

import math
from typing import Generic, NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, Update, predict, predict_poisson, update, update_in_bursts
from cphd.cardinality.distribution import DEEP_TAIL, TAIL
from cphd.errors import ImpossibleScanError, InputError
from cphd.limits import MAX_TARGETS
from cphd.models.clutter_model import ClutterModel
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import NO_SENSOR, ScanModel
from cphd.numerics.arrays import Floats
from cphd.numerics.kernel import kernel, total_of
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
_UNEXPLAINED = (
    "no number of targets that the model allows could give these detections; allow clutter, "
    "birth or missed detections, or raise cardinality.max_targets"
)
_TOO_FAR_OUT = (
    "the number of targets that it needs is so far from what the model expects that its "
    "probability cannot be computed; correct the initial, birth, spawn or clutter rate"
)


class Posterior(NamedTuple, Generic[IntensityType]):
    """All that the CPHD filter carries from one scan to the next."""

    time: float
    cardinality: Cardinality
    intensity: IntensityType
    undetected: UndetectedIntensity | None


class Weighing(NamedTuple):
    """The cardinality's update, and what follows from it for the intensity."""

    update: Update
    missed_scale: float  # multiplies the weight of every missed part
    safe_floor: float  # gates with a higher floor, or a window with a tail this long, dropped too much
    safe_tail: float
    clutter_factor: float  # the posterior mean of this scan's rate of clutter, over the usual one


class Diagnostics(NamedTuple):
    """What the later stages need to know of one step."""

    predicted: Cardinality
    update: Update
    outcome: Outcome
    newborn: Newborn
    at_cap: float  # the probability that reached or passed max_targets
    clutter_factor: float  # as in `Weighing`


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
    return _weighing(result, mass, missed, tolerance, 1.0)


def _weigh_in_bursts(
    predicted: Cardinality,
    mass: float,
    missed: float,
    log_explained: Floats,
    log_clutter: Floats,
    clutter: ClutterModel,
    tolerance: float,
) -> Weighing:
    """`weigh`, for a negative binomial number of false detections."""
    mass = mass if mass > 0 else 1.0
    result, factor = update_in_bursts(
        predicted, missed / mass, log_explained - np.log(mass), log_clutter, clutter.rate, clutter.shape
    )
    return _weighing(result, float(mass), float(missed), tolerance, factor)


@kernel
def _weighing(
    result: Update, mass: float, missed: float, tolerance: float, clutter_factor: float
) -> Weighing:
    missed_scale = result.missed / missed if missed > 0 else 0.0
    safe_floor = np.log(tolerance) + np.log(mass) - result.log_gain
    return Weighing(result, missed_scale, safe_floor, _WINDOW_TOLERANCE / result.surprise, clutter_factor)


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
        compiled: CompiledModel,
        representation: Representation[IntensityType, PredictedType, PendingUpdate],
    ) -> None:
        self.compiled = compiled
        self.representation = representation
        self.splits_parts: bool = getattr(representation, "splits_parts", False)
        settings = compiled.model.cardinality
        self.is_phd = settings.filter == "phd"
        # Under a cap the count would not be Poisson.
        self.cap = MAX_TARGETS if self.is_phd else settings.max_targets or MAX_TARGETS
        self._undetected_targets = UndetectedTargets(compiled) if compiled.has_uniform_birth else None
        self._no_newborn = Newborn.none(compiled.width)

    def start(self, first_scan: float, rng: Generator) -> Posterior[IntensityType]:
        """The state before the first scan, which is at the time `first_scan`."""
        try:
            return Posterior(
                time=float(self.compiled.clock.before(first_scan)),
                cardinality=self.compiled.initial.cardinality(),
                intensity=self.representation.initial(rng),
                undetected=self._undetected_targets.initial() if self._undetected_targets else None,
            )
        except MemoryError:
            raise InputError(_OUT_OF_MEMORY) from None

    def advance(
        self,
        previous: Posterior[IntensityType],
        time: float,
        points: Floats,
        rng: Generator,
        sensor: int = 0,
        row_noises: Floats | None = None,
    ) -> tuple[Posterior[IntensityType], Diagnostics]:
        """Predict to `time`, and update with one sensor's detections (n, m). Errors name the scan."""
        try:
            scan_model = self.compiled.scan_model(previous.time, time, sensor, points, row_noises)
            return self._advance(previous, scan_model, rng)
        except (InputError, MemoryError) as error:
            kind = ImpossibleScanError if isinstance(error, ImpossibleScanError) else InputError
            cause = _OUT_OF_MEMORY if isinstance(error, MemoryError) else error
            names = self.compiled.sensor_names
            whose = f" of {names[sensor]}" if len(names) > 1 and sensor != NO_SENSOR else ""
            message = f"scan{whose} at time {time:.15g} ({len(points)} detections): {cause}"
            raise kind(message) from error.__cause__

    def _advance(
        self, previous: Posterior[IntensityType], scan_model: ScanModel, rng: Generator
    ) -> tuple[Posterior[IntensityType], Diagnostics]:
        representation = self.representation
        intensity, offspring_law = representation.predict(previous.intensity, scan_model, rng)
        mass = total_of(intensity.weights)

        undetected = previous.undetected
        newborn = self._no_newborn
        undetected_missed = 0.0
        if self._undetected_targets and undetected:
            undetected, offspring_law = self._undetected_targets.predict(
                undetected, scan_model, previous.intensity.weights.sum(), offspring_law
            )
            mass += undetected.masses.sum()
            undetected, newborn = self._undetected_targets.explain(undetected, scan_model)
            undetected_missed = undetected.masses.sum()

        # Gates and windows drop what is negligible for a plausible scan. The update tells how much the scan
        # magnified what was dropped; if too much, or if nothing could explain it, go again and drop less.
        points = scan_model.detections
        clutter = scan_model.clutter
        log_clutter = clutter.log_intensity(points)
        birth_count = scan_model.dynamics.birth_count
        log_floor = first_floor(representation.tolerance, clutter.log_background)
        tail = TAIL
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            if self.is_phd:
                predicted, cut = predict_poisson(float(mass), self.cap, tail)
            else:
                predicted, cut = predict(previous.cardinality, offspring_law, birth_count, self.cap, tail)
            observation = Observation(points, log_clutter, newborn, log_floor, surprising=attempt > 1)
            missed, log_explained, pending = representation.explain(intensity, scan_model, observation, rng)
            all_missed = missed + undetected_missed
            evidence = (predicted, mass, all_missed, log_explained, log_clutter)
            if clutter.rate and clutter.shape < np.inf:
                weighing = _weigh_in_bursts(*evidence, clutter, representation.tolerance)
            else:
                weighing = weigh(*evidence, clutter.rate, representation.tolerance)
            in_gates = log_floor <= weighing.safe_floor
            in_window = tail < weighing.safe_tail
            if in_gates and (in_window or tail == DEEP_TAIL):
                break
            if not in_window:
                tail = DEEP_TAIL
            if not in_gates:
                log_floor = _lower_floor(log_floor, weighing, attempt, len(intensity.weights) * len(points))
        updated = weighing.update
        if updated.log_likelihood == -np.inf or not in_gates:
            raise ImpossibleScanError(_UNEXPLAINED)
        if not in_window:
            raise ImpossibleScanError(_TOO_FAR_OUT)

        corrected, outcome = representation.correct(pending, weighing.missed_scale * missed, updated.origins)
        if undetected:
            undetected = undetected._replace(masses=weighing.missed_scale * undetected.masses)
        return (
            Posterior(scan_model.time, updated.posterior, corrected, undetected),
            Diagnostics(
                predicted,
                updated,
                outcome,
                newborn,
                at_cap(updated.posterior, cut, self.cap),
                weighing.clutter_factor,
            ),
        )


def _lower_floor(log_floor: float, weighing: Weighing, attempt: int, pairs: int) -> float:
    """For the next attempt at a scan that has so many pairs of a source and a detection."""
    if pairs <= _MOST_PAIRS:
        return -np.inf
    return max(weighing.safe_floor - _LOG_USUAL_GAIN, log_floor - _LOG_WIDENING * attempt)
