"""Scripted truth: targets that start, spawn, manoeuvre and end when the scenario file says."""

from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import PlainValidator, TypeAdapter, model_validator

from comparisons.scenarios.branching import draw_survivors, drawn_through
from comparisons.scenarios.truth import Truth, gather, scan_times, start_time
from cphd import Model
from cphd.models.clock import Instant
from cphd.models.compiled import compile_model
from cphd.models.dynamics import Dynamics
from cphd.models.part import (
    InvalidKeyError,
    Number,
    Part,
    Vector,
    inside,
    one_of,
    require_names,
    require_size,
)
from cphd.numerics.arrays import Floats


def _list_or_table(value: Any) -> Any:
    return TypeAdapter(dict[str, Number] if isinstance(value, dict) else Vector).validate_python(value)


# A list in column order, or a table by column name in which the others are 0.
StateValues = Annotated[Vector | dict[str, float], PlainValidator(_list_or_table)]


class Manoeuvre(Part):
    """At `time`, `kick` is added to the state, and the target is put in `mode`."""

    time: Instant
    kick: StateValues | None = None
    mode: str | None = None

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if self.mode is None:
            one_of(self, "kick", "mode")
        return self


class Target(Part):
    """At `start` it has `state`, or else its parent's state, plus `kick`. Its last scan is at `end`."""

    start: Instant | None = None
    end: Instant | None = None
    state: StateValues | None = None
    parent: int | None = None  # targets are numbered from 1 in the order listed
    spawned: bool = False  # whether it is drawn from its parent as the model's daughters are
    kick: StateValues | None = None
    mode: str | None = None  # by default its parent's, or else the most usual
    manoeuvres: tuple[Manoeuvre, ...] = ()

    @model_validator(mode="after")
    def _has_origin(self) -> Self:
        if self.parent is None or self.state is not None:
            one_of(self, "state", "parent")
        elif self.start is None:
            raise InvalidKeyError(("start", "a daughter needs the time at which it is spawned"))
        if self.spawned and self.parent is None:
            raise InvalidKeyError(("spawned", "needs a parent"))
        return self


class _Life(NamedTuple):
    """A target in steps from the start time, which is step 0."""

    first: int
    last: float
    parent: int  # its number from 1, or 0 for none
    kicks: list[tuple[int, Floats]]  # each with its step; the first is its state, less its parent's
    switches: dict[int, int]  # by step, the mode in which it is put


def scripted_truth(targets: tuple[Target, ...], model: Model, rng: np.random.Generator | None) -> Truth:
    """Move the targets by the motion model: with noise and switches only if there is a generator."""
    times = scan_times(model)
    lives = check_script(targets, model)
    compiled = compile_model(model)
    step_starts = [start_time(model), *times.tolist()]
    count = len(lives)
    first = np.array([life.first for life in lives])
    last = np.array([life.last for life in lives])
    parents = np.array([life.parent for life in lives])
    kicks: dict[int, list[tuple[int, Floats]]] = {}  # by step: the target's index, and what is added
    for index, life in enumerate(lives):
        for step, kick in life.kicks:
            kicks.setdefault(step, []).append((index, kick))

    states = np.zeros((count, compiled.width))
    modes = compiled.modes
    size = len(compiled.columns)
    scans = []
    rows = []
    present = []
    for step in range(len(times) + 1):
        # One step past its end, so that a parent can be replaced by its daughters.
        moving = (first < step) & (step <= last + 1)
        earlier = states.copy()
        if moving.any():
            dynamics = compiled.step_from(step_starts[step - 1])
            before = states[moving]
            if rng is None:
                states[moving] = dynamics.means_in(modes.of(before), before)
            else:
                states[moving] = draw_survivors(dynamics, before, rng)
        placed = set()  # a daughter takes her parent's state only before her first kick
        for index, kick in kicks.get(step, ()):
            if step == first[index] and parents[index] and index not in placed:
                states[index] = states[parents[index] - 1]
                if targets[index].spawned:
                    states[index] = _daughter(dynamics, earlier[[parents[index] - 1]], rng)
                placed.add(index)
            states[index, :size] += kick
            if step in lives[index].switches:
                states[index, size:] = modes.indicators[lives[index].switches[step]]
        compiled.bounds.enforce(states)
        alive = np.flatnonzero((first <= step) & (step <= last))
        scans.append(np.full(len(alive), step - 1))
        rows.append(states[alive])
        present.append(alive)
    which = np.concatenate(present)
    return gather(times, np.concatenate(scans), np.concatenate(rows), which + 1, parents[which])


