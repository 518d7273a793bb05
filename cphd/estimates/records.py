"""What the filter knows after one scan."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Mixture


@dataclass(slots=True)
class Scan:
    """The estimates and the number of targets at one time."""

    time: float
    ids: Ints  # (n,), lasting from scan to scan
    parents: Ints  # (n,), the id that spawned each, or 0
    states: Floats  # (n, d), in the order of the model's state columns
    weights: Floats  # (n,), the intensity's mass behind each
    predicted: Cardinality
    updated: Cardinality
    log_likelihood: float
    detections: int
    effective_sample_size: float | None  # of the particles; None for the mixture
    covariances: Floats = field(
        default_factory=lambda: np.empty((0, 0, 0))
    )  # (n, d, d), of the states' errors


class FilterRecord(NamedTuple):
    """All that is kept of one scan, for the stages that follow the filter."""

    scan: Scan
    detection_posteriors: (
        Mixture  # per detection: the probability that a target gave it, and that target's state
    )
    log_newborn: Floats  # (detections,), the mass of uniform birth at each; empty if the model has none
    at_cap: float  # the probability that reached or passed max_targets
