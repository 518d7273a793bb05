"""The arrays that pass between the stages of a scan."""

from typing import NamedTuple

from cphd.numerics.arrays import Bools, Floats, Matrices, Matrix
from cphd.numerics.gating import Pairs
from cphd.numerics.gaussians import TransformedMoments
from cphd.recursion.protocol import Observation


class Prediction(NamedTuple):
    """Every parent under the first transition, then under the next, and so on; then the births."""

    weights: Floats
    means: Matrix
    covariances: Matrices
    parents: int  # their number
    is_daughter: Bools  # (transitions,)


class MixtureUpdate(NamedTuple):
    """A gated scan, which waits for the cardinality's factors."""

    predicted: Prediction
    observation: Observation
    expected: TransformedMoments  # each component's detection
    pairs: Pairs
    missed: Floats  # (n,), each component's weight times its chance of a miss
    periods: Floats  # (m,)
    sensor_volume: float


class Reduction(NamedTuple):
    """The thresholds of pruning, merging and capping."""

    prune: float
    merge: float
    max_components: int  # 0 to follow the scene
