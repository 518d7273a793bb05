"""What a fit maximises."""

from collections.abc import Callable

import numpy as np

from cphd.files.scans import Scans
from cphd.models.model import Model
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.recursion.protocol import Representation
from cphd.recursion.step import Recursion


def log_likelihoods(
    represent: Callable[[World], Representation], scans: Scans, seed: int, model: Model
) -> Floats:
    """Of each scan, without the cost of estimates. The seed gives every trial the same random numbers."""
    world, rng = World(model), np.random.default_rng(seed)
    recursion = Recursion(world, represent(world))
    state, values = recursion.start(scans.times[0], rng), []
    for time, points in zip(scans.times.tolist(), scans.points, strict=True):
        state, seen = recursion.advance(state, time, points, rng)
        values.append(seen.update.log_likelihood)
    return np.array(values)