def _daughter(dynamics: Dynamics, parent: Floats, rng: np.random.Generator | None) -> Floats:
    """Of a parent (1, D) a step earlier: a draw or, with no generator, the mean of the likeliest kind."""
    if rng is not None:
        return drawn_through(dynamics, dynamics.daughters, parent, rng)[0]
    mode = dynamics.modes.probabilities(parent).argmax()
    likeliest = max(dynamics.daughters, key=lambda transition: transition.share * transition.switching[mode])
    return likeliest.mean(parent)[0]


def check_script(targets: tuple[Target, ...], model: Model) -> list[_Life]:
    """Fit the targets to the model's clock and state, naming any key that does not fit."""
    lives: list[_Life] = []
    for index, target in enumerate(targets):
        with inside(f"scenario.targets.{index}"):
            lives.append(_life(target, lives, model))
    return lives


def _life(target: Target, earlier: list[_Life], model: Model) -> _Life:
    """One target's script in steps, checked against the targets listed before it."""
    first = 0 if target.start is None else _step("start", target.start, model)
    last = np.inf if target.end is None else _step("end", target.end, model)
    if last < first:
        raise InvalidKeyError(("end", "comes before the target's start"))
    if target.parent is not None:
        if not 1 <= target.parent <= len(earlier):
            raise InvalidKeyError(
                ("parent", "must be the number, from 1, of a target listed before this one")
            )
        parent = earlier[target.parent - 1]
        if not parent.first <= first <= parent.last + 1:
            raise InvalidKeyError(("start", f"its parent, target {target.parent}, is not alive then"))
        if target.spawned and (model.spawn is None or first == parent.first):
            raise InvalidKeyError(("spawned", "needs a model with [spawn], and a parent that starts earlier"))
    kicks = [(first, _vector("state", target.state, model) + _vector("kick", target.kick, model))]
    modes = model.motion._modes
    switches = {} if target.parent else {first: int(modes.usual.argmax())}
    if target.mode is not None:
        switches[first] = modes.index("mode", target.mode)
    for index, manoeuvre in enumerate(target.manoeuvres):
        with inside(f"manoeuvres.{index}"):
            step = _step("time", manoeuvre.time, model)
            if not first <= step <= last:
                raise InvalidKeyError(("time", "the target is not alive then"))
            kicks.append((step, _vector("kick", manoeuvre.kick, model)))
            if manoeuvre.mode is not None:
                switches[step] = modes.index("mode", manoeuvre.mode)
    return _Life(first, last, target.parent or 0, kicks, switches)


def _step(key: str, time: float, model: Model) -> int:
    """The nearest step, so that a script still holds when the step is swept."""
    step = int(model.time.slot(time, start_time(model))[0])
    if step < 0:
        raise InvalidKeyError((key, f"{time:.15g} comes before time.start"))
    return step


def _vector(key: str, values: Vector | dict[str, float] | None, model: Model) -> Floats:
    """A whole state, with 0 for each column that is not given."""
    columns = model.state_columns
    if isinstance(values, tuple):
        require_size(key, values, columns)
        return np.array(values)
    by_name = values or {}
    require_names(key, by_name, columns)
    return np.array([by_name.get(name, 0.0) for name in columns])
