"""Association under zero-inflated Poisson spawning, where one daughter alone is less likely than two.

Starts are first scored one by one, as if each came from a Poisson process. Let a spawn event have probability
p and a mean of r daughters, each detected with probability d. Then n siblings together are

    p^(1 - n) e^(-r d) / (1 - p + p e^(-r d))

times as likely as that. Each sibling takes an equal share of this factor, and the matching is repeated.
"""

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.models.spawn import ZeroInflatedPoissonSpawn
from cphd.numerics.arrays import Floats, Ints
from cphd.tracking.association import AssociationHypotheses, best_successors
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.initiation import NO_PARENT, Starts

_ASSUMED_SIBLINGS = 2.5  # in the first round, since a family cannot grow one member at a time
_ROUNDS = 3


def has_siblings(compiled: CompiledModel) -> bool:
    """Whether daughters come in clusters, all of whose members one scan could detect."""
    is_clustered = isinstance(compiled.model.spawn, ZeroInflatedPoissonSpawn)
    return is_clustered and compiled.one_step.offspring.is_constant and compiled.has_one_full_scan_per_time


def successors_with_siblings(
    graph: DetectionGraph, hypotheses: AssociationHypotheses, starts: Starts
) -> Ints:
    """`best_successors`, with the odds of each daughter's start set by the number of her siblings."""
    no_divisions = np.empty(0, np.int64)
    spawned = np.flatnonzero(starts.parents != NO_PARENT)
    if not len(spawned):
        return best_successors(hypotheses, no_divisions)
    laws = graph.compiled.one_step.offspring.laws(graph.nodes.means[spawned], graph.times[-1], steps=1.0)
    detection_probability = graph.compiled.primary_sensor.detection_probability.constant or 1.0
    probability = laws.spawning.clip(1e-300)
    none_detected = np.exp(-laws.rate * detection_probability)
    for_the_event = probability * none_detected / (1 - probability + probability * none_detected)

    events = starts.parents[spawned] * (graph.scan_count + 1) + graph.nodes.scans[spawned]
    share = starts.shares.spawned[spawned]
    siblings: Floats | Ints = np.full(len(spawned), _ASSUMED_SIBLINGS)
    log_starts = hypotheses.log_starts.copy()
    for _ in range(_ROUNDS):
        factor = for_the_event ** (1 / siblings) / probability
        log_starts[spawned] = hypotheses.log_starts[spawned] + np.log(1 - share + share * factor + 1e-300)
        successors = best_successors(hypotheses._replace(log_starts=log_starts), no_divisions)

        has_predecessor = np.zeros(len(successors) + 1, bool)  # the last entry serves NO_NODE
        has_predecessor[successors] = True
        starts_a_track = ~has_predecessor[spawned]
        chosen = np.sort(events[starts_a_track])
        counted = np.maximum(np.searchsorted(chosen, events, "right") - np.searchsorted(chosen, events), 1)
        if (counted <= siblings).all() and (counted == siblings)[starts_a_track].all():
            break
        siblings = counted
    return successors
