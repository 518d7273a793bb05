"""Noise levels, from the Kalman filter's innovations along the tracks, by Fisher's method of scoring.

An innovation r with covariance S has the log-likelihood -(log det S + r' S^-1 r) / 2, up to a constant. Let W
whiten it, so that W S W' = I, and let w = W r. With a_i = W dr/dx_i and B_i = W (dS/dx_i) W' for coordinates
x,

    score_i        = tr(B_i (w w' - I)) / 2 - a_i' w
    information_ij = tr(B_i B_j) / 2 + a_i' a_j

Each evaluation filters all tracks again. scipy's quasi-Newton methods must learn the curvature that the
information gives at once, so they take two to four times as long, and yield no standard errors.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cphd.fitting.parameters import (
    VAGUE_ERROR,
    VAGUE_INFORMATION,
    Parameter,
    by_key,
    is_under,
    model_at,
    start_point,
)
from cphd.fitting.resolution import Rounding
from cphd.models.compiled import compile_model
from cphd.models.model import Model
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.smoothing import NO_ROW, filter_forwards
from cphd.tracking.tracks import MISS

# These three are changes in the logarithm of a level.
_PROBE = 0.01
_LONGEST_STEP = 0.7
_SETTLED = 0.02
# A level that changes the predictions by less than this, as a root mean square, has no say in them.
_LEAST_SAY = 0.02
# The least ratio of a step's noise to the sensor's, where part of the state is hidden. A target with less
# remembers one wrong detection for so long that its track never recovers.
_LEAST_MOTION_NOISE = 0.03


class NoiseEstimates(NamedTuple):
    coordinates: dict[str, float]
    errors: dict[str, float]
    vanishing: set[str]  # the keys of the levels that are heading for 0
    log_likelihood: float  # of the innovations, before the last step
    residual_count: int  # the innovations times their columns


class _TrackInnovations(NamedTuple):
    """At the n detections that follow an earlier row of their track."""

    residuals: Floats  # (n, m)
    covariances: Floats  # (n, m, m)


class _Scoring(NamedTuple):
    """The likelihood about one point, for p levels."""

    log_likelihood: float
    scores: Floats  # (p, n), of each innovation
    information: Floats  # (p, p), with the vague prior's
    has_no_say: Bools  # (p,)


def fit_noise_levels(
    batch: BatchAssociation,
    model: Model,
    levels: Sequence[Parameter],
    most_steps: int,
    rounding: Rounding,
    last_step: float = _SETTLED,
) -> NoiseEstimates:
    """Improve these `levels` of a model, on the tracks of the batch.

    Too few tracks leave them as they are. The sensor's noise does not fall below that of the `rounding`.
    The search ends after a step that changes no logarithm by `last_step`.
    """
    graph = batch.graph_without_flow
    rows = batch.trajectories.rows
    used = np.flatnonzero((rows.earlier != NO_ROW) & (rows.nodes != MISS))
    detections = graph.nodes.points[rows.nodes[used]]
    point = start_point(levels)
    if not levels or len(used) <= 2 * len(levels):
        errors = dict.fromkeys((level.key for level in levels), VAGUE_ERROR)
        return NoiseEstimates(by_key(levels, point), errors, set(), 0.0, detections.size)

    # The first states are the filter's, but the modes are the smoother's.
    states = batch.trajectories.filtered
    if graph.compiled.modes.width:
        modes = graph.compiled.modes
        states = states.with_states(
            modes.joined(modes.marginals(states), modes.probabilities(batch.trajectories.smoothed.means))
        )

    def innovations_at(trial: Floats) -> _TrackInnovations:
        compiled = compile_model(model_at(model, levels, trial), graph.compiled.poses)
        expected = filter_forwards(graph.under(compiled), rows, states).expected
        residuals = wrap(detections - expected.means[used], compiled.primary_sensor.measurement.periods)
        return _TrackInnovations(residuals, expected.covariances[used])

    lowest = _lowest_coordinates(model, levels)
    for index, level in enumerate(levels):
        if rounding.finest_std and is_under(level.role, ["sensor.noise_std"]):
            axis = level.key.rpartition(".")[2]
            lowest[index] = min(point[index], np.log(rounding.std_of(axis)))
    for _ in range(most_steps):
        scoring = _score(innovations_at, point)
        step, is_vanishing = _scoring_step(scoring, lowest - point)
        point = point + step
        if abs(step).max() < last_step:
            break
    return NoiseEstimates(
        coordinates=by_key(levels, point),
        errors=by_key(levels, _standard_errors(scoring)),
        vanishing={levels[index].key for index in np.flatnonzero(is_vanishing).tolist()},
        log_likelihood=scoring.log_likelihood,
        residual_count=detections.size,
    )


def _lowest_coordinates(model: Model, levels: Sequence[Parameter]) -> Floats:
    """(p,): the bounds that `_LEAST_MOTION_NOISE` sets. A level that is already lower stays where it is."""
    compiled = compile_model(model)
    lowest = np.full(len(levels), -np.inf)
    has_unseen = len(compiled.columns) > len(compiled.position)
    if compiled.has_varying_noise or not (has_unseen and compiled.measures_position):
        return lowest
    sensor_variance = max(np.trace(compiled.primary_sensor.measurement.covariance), 1e-300)
    for survivor in compiled.one_step.survivors:
        ratio = np.sqrt(np.diag(survivor.covariance)[compiled.position].sum() / sensor_variance)
        longest_fall = np.log(max(ratio, _LEAST_MOTION_NOISE) / _LEAST_MOTION_NOISE)
        is_own = np.array([is_under(level.key, [survivor.key]) for level in levels], bool)
        lowest[is_own] = start_point(levels)[is_own] - longest_fall
    return lowest


def _score(innovations_at: Callable[[Floats], _TrackInnovations], point: Floats) -> _Scoring:
    """The equations at the head of this module, with slopes by finite differences."""
    here = innovations_at(point)
    count, width = here.residuals.shape
    whitening = np.linalg.inv(np.linalg.cholesky(here.covariances))  # W (n, m, m)
    whitened = np.einsum("nab,nb->na", whitening, here.residuals)  # w (n, m)
    log_likelihood = np.log(np.einsum("nii->ni", whitening)).sum() - (whitened**2).sum() / 2

    mean_slopes = np.empty((len(point), count, width))  # a
    covariance_slopes = np.empty((len(point), count, width, width))  # B
    for index, probe in enumerate(_PROBE * np.eye(len(point))):
        probed = innovations_at(point + probe)
        mean_slopes[index] = np.einsum("nab,nb->na", whitening, probed.residuals - here.residuals) / _PROBE
        covariance_slopes[index] = whitening @ (probed.covariances - here.covariances) @ whitening.mT / _PROBE

    surplus = whitened[:, :, None] * whitened[:, None] - np.eye(width)  # w w' - I
    scores = np.einsum("pnab,nab->pn", covariance_slopes, surplus) / 2
    scores -= np.einsum("pna,na->pn", mean_slopes, whitened)
    information = np.einsum("pnab,qnab->pq", covariance_slopes, covariance_slopes) / 2
    information += np.einsum("pna,qna->pq", mean_slopes, mean_slopes)
    has_no_say = np.diag(information) < _LEAST_SAY**2 * count
    information += VAGUE_INFORMATION * np.eye(len(point))
    return _Scoring(float(log_likelihood), scores, information, has_no_say)


def _scoring_step(scoring: _Scoring, to_lowest: Floats) -> tuple[Floats, Bools]:
    """The step (p,) of the coordinates, and whether each level is heading for 0.

    The step is solved for the variances, which enter the likelihood almost linearly. A step x of a level's
    logarithm is a relative change of e^(2 x) - 1 in its variance. `to_lowest` (p,) leads to the lower bounds.
    """
    information = scoring.information
    gradient = 2 * scoring.scores.sum(axis=1)
    change = np.linalg.solve(information, gradient)

    lowest_step = np.where(scoring.has_no_say, 0.0, np.clip(to_lowest, -_LONGEST_STEP, 0))
    least_change = np.expm1(2 * lowest_step)
    is_held = change < least_change
    can_fall_no_further = scoring.has_no_say | (to_lowest > -_LONGEST_STEP)
    is_vanishing = (change <= -1) | (is_held & can_fall_no_further)

    if is_held.any() and not is_held.all():  # solve for the others again, with those at their limits
        is_free = ~is_held
        change[is_held] = least_change[is_held]
        remaining = gradient - information[:, is_held] @ change[is_held]
        change[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], remaining[is_free])
    change = change.clip(least_change, np.expm1(2 * _LONGEST_STEP))
    return np.log1p(change) / 2, is_vanishing


def _standard_errors(scoring: _Scoring) -> Floats:
    """By the sandwich estimator where that is wider, as real errors have heavier tails than a Gaussian."""
    inverse = np.linalg.inv(scoring.information)
    sandwich = inverse @ scoring.scores @ scoring.scores.T @ inverse
    return np.sqrt(np.maximum(np.diag(sandwich), np.diag(inverse)))
