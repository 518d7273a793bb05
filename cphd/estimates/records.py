"""What the filter knows after one scan."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cphd.cardinality import Cardinality
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Mixture


@dataclass(slots=True)
class Scan:
    """What the filter knows at one time: its n estimates, and the distribution of the number of targets.

    `Filter.step` returns one, and `Result.history` has one for each time.

    Attributes
    ----------
    time : float
        The scan's time. A date is given in seconds since 1970.
    ids : ndarray of int, shape (n,)
        The estimates' ids, which count from 1 and last from scan to scan.
    parents : ndarray of int, shape (n,)
        The id that spawned each, or 0.
    states : ndarray, shape (n, d)
        In the order and units of the model's `state_columns`.
    weights : ndarray, shape (n,)
        The intensity's mass behind each estimate, in expected targets.
    predicted : Cardinality
        The distribution of the number of targets before this time's detections.
    updated : Cardinality
        The same after them.
    log_likelihood : float
        The natural logarithm of the density of this time's detections, given all earlier ones.
    detections : int
        The number of those detections.
    effective_sample_size : float or None
        That of the particles, or None for the mixture.
    covariances : ndarray, shape (n, d, d)
        The covariance of each state's error.
    mode_probabilities : ndarray, shape (n, modes)
        The probability of each mode of a `SwitchingMotion`, in their order. Other motions give no columns.
    """

    time: float
    ids: Ints
    parents: Ints
    states: Floats
    weights: Floats
    predicted: Cardinality
    updated: Cardinality
    log_likelihood: float
    detections: int
    effective_sample_size: float | None
    covariances: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    mode_probabilities: Floats = field(default_factory=lambda: np.empty((0, 0)))


class FilterRecord(NamedTuple):
    """All that is kept of one scan, for the stages that follow the filter."""

    scan: Scan
    # For each detection: the probability that a target gave it, and that target's state.
    detection_posteriors: Mixture
    log_newborn: Floats  # (detections,), the mass of uniform birth at each; empty if the model has none
    at_cap: float  # the probability that reached or passed max_targets
    clutter_factor: float = 1.0  # the posterior mean of this scan's rate of clutter, over the usual one
