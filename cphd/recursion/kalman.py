"""A model's motion and sensor applied to Gaussians, in linear, extended or unscented form."""

from functools import cache

import numpy as np

from cphd.models.measurement import MeasurementModel
from cphd.models.move import Move
from cphd.models.profiles import StateFunction
from cphd.numerics.arrays import Floats
from cphd.numerics.cubature import normal_points
from cphd.numerics.gaussians import (
    TransformedMoments,
    deviations_of,
    extended,
    spread_points,
    through_matrix,
    unscented,
)
from cphd.recursion.passage import Passage

_USES_MATRIX = ("auto", "linear")  # where a part has one; otherwise these forms use sigma points


def moved(move: Move, means: Floats, covariances: Floats, form: str = "auto") -> TransformedMoments:
    """The prediction of each Gaussian."""
    if move.affine is not None and form in _USES_MATRIX:
        return through_matrix(*move.affine, move.covariance, means, covariances)
    if form == "extended":
        return extended(move.mean, means, covariances, move.covariance)
    return unscented(move.mean, means, covariances, move.covariance, rule=move.sigma_points)


def measured(
    sensing: MeasurementModel, time: float, means: Floats, covariances: Floats, form: str = "auto"
) -> TransformedMoments:
    """The detection that each Gaussian expects."""
    if sensing.matrix is not None and form in _USES_MATRIX:
        no_offset = sensing.periods  # all 0, as a linear sensor has no angles
        return through_matrix(sensing.matrix, no_offset, sensing.covariance, means, covariances)
    given = (
        lambda states: sensing.measure(states, time),
        means,
        covariances,
        sensing.covariance,
        sensing.periods,
    )
    return extended(*given) if form == "extended" else unscented(*given, sensing.sigma_points)


def measured_about(
    sensing: MeasurementModel,
    time: float,
    means: Floats,
    covariances: Floats,
    centres: Floats,
    spreads: Floats,
) -> TransformedMoments:
    """`measured`, by the straight line z = A x + b that best fits the sensor over N(centres, spreads)."""
    expected, innovations, crosses = measured(sensing, time, centres, spreads)
    scales = np.maximum(deviations_of(spreads), 1e-150)[:, None]  # so that units do not decide the rank
    slopes = crosses / scales @ np.linalg.pinv(spreads / (scales * scales.mT), 1e-12, hermitian=True) / scales
    return TransformedMoments(
        expected + np.einsum("nmd,nd->nm", slopes, means - centres),
        innovations + slopes @ (covariances - spreads) @ slopes.mT,
        slopes @ covariances,
    )


@cache
def _unit_probes(width: int) -> Floats:
    return normal_points(max(16, 2 * width), width)


def probes(means: Floats, covariances: Floats) -> Floats:
    """At least 32 equally weighted points (n, points, d) with each Gaussian's mean and covariance."""
    return means[:, None] + spread_points(_unit_probes(means.shape[1]), covariances)


def averaged(function: StateFunction, time: float, means: Floats, covariances: Floats) -> float | Floats:
    """A probability's mean over each Gaussian."""
    if function.constant is not None:
        return function.constant
    points = probes(means, covariances)
    return function(points.reshape(-1, means.shape[1]), time).reshape(points.shape[:2]).mean(axis=1)


def branched(passage: Passage, weights: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """`Passage.branch`, with probabilities and rates averaged over each Gaussian."""
    if not passage.depends_on_state:
        return passage.branch(weights, means)
    points = probes(means, covariances)
    each = points.shape[1]
    carried, law = passage.branch(np.repeat(weights / each, each), points.reshape(-1, means.shape[1]))
    return carried.reshape(len(carried), len(weights), each).sum(axis=2), law
