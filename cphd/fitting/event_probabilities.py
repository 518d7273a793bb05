"""The complete-data likelihood of a set of tracks, as far as a model's probabilities and rates decide it.

Tracks are made of events: starts, links, divisions and ends. Detections on no track are clutter. The
probability of each event is a density of positions, which the noises decide, times the factor given here.

The equations use these symbols:

    s     the probability of surviving one step
    v     the probability of dividing in one step
    d     the detection probability; d_k is d at a scan k when the sensor looked, and otherwise 0
    t     the mean number of steps from one scan to the next
    g     (s (1 - v))^t, the probability of going on to the next scan undivided
    h_k   g (1 - d_k), that of going on and being missed at scan k
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.special import xlogy

from cphd.models.birth import GaussianBirth
from cphd.models.by_mode import ByMode
from cphd.models.compiled import CompiledModel
from cphd.models.spawn import BernoulliSpawn, PoissonSpawn, TabulatedSpawn, ZeroInflatedPoissonSpawn
from cphd.numerics.arrays import Bools, Floats, Ints

_LEAST_PROBABILITY = 1e-12  # what the model rules out still needs a finite logarithm
_LEAST_INTENSITY = 1e-300  # and a ratio of two intensities must exist
_LARGEST_EXPONENT = 500.0


class ScanTiming(NamedTuple):
    """When the sensor could have seen a target."""

    mean_steps: float  # t
    has_looked: Bools  # (scans,), false where the sensor's schedule left a scan out


class BirthRates(NamedTuple):
    """The expected numbers of new targets that the entries of [[birth]] or of [[initial]] give."""

    gaussian: list[float]  # of each Gaussian entry that gives any
    uniform: float  # of all uniform entries together


class EventRates(NamedTuple):
    """A model's probabilities and rates."""

    survival: float  # s
    division: float  # v
    detection: float  # d
    clutter: float  # false detections in a scan
    births: BirthRates  # in a step
    initial: BirthRates
    daughters: float  # expected of one target in a step, other than by division
    daughters_per_event: float | None  # the Poisson mean, under zero-inflated Poisson spawning


class EventCounts(NamedTuple):
    """What happens in association hypotheses. A field is (hypotheses,), or a total over them."""

    steps_survived: Floats
    misses: Floats
    detections: Floats
    divisions: Floats
    false_detections: Floats

    def totals(self, probabilities: Floats) -> "EventCounts":
        """The expected counts, if the hypotheses have these probabilities (hypotheses,)."""
        return EventCounts._make(probabilities @ counts for counts in self)


class FirstDetections(NamedTuple):
    """The expected number of targets that are first detected at each scan, by the causes in `StartShares`."""

    gaussian: Floats  # (scans, components): the Gaussian births, and then the Gaussian initial targets
    uniform: Floats  # (scans,)
    spawned: Floats  # (scans,), if there were one possible parent at every scan


def event_rates(compiled: CompiledModel, changes: Mapping[str, float]) -> EventRates:
    """The model's own, except for the `changes`, which go by their parameters' roles.

    A fit tries hundreds of values, and building a whole model for each would be slow.
    """
    model = compiled.model
    sensor_key = compiled.primary_sensor.key
    _, clutter = model._clutter_of(sensor_key)

    def value(table: str, part: Any, key: str) -> float:
        stated = getattr(part, key, None) or 0.0
        if isinstance(stated, ByMode):  # it is held, so a rough value serves: that of the first mode
            stated = stated.values[compiled.modes.names[0]]
        return changes.get(f"{table}.{key}", stated)

    def birth_rates(table: str) -> BirthRates:
        gaussian = []
        uniform = 0.0
        for index, birth in enumerate(getattr(model, table)):
            entry = f"{table}.{index}"
            rate = value(entry, birth, "rate") or value(entry, birth, "existence")
            if not isinstance(birth, GaussianBirth):
                uniform += rate
            elif rate > 0:
                gaussian.append(rate)
        return BirthRates(gaussian, uniform)

    spawn_probability = value("spawn", model.spawn, "probability")
    spawn_rate = value("spawn", model.spawn, "rate")
    daughters_per_event = None
    match model.spawn:
        case BernoulliSpawn():
            daughters = spawn_probability
        case PoissonSpawn():
            daughters = spawn_rate
        case ZeroInflatedPoissonSpawn():
            daughters = spawn_probability * spawn_rate
            daughters_per_event = spawn_rate
        case TabulatedSpawn(probabilities=probabilities):
            daughters = sum(count * probability for count, probability in enumerate(probabilities))
        case _:
            daughters = 0.0
    return EventRates(
        survival=value("motion", model.motion, "survival_probability"),
        division=spawn_probability if compiled.division else 0.0,
        detection=value("sensor", model._sensors[sensor_key], "detection_probability"),
        clutter=value("clutter", clutter, "rate"),
        births=birth_rates("birth"),
        initial=birth_rates("initial"),
        daughters=daughters,
        daughters_per_event=daughters_per_event,
    )


