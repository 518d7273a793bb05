"""Random truth: a draw from the model's own branching process."""

from collections.abc import Sequence

import numpy as np

from comparisons.scenarios.truth import Truth, scan_times, start_time
from cphd import InputError
from cphd.limits import MAX_DETECTIONS, MAX_TARGETS
from cphd.models.birth_intensity import BirthComponents, Births
from cphd.models.compiled import CompiledModel
from cphd.models.dynamics import Dynamics
from cphd.models.modes import Modes
from cphd.models.noise import noise_factor
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats


def random_truth(compiled: CompiledModel, rng: np.random.Generator) -> Truth:
    """Targets survive, move, spawn and are born exactly as the filters assume."""
    truth = Truth(scan_times(compiled.model), [], [], [])
    previous_time = start_time(compiled.model)
    states = _born(compiled, compiled.initial, previous_time, rng)
    ids = np.arange(1, len(states) + 1)
    parents = np.zeros(len(states), dtype=np.int64)
    issued = len(ids)
    rows = 0
    for time in truth.times.tolist():
        dynamics = compiled.step_from(previous_time)
        survives, daughter_counts = dynamics.offspring.laws(states, previous_time, steps=1.0).sample(rng)
        count = int(survives.sum() + daughter_counts.sum())
        rows += count
        if count > MAX_TARGETS or rows > MAX_DETECTIONS:
            raise InputError(
                f"The simulated scene grows to {count:,} targets by time {time:g}, which is too large; "
                "lower the spawn or birth rates, or time.end."
            )
        survivors = draw_survivors(dynamics, states[survives], rng)
        mothers = np.repeat(np.arange(len(states)), daughter_counts)  # of each daughter
        if compiled.division:
            daughters = _divided(compiled, dynamics, states[daughter_counts > 0], rng)
        else:
            daughters = drawn_through(dynamics, dynamics.daughters, states[mothers], rng)
        born = _born(compiled, dynamics.births, time, rng)

        new_ids = issued + 1 + np.arange(len(daughters) + len(born))
        issued += len(new_ids)
        states = np.concatenate([survivors, daughters, born])
        parents = np.concatenate([parents[survives], ids[mothers], np.zeros(len(born), np.int64)])
        ids = np.concatenate([ids[survives], new_ids])
        previous_time = time
        truth.states.append(states)
        truth.ids.append(ids)
        truth.parents.append(parents)
    return truth


def draw_survivors(dynamics: Dynamics, states: Floats, rng: np.random.Generator) -> Floats:
    """The next state of each of these. If there are modes, each target switches and then moves."""
    if not dynamics.modes.width:
        return dynamics.survivor.sample(states, rng)
    return drawn_through(dynamics, dynamics.survivors, states, rng)


def drawn_through(
    dynamics: Dynamics, transitions: Sequence[Transition], states: Floats, rng: np.random.Generator
) -> Floats:
    """A draw from each of these states, each of which picks one of the transitions on its own."""
    drawn = states.copy()
    if len(states):
        choices = dynamics.choose(transitions, states, rng)
        for index, transition in enumerate(transitions):
            drawn[choices == index] = transition.sample(states[choices == index], rng)
    return drawn


def _divided(
    compiled: CompiledModel, dynamics: Dynamics, mothers: Floats, rng: np.random.Generator
) -> Floats:
    """Two daughters of each of these states, side by side. A pair shares a component and a midpoint."""
    assert compiled.division is not None
    pairs = np.empty((len(mothers), 2, mothers.shape[1]))
    components = dynamics.choose(dynamics.daughters, mothers, rng)
    for component, transition in enumerate(dynamics.daughters):
        assert transition.division_noise is not None
        chosen = components == component
        count = int(chosen.sum())
        shared = _noise(transition.division_noise.shared, count, rng)
        apart = _noise(transition.division_noise.opposite, count, rng)
        directions = rng.standard_normal((count, len(compiled.position)))
        lengths = np.linalg.norm(directions, axis=1)[:, None]
        apart[:, compiled.position] += compiled.division.separation / 2 * directions / lengths
        midpoints = transition.mean(mothers[chosen]) + shared
        pairs[chosen] = midpoints[:, None] + np.stack([apart, -apart], axis=1)
    return compiled.bounds.clip(pairs.reshape(-1, mothers.shape[1]))


def _born(compiled: CompiledModel, births: Births, time: float, rng: np.random.Generator) -> Floats:
    """The Gaussian births, and then the uniform ones, which fill the primary sensor's clutter region."""
    gaussian = _draw(births.gaussian, compiled.modes, rng)
    unseen = _draw(births.uniform, compiled.modes, rng)
    sensor = compiled.primary_sensor
    if sensor.clutter.region is None or not len(unseen):
        return compiled.bounds.clip(gaussian)
    points = sensor.clutter.region.at(rng.random((len(unseen), sensor.clutter.width)))
    return compiled.bounds.clip(np.concatenate([gaussian, sensor.states_at(points, unseen, time)]))


def _draw(components: BirthComponents, modes: Modes, rng: np.random.Generator) -> Floats:
    drawn = [components.means[:0]]
    for index, weight in enumerate(components.weights):
        count = int(rng.random() < weight) if components.single[index] else rng.poisson(weight)
        if count:
            drawn.append(components.means[index] + _noise(components.covariances[index], count, rng))
            modes.draw(drawn[-1], modes.probabilities(components.means)[index], rng)
    return np.concatenate(drawn)


def _noise(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    factor = noise_factor(covariance)
    return rng.standard_normal((count, factor.shape[1])) @ factor.T
