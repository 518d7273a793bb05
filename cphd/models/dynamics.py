"""The branching process over one interval: survival, motion, spawning and birth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, offspring_law
from cphd.models.birth_intensity import Births
from cphd.models.clock import Interval
from cphd.models.offspring import OffspringModel
from cphd.models.part import inside
from cphd.models.spawn import Division
from cphd.models.tables import ModelTables
from cphd.models.transition import Transition
from cphd.numerics.arrays import Bools, Floats

_ONE = np.ones(1)


class Branching(NamedTuple):
    """What n weighted states leave after one interval."""

    weights: Floats  # (transitions, n), the weight that each transition carries on from each state
    offspring_law: Floats  # the probability that a parent leaves 0, 1, 2, ... targets, averaged by weight


@dataclass(frozen=True, eq=False)
class Dynamics:
    """All that happens to targets over one interval. Steps share one, unless it depends on time."""

    interval: Interval
    transitions: tuple[Transition, ...]  # in any order: each says whether it is a survivor's or a daughter's
    births: Births
    offspring: OffspringModel

    @cached_property
    def is_daughter(self) -> Bools:
        """(transitions,)"""
        return np.array([transition.is_daughter for transition in self.transitions])

    @cached_property
    def survivor_index(self) -> int:
        """The place of the survivor's transition, for the code that follows a target with one Gaussian."""
        (index,) = np.flatnonzero(~self.is_daughter).tolist()
        return index

    @cached_property
    def survivor(self) -> Transition:
        return self.transitions[self.survivor_index]

    @cached_property
    def daughters(self) -> tuple[Transition, ...]:
        return tuple(transition for transition in self.transitions if transition.is_daughter)

    @cached_property
    def daughter_shares(self) -> Floats:
        """(daughters,), summing to 1 if there are any."""
        return np.array([transition.share for transition in self.daughters])

    @cached_property
    def depends_on_time(self) -> bool:
        return any(transition.depends_on_time for transition in self.transitions)

    @cached_property
    def noises(self) -> Floats:
        """The transitions' covariances (transitions, d, d)."""
        return np.array([transition.covariance for transition in self.transitions])

    @cached_property
    def birth_count(self) -> Cardinality:
        return self.births.cardinality()

    def branch(self, weights: Floats, states: Floats, time: float) -> Branching:
        """What targets of these weights (n,) and states (n, d), at the interval's start `time`, leave."""
        each = (
            self._constant_branching
            if self.offspring.is_constant
            else self._per_target(weights, states, time)
        )
        return Branching(each.weights * weights, each.offspring_law)

    def _per_target(self, weights: Floats, states: Floats, time: float) -> Branching:
        """With weights for one whole target at each state; `weights` only average the law."""
        laws = self.offspring.laws(states, time, self.interval.steps)
        shares = np.array([transition.share for transition in self.transitions])
        expected = np.where(self.is_daughter[:, None], laws.expected_daughters, laws.expected_survivors)
        mean_law = _ONE
        if weights.any():
            mean_law = offspring_law(
                weights, laws.survival, laws.spawning, laws.rate, laws.sizes, laws.replaced
            )
        return Branching(shares[:, None] * expected, mean_law)

    @cached_property
    def _constant_branching(self) -> Branching:
        any_state = np.zeros((1, self.noises.shape[1]))
        return self._per_target(_ONE, any_state, 0.0)


def compile_transitions(model: ModelTables, interval: Interval) -> tuple[Transition, ...]:
    """The survivor's transition, and a daughter's for each spawn component."""
    columns = model.state_columns
    with inside("motion"):
        survivor = replace(model.motion._transition(interval), bounds=model.motion._bounds)
    if model.spawn is None:
        return (survivor,)
    weights = np.array([component.weight for component in model.spawn.components])
    shares = (weights / weights.sum()).tolist()
    transitions = [survivor]
    for index, component in enumerate(model.spawn.components):
        key = f"spawn.components.{index}"
        with inside(key):
            daughter = component._transition(columns, survivor, interval)
        if isinstance(model.spawn, Division):
            with inside("spawn"):
                daughter = model.spawn._halves(columns, model._position, survivor, daughter)
        transitions.append(
            replace(daughter, bounds=survivor.bounds, is_daughter=True, share=shares[index], key=key)
        )
    return tuple(transitions)


def standing_still(dynamics: Dynamics) -> Dynamics:
    """The same process over no time at all, as between two sensors' scans at one time."""
    size = dynamics.noises.shape[1]
    identity = Transition.linear(np.eye(size), np.zeros((size, size)))
    transitions = tuple(
        replace(identity, bounds=own.bounds, is_daughter=own.is_daughter, share=own.share, key=own.key)
        for own in dynamics.transitions
    )
    return Dynamics(Interval(0.0, 0.0), transitions, dynamics.births.over(0), dynamics.offspring)
