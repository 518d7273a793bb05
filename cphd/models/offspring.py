"""The offspring law of Theorem 1: whether a target survives an interval, and how many daughters it has."""

from typing import NamedTuple

import numpy as np

from cphd.limits import MAX_TARGETS
from cphd.models.motion import Motion
from cphd.models.profiles import ProfileContext, StateFunction, Varying
from cphd.models.spawn import (
    BernoulliSpawn,
    Division,
    PoissonSpawn,
    Spawn,
    TabulatedSpawn,
    ZeroInflatedPoissonSpawn,
)
from cphd.numerics.arrays import Bools, Floats, Ints

_POISSON = np.empty(0)
_EXACTLY_ONE = np.array([0.0, 1.0])
_EXACTLY_TWO = np.array([0.0, 0.0, 1.0])


class OffspringLaws(NamedTuple):
    """One law for each of n targets.

    A target may have a spawn event, which gives it some daughters. Independently it may survive, unless the
    event replaces it.
    """

    survival: Floats  # (n,)
    spawning: Floats  # (n,), the probability of a spawn event
    rate: Floats  # (n,), the mean number of daughters of one event
    sizes: Floats  # the distribution of that number; empty if it is Poisson
    replaced: bool

    @property
    def expected_survivors(self) -> Floats:
        """(n,): the probability that the target itself goes on."""
        return self.survival * (1 - self.spawning) if self.replaced else self.survival

    @property
    def expected_daughters(self) -> Floats:
        """(n,)"""
        return self.spawning * self.rate

    def sample(self, rng: np.random.Generator) -> tuple[Bools, Ints]:
        """Draw whether each target survives, and its number of daughters."""
        count = len(self.survival)
        survives = rng.random(count) < self.survival
        spawns = rng.random(count) < self.spawning
        sizes = (
            rng.choice(len(self.sizes), count, p=self.sizes) if len(self.sizes) else rng.poisson(self.rate)
        )
        return survives & ~(spawns & self.replaced), spawns * sizes


class _SpawnEvent(NamedTuple):
    """Every kind of spawning, as the probability of an event and the number of its daughters."""

    probability: Varying
    rate: Varying
    sizes: Floats


def _event_of(spawn: Spawn | None) -> _SpawnEvent:
    match spawn:
        case BernoulliSpawn():
            return _SpawnEvent(spawn.probability, 1.0, _EXACTLY_ONE)
        case Division():
            return _SpawnEvent(spawn.probability, 2.0, _EXACTLY_TWO)
        case PoissonSpawn():
            return _SpawnEvent(1.0, spawn.rate, _POISSON)
        case ZeroInflatedPoissonSpawn():
            return _SpawnEvent(spawn.probability, spawn.rate, _POISSON)
        case TabulatedSpawn() if any(spawn.probabilities[1:]):
            some = np.array([0.0, *spawn.probabilities[1:]])
            sizes = some / some.sum()
            probability = float(some.sum() / (some.sum() + spawn.probabilities[0]))
            return _SpawnEvent(probability, float(sizes @ np.arange(len(sizes))), sizes)
    return _SpawnEvent(0.0, 1.0, _EXACTLY_ONE)


class OffspringModel:
    """Survival and spawning as functions of the state."""

    def __init__(self, motion: Motion, spawn: Spawn | None, context: ProfileContext) -> None:
        event = _event_of(spawn)
        assert motion.survival_probability is not None
        self._survival = StateFunction("motion.survival_probability", motion.survival_probability, context)
        self._spawning = StateFunction("spawn.probability", event.probability, context)
        self._rate = StateFunction("spawn.rate", event.rate, context, most=MAX_TARGETS)
        self._sizes = event.sizes
        self._is_poisson_process = isinstance(spawn, PoissonSpawn)
        self._replaces_parent = isinstance(spawn, Division)
        functions = (self._survival, self._spawning, self._rate)
        self.is_constant = all(function.constant is not None for function in functions)
        self.is_flat = all(function.is_flat for function in functions)

    def laws(self, states: Floats, time: float, steps: float) -> OffspringLaws:
        """The laws, over so many steps, of targets in these states (n, d) at the interval's start `time`."""
        survival = self._survival(states, time)
        spawning = self._spawning(states, time)
        rate = self._rate(states, time)
        if steps != 1:
            # A longer interval makes an event more likely, not larger; a Poisson process just accumulates.
            # In a pause that outlasts the mean life 1 / (1 - s), a daughter must survive the rest of it.
            mean_life = 1 / np.maximum(1 - survival, 1e-300)
            spawning = (1 - (1 - spawning) ** steps) * survival ** np.maximum(steps - mean_life, 0)
            survival = survival**steps
            if self._is_poisson_process:
                rate = rate * steps
        return OffspringLaws(survival, spawning, rate, self._sizes, self._replaces_parent)
