"""Whether a target survives an interval and how many daughters it has: the counts of Theorem 1."""

from typing import NamedTuple

import numpy as np

from cphd.limits import MAX_TARGETS
from cphd.models.motion import Motion
from cphd.models.profiles import ProfileContext, StateFunction
from cphd.models.spawn import Division, PoissonSpawn, Spawn, TabulatedSpawn, ZeroInflatedPoissonSpawn
from cphd.numerics.arrays import Bools, Floats, Ints


class OffspringLaws(NamedTuple):
    """Per target: it has a brood and, independently, survives unless that brood replaces it."""

    survival: Floats  # (n,)
    spawning: Floats  # (n,), the probability of a brood
    rate: Floats  # (n,), the mean size of a brood
    sizes: Floats  # the law of a brood's size; empty if it is Poisson
    replaced: bool

    @property
    def remaining(self) -> Floats:
        """The probability that the target itself goes on."""
        return self.survival * (1 - self.spawning) if self.replaced else self.survival

    @property
    def daughters(self) -> Floats:
        """The expected number of daughters."""
        return self.spawning * self.rate

    def sample(self, rng: np.random.Generator) -> tuple[Bools, Ints]:
        """Draw whether each target survives, and its number of daughters."""
        count = len(self.survival)
        survives, spawns = rng.random((2, count)) < (self.survival, self.spawning)
        brood = (
            rng.choice(len(self.sizes), count, p=self.sizes) if len(self.sizes) else rng.poisson(self.rate)
        )
        return survives & ~(spawns & self.replaced), spawns * brood


class OffspringModel:
    """Survival and spawning as functions of the state."""

    def __init__(self, motion: Motion, spawn: Spawn | None, space: ProfileContext) -> None:
        self._continuous = isinstance(spawn, PoissonSpawn)
        spawning = getattr(spawn, "probability", float(self._continuous))
        rate = getattr(spawn, "rate", 1.0)
        self._sizes = np.empty(0) if hasattr(spawn, "rate") else np.array([0.0, 1.0])
        if isinstance(spawn, TabulatedSpawn) and any(spawn.probabilities[1:]):
            broods = np.array([0.0, *spawn.probabilities[1:]])
            spawning, self._sizes = (
                float(broods.sum() / (broods.sum() + spawn.probabilities[0])),
                broods / broods.sum(),
            )
            rate = float(self._sizes @ np.arange(len(broods)))
        self._divides = isinstance(spawn, Division)
        if self._divides:
            rate, self._sizes = 2.0, np.array([0.0, 0.0, 1.0])
        self._functions = (
            StateFunction("motion.survival_probability", motion.survival_probability, space),
            StateFunction("spawn.probability", spawning, space),
            StateFunction("spawn.rate", rate, space, most=MAX_TARGETS),
        )
        self.constant = all(function.constant is not None for function in self._functions)
        self.clustered = self.constant and isinstance(spawn, ZeroInflatedPoissonSpawn)

    def fates(self, states: Floats, time: float, steps: float) -> OffspringLaws:
        """The fates, over so many steps, of targets in these states (n, d) at the earlier scan's time."""
        survival, spawning, rate = (function(states, time) for function in self._functions)
        if steps != 1:
            # A longer interval makes a brood more likely, not larger; a Poisson process just accumulates.
            survival, spawning = survival**steps, 1 - (1 - spawning) ** steps
            rate = rate * steps if self._continuous else rate
        return OffspringLaws(survival, spawning, rate, self._sizes, self._divides)
