"""The arrays that pass between the stages of a scan."""

from typing import NamedTuple

from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.gating import Pairs
from cphd.numerics.gaussians import TransformedMoments
from cphd.recursion.protocol import Observation


class Prediction(NamedTuple):
    """The components of the predicted intensity, and where they came from."""

    weights: Floats
    means: Matrix
    covariances: Matrices
    ancestors: Ints  # (n,), the component of the last posterior that each came from, or -1 for a birth
    spawned: Bools  # (n,)
    is_piece: Bools  # (n,), whether each is to be kept narrow, as the model is not linear across it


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
    merge_pieces: float  # in place of `merge`, for the pieces of split components
