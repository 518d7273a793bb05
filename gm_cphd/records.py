"""The arrays that pass between the stages of a scan."""

from typing import NamedTuple

from cphd.numerics.arrays import Floats, Matrices, Matrix
from cphd.numerics.gating import Pairs
from cphd.numerics.gaussians import TransformedMoments
from cphd.recursion.protocol import Observation


class Prediction(NamedTuple):
    """Every parent under the survivor's move, then under each spawn component; then the births."""

    weights: Floats
    means: Matrix
    covariances: Matrices
    parents: int
    moves: int


class MixtureUpdate(NamedTuple):
    predicted: Prediction
    scan: Observation
    image: TransformedMoments
    pairs: Pairs
    missed: Floats  # (n,), each component's weight times its chance of a miss
    periods: Floats  # (m,)
    sensor_volume: float


class Reduction(NamedTuple):
    prune: float
    merge: float
    max_components: int  # 0 to follow the scene
