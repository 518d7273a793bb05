"""A study's floor: the OSPA of the known-association bound, under the model that drew the truth."""

import numpy as np

from comparisons.bounds.associations import KnownAssociations
from comparisons.bounds.gaussian import gaussian_bound
from comparisons.bounds.particles import particle_bound
from comparisons.metrics.distances import set_distances
from cphd import InputError, Model
from cphd.models.compiled import compile_model
from cphd.numerics.arrays import Floats
from smc_cphd.shapes import gaussians_suffice

PARTICLE_RUNS = 10  # only the first so many get a floor that needs particles, which costs more than a filter


def floor_arrays(
    model: Model, known: KnownAssociations, run: int, seed: int, cutoff: float
) -> dict[str, np.ndarray]:
    """Position OSPA (2, K), filtered and smoothed; or nothing."""
    compiled = compile_model(model)
    if compiled.report_rate or compiled.modes.width:
        return {}
    try:
        if gaussians_suffice(compiled):
            floor = gaussian_bound(compiled, known)
        elif run < PARTICLE_RUNS:
            floor = particle_bound(model, known, cutoff, np.random.default_rng(seed))
        else:
            return {}
    except InputError:  # a scripted truth may do what its model rules out
        return {}
    last_scans = [span.stop - 1 for span in known.scans.scans_by_time()]

    def positions(states: list[Floats]) -> list[Floats]:
        return [states[scan][:, compiled.position] for scan in last_scans]

    truth = positions(known.states)
    scores = [set_distances(positions(states), truth, cutoff) for states in (floor.filtered, floor.smoothed)]
    return {"floor": np.array([each["ospa_position"] for each in scores])}
