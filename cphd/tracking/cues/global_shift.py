"""A sudden shift of the whole scene between two scans, as when a microscope's stage is bumped.

It is found by voting: each target proposes the shifts that would take it to a nearby detection.
"""

import numpy as np
from scipy.spatial import KDTree

from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians
from cphd.recursion.kalman import predict_detections, predict_states
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.cues.displacement import displace, has_displacements
from cphd.tracking.graph import kalman_form

_FEWEST_TARGETS = 6  # to tell a shift from chance
# A fit is the mean of exp(-d^2 / m) over the targets, where d is the Mahalanobis distance to the nearest
# detection. Where the model is right it is about a half.
_POOR_FIT = 0.25
_GOOD_FIT = 0.3
_VOTERS = 60  # targets
_VOTES = 12  # the detections that each proposes
_AGREEMENT = 2.0  # standard deviations within which two proposals agree
_TRIED = 20  # the proposals with most agreement


class GlobalShifts:
    """A `MotionCue` that moves every prediction by its scan's shift."""

    def __init__(self, shifts: Floats) -> None:
        self._shifts = shifts  # (scans, m), mostly 0
        self._is_shifted = [bool(shift.any()) for shift in shifts]

    def correct(self, scan: int, scan_model: ScanModel, transition: Transition, predicted: Gaussians) -> None:
        if self._is_shifted[scan]:
            displace(scan_model, predicted, self._shifts[scan][None])


def shift_into(compiled: CompiledModel, scan_model: ScanModel, before: Beliefs) -> Floats:
    """The shift (m,) from the filter's beliefs at the scan before to this scan's detections; mostly 0."""
    sure = np.flatnonzero(before.weights > 0.5)
    if len(sure) < _FEWEST_TARGETS or not has_displacements(compiled):
        return np.zeros(compiled.detection_width)
    predicted = predict_states(scan_model.dynamics.survivor, before.rows(sure), kalman_form(compiled))
    expected = predict_detections(scan_model, predicted)
    return _best_shift(expected.means, np.median(expected.covariances, axis=0), scan_model.detections)


def _best_shift(expected: Floats, covariance: Floats, points: Floats) -> Floats:
    """The shift that brings most `expected` detections (n, m) onto `points`, if few are there; else 0."""
    size = points.shape[1]
    no_shift = np.zeros(size)
    if len(points) < _FEWEST_TARGETS or not np.linalg.det(covariance) > 0:
        return no_shift
    factor = np.linalg.cholesky(covariance)
    whitening = np.linalg.inv(factor).T
    expected = expected @ whitening
    points = points @ whitening
    tree = KDTree(points)

    def fit(shift: Floats) -> float:
        distances, _ = tree.query(expected + shift)
        return float(np.exp(-(distances**2) / size).mean())

    fit_unshifted = fit(no_shift)
    if fit_unshifted > _POOR_FIT:
        return no_shift

    voters = expected[:: 1 + len(expected) // _VOTERS]
    _, nearby = tree.query(voters, min(_VOTES, len(points)))
    proposals = (points[nearby] - voters[:, None]).reshape(-1, size)
    agreeing = sorted(KDTree(proposals).query_ball_point(proposals, _AGREEMENT), key=len)
    best = max((proposals[group].mean(axis=0) for group in agreeing[-_TRIED:]), key=fit)

    fit_shifted = fit(best)
    is_good = fit_shifted > max(_GOOD_FIT, 2 * fit_unshifted)
    targets_gained = (fit_shifted - fit_unshifted) * len(expected)
    is_beyond_chance = targets_gained > 2 + len(expected) ** 0.5 / 2
    return factor @ best if is_good and is_beyond_chance else no_shift
