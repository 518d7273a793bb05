"""What the world's own model reaches when it is told which detection is whose."""

import numpy as np

from comparisons.metrics.distances import set_distances
from cphd import InputError, Model
from cphd.models.world import World
from cphd.tracks.told import Told, gaussian_floor
from smc_cphd.filter import gaussians_suffice
from smc_cphd.tracks.told import particle_floor

PARTICLE_RUNS = 10  # only the first so many get a floor that needs particles, which costs more than a filter


def floor_arrays(model: Model, told: Told, run: int, seed: int, cutoff: float) -> dict[str, np.ndarray]:
    """Position OSPA (2, K), filtered and smoothed; or nothing."""
    world = World(model)
    if world.report_rate:
        return {}
    try:
        if gaussians_suffice(world):
            floor = gaussian_floor(world, told)
        elif run < PARTICLE_RUNS:
            floor = particle_floor(model, told, np.random.default_rng(seed))
        else:
            return {}
    except InputError:  # a scripted truth may do what its model rules out
        return {}
    lasts = np.flatnonzero(np.diff(told.scans.times, append=np.inf) > 0)
    truth, *both = ([scans[look][:, world.position] for look in lasts] for scans in (told.states, *floor))
    return {"floor": np.array([set_distances(ours, truth, cutoff)["ospa_position"] for ours in both])}
