"""The branching process over one interval: survival, motion, spawning and birth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality, offspring_law
from cphd.models.birth_intensity import Births
from cphd.models.clock import Interval
from cphd.models.modes import Modes, draw_indices
from cphd.models.offspring import OffspringModel
from cphd.models.part import inside
from cphd.models.spawn import Division
from cphd.models.switching import entering
from cphd.models.tables import ModelTables
from cphd.models.transition import Transition
from cphd.numerics.arrays import Bools, Floats, Ints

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
    modes: Modes

    @cached_property
    def is_daughter(self) -> Bools:
        """(transitions,)"""
        return np.array([transition.is_daughter for transition in self.transitions])

    @cached_property
    def enters_mode(self) -> Floats:
        """(transitions, K): 1 for the mode in which each leaves a target, and otherwise 0."""
        return np.eye(self.modes.count)[[transition.mode for transition in self.transitions]]

    @cached_property
    def survivor_indices(self) -> list[int]:
        """The places of the survivors' transitions: one for each mode, in order."""
        return np.flatnonzero(~self.is_daughter).tolist()

    @cached_property
    def survivors(self) -> tuple[Transition, ...]:
        return tuple(self.transitions[index] for index in self.survivor_indices)

    @cached_property
    def survivor(self) -> Transition:
        """The only one, for the code that cannot take modes."""
        (transition,) = self.survivors
        return transition

    @cached_property
    def daughters(self) -> tuple[Transition, ...]:
        return tuple(transition for transition in self.transitions if transition.is_daughter)

    @cached_property
    def daughter_shares(self) -> Floats:
        """(daughters,), summing to 1 if there are any, and no modes."""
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
        carried = each.weights * weights
        if self.modes.width:
            carried *= self._switching(self.transitions, states)
        return Branching(carried, each.offspring_law)

    def means_in(self, modes: Ints, states: Floats) -> Floats:
        """Where each of these states goes with no noise, if it moves by the mode that is given for it."""
        moved = states.copy()
        for mode in np.unique(modes).tolist():
            moved[modes == mode] = self.survivors[mode].mean(states[modes == mode])
        return moved

    def choose(self, transitions: Sequence[Transition], states: Floats, rng: np.random.Generator) -> Ints:
        """For each state, draw the index of one of these transitions: the survivors', or the daughters'."""
        shares = np.array([transition.share for transition in transitions])
        return draw_indices(shares[:, None] * self._switching(transitions, states), rng)

    def _switching(self, transitions: Sequence[Transition], states: Floats) -> Floats:
        """(transitions, n), for the mode of each state."""
        return (
            np.array([transition.switching for transition in transitions])
            @ self.modes.probabilities(states).T
        )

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
    """For each mode, a survivor's transition, and a daughter's for each spawn component that can give it."""
    modes = model.motion._modes
    bounds = model.motion._bounds
    motions = []
    for key, motion in model.motion._motions.items():
        with inside(key):
            motions.append(replace(motion._transition(interval), bounds=bounds, key=key))
    switching = model.motion._switching(interval.steps)
    survivors = [entering(motion, modes, mode, switching[:, mode]) for mode, motion in enumerate(motions)]
    return (*survivors, *_daughter_transitions(model, interval, motions))


def _daughter_transitions(
    model: ModelTables, interval: Interval, motions: list[Transition]
) -> Iterator[Transition]:
    if model.spawn is None:
        return
    columns = model.state_columns
    modes = model.motion._modes
    total_weight = np.sum([component.weight for component in model.spawn.components])
    for index, component in enumerate(model.spawn.components):
        key = f"spawn.components.{index}"
        switching = np.eye(modes.count)  # from the parent's mode to the daughter's
        if component.modes is not None:
            with inside(key):
                switching = np.tile(modes.law(component.modes), (modes.count, 1))
        for mode in np.flatnonzero(switching.any(axis=0)).tolist():
            motion = motions[mode]
            with inside(key):
                daughter = component._transition(columns, motion, interval)
            if isinstance(model.spawn, Division):
                with inside("spawn"):
                    daughter = model.spawn._halves(columns, model._position, motion, daughter)
            share = float(component.weight / total_weight)
            daughter = replace(daughter, bounds=motion.bounds, is_daughter=True, share=share, key=key)
            yield entering(daughter, modes, mode, switching[:, mode])


def standing_still(dynamics: Dynamics) -> Dynamics:
    """The same process over no time at all, as between two sensors' scans at one time."""
    size = dynamics.noises.shape[1]
    identity = Transition.linear(np.eye(size), np.zeros((size, size)))
    staying = np.eye(dynamics.modes.count)
    transitions = tuple(
        replace(
            identity,
            bounds=own.bounds,
            is_daughter=own.is_daughter,
            share=own.share,
            mode=own.mode,
            switching=staying[own.mode],
            key=own.key,
        )
        for own in dynamics.transitions
    )
    return replace(
        dynamics, interval=Interval(0.0, 0.0), transitions=transitions, births=dynamics.births.over(0)
    )
