"""What a run keeps of each scan so that tracks can be made afterwards."""

from typing import NamedTuple

from cphd.numerics.arrays import Floats


class Sightings(NamedTuple):
    """Per detection: the filter's belief that a target gave it, and that target's state."""

    weights: Floats  # (detections,)
    means: Floats  # (detections, d)
    covariances: Floats  # (detections, d, d)
    log_newborn: Floats  # (detections,), the mass of uniform birth that explains it; empty if there is none
