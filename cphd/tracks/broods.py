"""Daughters that come in broods: under zero-inflated Poisson spawning, one alone is less likely than two.

Starts are first weighed one by one, as if each came from a Poisson process. With a brood's probability p,
mean size r and chance of detection d, n sisters together are e^(-r d) p^(1 - n) times as likely as that,
over the chance that none is seen. Each takes an equal share of this factor.
"""

import numpy as np

from cphd.numerics.arrays import Ints
from cphd.tracks.chains import Events, best_successors
from cphd.tracks.evidence import Starts
from cphd.tracks.footage import Footage

_HOPED, _ROUNDS = 2.5, 3  # sisters that the first round assumes, since a brood cannot grow one at a time


def successors_with_broods(events: Events, divided: Ints, footage: Footage, begun: Starts) -> Ints:
    """`best_successors`, with each daughter's odds set by the number of her sisters."""
    world, spawned = footage.world, np.flatnonzero(begun.parents >= 0)
    if not (len(spawned) and world.fertility.clustered) or world.several or world.report_rate:
        return best_successors(events, divided)
    scans, states = footage.scan_of[spawned], begun.means[spawned]
    fates = world.fertility.fates(states, footage.times[-1], 1.0)
    chance, none_seen = fates.spawning.clip(1e-300), np.exp(-fates.rate * (world.detection.constant or 1.0))
    keys, share = begun.parents[spawned] * (len(footage.times) + 1) + scans, begun.shares[spawned, -2]
    sisters, starts = np.full(len(spawned), _HOPED), events.starts.copy()
    for _ in range(_ROUNDS):
        factor = (chance * none_seen / (1 - chance + chance * none_seen)) ** (1 / sisters) / chance
        starts[spawned] = events.starts[spawned] + np.log(1 - share + share * factor + 1e-300)
        successors = best_successors(events._replace(starts=starts), divided)
        entered = np.zeros(len(successors) + 1, bool)
        entered[successors] = True
        chosen = np.sort(keys[~entered[spawned]])
        counted = np.maximum(np.searchsorted(chosen, keys, "right") - np.searchsorted(chosen, keys), 1)
        if (counted <= sisters).all() and (entered[spawned] | (counted == sisters)).all():
            break
        sisters = counted
    return successors
