"""A model's motion and sensor applied to Gaussians, in linear, extended or unscented form."""

from cphd.models.move import Move
from cphd.models.sensing import Sensing
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Image, extended, through_matrix, unscented

# "auto" and "linear" use a part's matrix where it has one, and otherwise sigma points.
_NONLINEAR = {"auto": unscented, "linear": unscented, "extended": extended, "unscented": unscented}
_USES_MATRIX = ("auto", "linear")


def moved(move: Move, means: Floats, covariances: Floats, form: str = "auto") -> Image:
    """The prediction of each Gaussian."""
    if move.affine is not None and form in _USES_MATRIX:
        return through_matrix(move.mean(means), move.affine[0], covariances, move.covariance)
    return _NONLINEAR[form](move.mean, means, covariances, move.covariance)


def measured(sensing: Sensing, time: float, means: Floats, covariances: Floats, form: str = "auto") -> Image:
    """The detection that each Gaussian expects."""
    if sensing.matrix is not None and form in _USES_MATRIX:
        return through_matrix(sensing.measure(means, time), sensing.matrix, covariances, sensing.covariance)
    return _NONLINEAR[form](
        lambda states: sensing.measure(states, time), means, covariances, sensing.covariance, sensing.periods
    )
