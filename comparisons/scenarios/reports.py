"""Targets that report at their own times, between the steps of a truth."""

from itertools import pairwise

import numpy as np

from comparisons.scenarios.truth import Truth
from cphd import InputError
from cphd.limits import MAX_SCANS
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints


def reported(world: World, truth: Truth, rng: np.random.Generator) -> tuple[Truth, list[Floats], list[Ints]]:
    """The truth of each time stamp, which is its reporter alone; its point; and the reporter's row there.

    A state between two steps follows the motion, and takes its share of that step's noise.
    """
    rate, none = world.report_rate or 0.0, np.empty(0, np.int64)
    if rate * sum(map(len, truth.ids)) + world.clutter.rate * len(truth.times) > MAX_SCANS:
        raise InputError(
            f"{world.key}.report_rate: this gives over {MAX_SCANS:,} time stamps; lower it, or time.end."
        )
    nobody = np.empty((0, len(world.columns))), none, none
    stamps = {
        time: (*nobody, np.empty((0, world.width))) for time in truth.times[[0, -1]].tolist()
    }  # the ends
    for k, (earlier, later) in enumerate(pairwise(truth.times.tolist())):
        ids, before, after = np.intersect1d(truth.ids[k], truth.ids[k + 1], return_indices=True)
        starts = truth.states[k][before]
        noises = truth.states[k + 1][after] - world.transition(earlier, later).moves[0].mean(starts)
        for row in np.repeat(np.arange(len(ids)), rng.poisson(rate, len(ids))):
            time = earlier + (share := rng.random()) * (later - earlier)
            state = world.transition(earlier, time).moves[0].mean(starts[[row]]) + share * noises[row]
            stamps[time] = (
                state,
                ids[[row]],
                truth.parents[k][before[[row]]],
                world.sensing.sample(state, time, rng),
            )
        for point in world.clutter.sample(int(rng.poisson(world.clutter.rate)), rng):
            stamps[rng.uniform(earlier, later)] = *nobody, point[None]
    times = sorted(stamps)
    states, own, parents, points = map(list, zip(*map(stamps.__getitem__, times), strict=True))
    return Truth(np.array(times), states, own, parents), points, [0 * ids for ids in own]
