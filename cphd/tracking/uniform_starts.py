"""The start of a track that no Gaussian birth or parent explains: a uniform birth, or one that is ruled out.

It takes the mass and the state that the filter gave the node. With modes that is not enough. The filter pools
a node's covariance over the modes; and once it has seen one target, it all but forgets the others that may be
hiding. So the undetected intensity is then followed again, as in a PHD filter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Mixture
from cphd.recursion.undetected import UndetectedTargets
from cphd.tracking.nodes import Nodes

_LEFT_OF_INITIAL = 1e-9  # the share of the initial targets that a later part of a run takes to be undetected


class UniformStarts(NamedTuple):
    log_masses: Floats  # (nodes,), the intensity of first detections of uniform births
    states: Mixture  # in the rows of `Modes.rows_by_mode`; the weights of a node sum to 1


def as_filtered(compiled: CompiledModel, nodes: Nodes) -> UniformStarts:
    ones = np.ones(len(nodes.scans))
    return UniformStarts(
        nodes.log_newborn.copy(), compiled.modes.rows_by_mode(nodes.beliefs().with_weights(ones))
    )


def by_mode(
    compiled: CompiledModel, nodes: Nodes, scan_models: Sequence[ScanModel], is_carried_over: bool
) -> UniformStarts:
    """`scan_models` have the nodes as their detections."""
    log_masses, states = as_filtered(compiled, nodes)
    targets = UndetectedTargets(compiled)
    undetected = targets.initial()
    if is_carried_over:
        undetected = undetected._replace(masses=_LEFT_OF_INITIAL * undetected.masses)
    for scan in range(int(is_carried_over), len(scan_models)):
        undetected, _ = targets.predict(undetected, scan_models[scan], 0.0, np.ones(1))
        undetected, newborn = targets.explain(undetected, scan_models[scan])
        if len(newborn.log_masses):
            own = np.arange(*np.searchsorted(nodes.scans, [scan, scan + 1]))
            log_masses[own] = np.maximum(log_masses[own], newborn.log_masses)
            places = compiled.modes.mode_rows(own)
            states.weights[places] = newborn.shares.ravel()
            states.means[places] = newborn.means
            states.covariances[places] = newborn.covariances
    return UniformStarts(log_masses, states)
