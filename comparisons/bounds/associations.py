"""A simulation's true associations, and where each of its targets came from."""

from typing import NamedTuple

import numpy as np

from cphd import InputError
from cphd.files.scans import DetectionSeries
from cphd.models.birth_intensity import BirthComponents
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Gaussian, Gaussians
from cphd.recursion.kalman import predict_states

_PLAUSIBLE = 40.0  # a squared distance from a Gaussian birth, past which a uniform one is the source


class KnownAssociations(NamedTuple):
    """The truth at each sensor's scan. Its states serve only to tell which birth gave each target."""

    scans: DetectionSeries
    ids: list[Ints]
    parents: list[Ints]
    states: list[Floats]
    detections: list[Ints]  # each target's row among the scan's points, or -1


class BoundStates(NamedTuple):
    """The targets' states (n, d) at each scan. A uniform birth has none until it is detected."""

    filtered: list[Floats]
    smoothed: list[Floats]


class BirthSource(NamedTuple):
    """One Gaussian of the model's initial targets or births."""

    is_initial: bool
    prior: Gaussian
    log_density: float  # of the target's true state, up to a constant
    squared_distance: float


def source_of(
    compiled: CompiledModel, scan_model: ScanModel, state: Floats, is_first_scan: bool
) -> BirthSource | None:
    """Where a target with no parent most likely came from; None for uniform birth."""
    births = compiled.one_step.births.gaussian
    sources = _sources(state, births, births, is_initial=False)
    if is_first_scan:
        initial = compiled.initial.gaussian
        sources += _sources(
            state, initial, predict_states(scan_model.dynamics.survivor, initial), is_initial=True
        )
    best = max(sources, key=lambda source: source.log_density, default=None)
    if compiled.has_uniform_birth:
        return best if best and best.squared_distance <= _PLAUSIBLE else None
    if best is None:
        raise InputError("the model has no way to start one of the targets")
    return best


def _sources(
    state: Floats, components: BirthComponents, at_scan: Gaussians, is_initial: bool
) -> list[BirthSource]:
    sources = []
    for index, weight in enumerate(components.weights):
        offset = state - at_scan.means[index]
        covariance = at_scan.covariances[index] + 1e-12 * np.eye(len(state))
        distance = offset @ np.linalg.solve(covariance, offset)
        log_density = np.log(weight) - (distance + np.linalg.slogdet(covariance).logabsdet) / 2
        prior = Gaussian(components.means[index], components.covariances[index])
        sources.append(BirthSource(is_initial, prior, log_density, distance))
    return sources
