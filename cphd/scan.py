"""What the filter knows after one scan."""

from dataclasses import dataclass

from cphd.cardinality import Cardinality
from cphd.numerics.arrays import Floats, Ints
from cphd.recursion.driver import Record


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


def scan_of(time: float, points: Floats, record: Record) -> Scan:
    (ids, parents, states, weights), counts, (log_likelihood, effective_size, _), _, _ = record
    predicted, updated = Cardinality(counts[0], counts[1]), Cardinality(counts[2], counts[3])
    return Scan(
        time, ids, parents, states, weights, predicted, updated, log_likelihood, len(points), effective_size
    )
