"""What the filter knows after one scan."""

from dataclasses import dataclass

from cphd.cardinality import Cardinality
from cphd.numerics.arrays import Floats, Ints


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
