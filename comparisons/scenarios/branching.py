"""Random truth: a draw from the model's own branching process."""

import numpy as np

from comparisons.scenarios.truth import Truth, scan_times, start_time
from cphd import InputError
from cphd.limits import MAX_DETECTIONS, MAX_TARGETS
from cphd.models.noise import noise_factor
from cphd.models.world import BirthComponents, World
from cphd.numerics.arrays import Floats, Ints


def random_truth(world: World, rng: np.random.Generator) -> Truth:
    """Targets survive, move, spawn and are born exactly as the filters assume."""
    truth = Truth(scan_times(world.model), [], [], [])
    earlier = start_time(world.model)
    initial = world.initial
    states = np.concatenate([_draw(initial.gaussian, rng), _uniform(world, initial.uniform, earlier, rng)])
    ids, parents = np.arange(1, len(states) + 1), np.zeros(len(states), dtype=np.int64)
    transition, issued, rows = world.one_step, len(ids), 0
    for time in truth.times.tolist():
        survives, broods = world.fertility.fates(states, earlier, 1.0).sample(rng)
        count = int(survives.sum() + broods.sum())
        rows += count
        if count > MAX_TARGETS or rows > MAX_DETECTIONS:
            raise InputError(
                f"The simulated scene grows to {count:,} targets by time {time:g}, which is too large; "
                "lower the spawn or birth rates, or time.end."
            )
        survivors = transition.moves[0].sample(states[survives], rng)
        mothers, daughters = (_halves if world.division else _daughters)(states, broods, world, rng)
        born = [_draw(transition.births.gaussian, rng), _uniform(world, transition.births.uniform, time, rng)]
        states = np.concatenate([survivors, daughters, *born])
        new = len(states) - len(survivors)
        parents = np.concatenate([parents[survives], ids[mothers], np.zeros(new - len(mothers), np.int64)])
        ids = np.concatenate([ids[survives], np.arange(issued + 1, issued + new + 1)])
        issued, earlier = issued + new, time
        truth.states.append(states)
        truth.ids.append(ids)
        truth.parents.append(parents)
    return truth


def _daughters(states: Floats, broods: Ints, world: World, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Each daughter's parent row and state. Each picks its spawn component on its own."""
    mothers, transition = np.repeat(np.arange(len(states)), broods), world.one_step
    daughters = states[mothers]
    if len(mothers):
        components = rng.choice(len(transition.shares), len(mothers), p=transition.shares)
        for component, move in enumerate(transition.moves[1:]):
            chosen = components == component
            daughters[chosen] = move.sample(daughters[chosen], rng)
    return mothers, daughters


def _halves(states: Floats, broods: Ints, world: World, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """As `_daughters`, for divisions: each pair shares a component and a midpoint."""
    mothers, shares = np.flatnonzero(broods), world.one_step.shares
    pairs, components = (
        np.empty((len(mothers), 2, states.shape[1])),
        rng.choice(len(shares), len(mothers), p=shares),
    )
    for component, move in enumerate(world.one_step.moves[1:]):
        assert move.mirrored is not None and world.division is not None
        chosen = states[mothers[components == component]]
        factors = map(noise_factor, move.mirrored)
        shared, apart = (rng.standard_normal((len(chosen), factor.shape[1])) @ factor.T for factor in factors)
        way = rng.standard_normal((len(chosen), len(world.position)))
        apart[:, world.position] += world.division.separation / 2 * way / np.linalg.norm(way, axis=1)[:, None]
        pairs[components == component] = (move.mean(chosen) + shared)[:, None] + np.stack(
            [apart, -apart], axis=1
        )
    return np.repeat(mothers, 2), pairs.reshape(-1, states.shape[1])


def _draw(arrivals: BirthComponents, rng: np.random.Generator) -> Floats:
    drawn = [arrivals.means[:0]]
    for weight, mean, covariance, single in zip(*arrivals, strict=True):
        if count := int(rng.random() < weight) if single else rng.poisson(weight):
            factor = noise_factor(covariance)
            drawn.append(mean + rng.standard_normal((count, factor.shape[1])) @ factor.T)
    return np.concatenate(drawn)


def _uniform(world: World, arrivals: BirthComponents, time: float, rng: np.random.Generator) -> Floats:
    unseen, region = _draw(arrivals, rng), world.clutter.region
    if region is None or not len(unseen):
        return np.empty((0, len(world.columns)))
    return world.states_at(region.at(rng.random((len(unseen), world.clutter.width))), unseen, time)
