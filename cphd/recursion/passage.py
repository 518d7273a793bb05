"""The step from one scan to the next, as survivors, daughters and laws of counts."""

from functools import cached_property

import numpy as np

from cphd.cardinality import Cardinality, birth_law, offspring_law
from cphd.models.world import Births, Transition, World
from cphd.numerics.arrays import Floats

_CERTAIN = np.ones(1)


def count_of(births: Births) -> Cardinality:
    """The distribution of the number of these births."""
    weights = np.concatenate([arrivals.weights for arrivals in births])
    single = np.concatenate([arrivals.single for arrivals in births])
    return birth_law(weights[~single].sum(), weights[single])


class Branching:
    """A transition, with what can be worked out once for all the scans that share it."""

    def __init__(self, world: World, transition: Transition) -> None:
        self.fertility, self.transition = world.fertility, transition
        self.births = count_of(transition.births)
        self.noises = np.array([move.covariance for move in transition.moves])
        self._width = len(world.columns)

    def multipliers(self, weights: Floats, states: Floats, time: float) -> tuple[Floats, Floats]:
        fates = self.fertility.fates(states, time, self.transition.interval.steps)
        law = offspring_law(weights, *fates) if weights.any() else _CERTAIN
        return np.vstack([fates.remaining, np.outer(self.transition.shares, fates.daughters)]), law

    @cached_property
    def everywhere(self) -> tuple[Floats, Floats]:
        return self.multipliers(_CERTAIN, np.zeros((1, self._width)), 0.0)


class Passage:
    """A transition at a particular time."""

    __slots__ = (
        "_branching",
        "birth_count",
        "births",
        "depends_on_state",
        "earlier",
        "moves",
        "noises",
        "steps",
    )

    def __init__(self, branching: Branching, earlier: float) -> None:
        self._branching, self.earlier = branching, earlier
        self.moves, self.noises = branching.transition.moves, branching.noises
        self.births, self.steps = branching.transition.births, branching.transition.interval.steps
        self.birth_count = branching.births
        self.depends_on_state = not branching.fertility.constant

    def branch(self, weights: Floats, states: Floats) -> tuple[Floats, Floats]:
        """The weight (moves, n) that each move carries on from each point, and their mean offspring law."""
        if self.depends_on_state:
            multipliers, law = self._branching.multipliers(weights, states, self.earlier)
        else:
            multipliers, law = self._branching.everywhere
        return multipliers * weights, law


class Passages:
    """Makes the passages of a run, sharing the work among those that are one step long."""

    def __init__(self, world: World) -> None:
        self._world, self._shared = world, {1.0: Branching(world, world.one_step)}
        if world.several:
            self._shared[0.0] = Branching(world, world.no_step)

    def between(self, earlier: float, later: float) -> Passage:
        transition = self._world.transition(earlier, later)
        return Passage(
            self._shared.get(transition.interval.steps) or Branching(self._world, transition), earlier
        )