class EventProbabilities:
    """The factor of each kind of event, under one set of rates."""

    def __init__(self, rates: EventRates, timing: ScanTiming) -> None:
        self._rates = rates
        self._timing = timing
        goes_on = (rates.survival * (1 - rates.division)) ** timing.mean_steps  # g
        detected = rates.detection * timing.has_looked  # d_k
        self._hidden = goes_on * (1 - detected)  # h_k

        # Of one new target at every scan, u_k are there at scan k and were never detected before it:
        #     u_0 = 1,  u_k = 1 + h_(k-1) u_(k-1)
        undetected = _linear_recurrence(self._hidden[:-1], np.ones(len(detected)))
        self._first_seen_of_new = detected * undetected
        # Of one initial target, g h_0 ... h_(k-1) are.
        undetected = np.cumprod(np.append(goes_on, self._hidden[:-1]))
        self._first_seen_of_initial = detected * undetected

    def log_hypotheses(self, counts: EventCounts) -> Floats:
        """Of links, divisions and false detections, in the shape of a field of `counts`."""
        rates = self._rates
        return (
            counts.steps_survived * _log(rates.survival * (1 - rates.division))
            + counts.misses * _log(1 - rates.detection)
            + counts.detections * _log(rates.detection)
            + counts.divisions * _log(rates.division)
            + counts.false_detections * _log(rates.clutter)
        )

    def log_ends(self) -> Floats:
        """(scans,): that a target which is detected at each scan is never detected again.

        Either it dies before the next scan, or it is missed there and the same question arises:

            e_last = 1,  e_k = (1 - s^t) (1 - v) + h_(k+1) e_(k+1)
        """
        dies = (1 - self._rates.survival**self._timing.mean_steps) * (1 - self._rates.division)
        terms = np.full(len(self._hidden), dies)
        terms[0] = 1.0
        from_last_scan = _linear_recurrence(self._hidden[1:][::-1], terms)
        return np.log(np.maximum(from_last_scan[::-1], _LEAST_PROBABILITY))

    def first_detections(self) -> FirstDetections:
        """The intensities of starts."""
        rates = self._rates
        per_birth = self._timing.mean_steps * self._first_seen_of_new
        per_initial = self._first_seen_of_initial
        gaussian = np.concatenate(
            [per_birth[:, None] * rates.births.gaussian, per_initial[:, None] * rates.initial.gaussian],
            axis=1,
        )
        uniform = rates.births.uniform * per_birth + rates.initial.uniform * per_initial
        return FirstDetections(
            gaussian=np.maximum(gaussian, _LEAST_INTENSITY),
            uniform=np.maximum(uniform, _LEAST_INTENSITY),
            spawned=np.maximum(rates.daughters * self._first_seen_of_new, _LEAST_INTENSITY),
        )

    def log_no_other_starts(self, first_detections: FirstDetections, steps_lived: float) -> float:
        """Starts are a Poisson process, so this is minus their expected number.

        `steps_lived` is the total for all targets, and in each of those steps one could have spawned.
        """
        born = first_detections.gaussian.sum() + first_detections.uniform.sum()
        ever_seen = self._first_seen_of_new.mean()  # that a daughter, spawned at any scan, is ever detected
        return float(-born - steps_lived * self._rates.daughters * ever_seen)

    def log_other_clutter(self, count: int) -> float:
        """That the clutter, a Poisson process, has just `count` detections besides those in hypotheses."""
        rate = self._rates.clutter
        expected = rate * np.count_nonzero(self._timing.has_looked)
        return float(xlogy(count, max(rate, _LEAST_PROBABILITY)) - expected)

    def log_spawn_events(self, sizes: Ints) -> float:
        """That zero-inflated Poisson events have these numbers of daughters (events,); 0 for other laws.

        An event shows only if it has a daughter, so with mean r, P(n) = r^n / (n! (e^r - 1)).
        """
        mean = self._rates.daughters_per_event
        if mean is None:
            return 0.0
        normaliser = np.expm1(min(mean, _LARGEST_EXPONENT))
        return float(sizes.sum() * _log(mean) - len(sizes) * _log(normaliser))


def _log(probability: float) -> float:
    return np.log(max(probability, _LEAST_PROBABILITY))


def _linear_recurrence(factors: Floats, terms: Floats) -> Floats:
    """x (n,) with x_0 = terms_0 and x_k = terms_k + factors_(k-1) x_(k-1), as a bidiagonal system."""
    bands = np.ones((2, len(terms)), order="F")
    bands[1, :-1] = -factors
    return dtbsv(1, bands, terms, lower=True)
