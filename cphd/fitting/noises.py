"""Noise levels, from the Kalman filter's errors of prediction along the chains, by Fisher's scoring."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cphd.fitting.parameters import VAGUE, Parameter, model_at
from cphd.models.compiled import compile_model
from cphd.models.model import Model
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.smoothing import filter_forwards

_PROBE, _LONGEST_STEP = 0.01, 0.7  # in logarithms
_SETTLED = 0.02
# A level that changes the predictions by less than this, as a root mean square, has no say in them.
_LEAST_SAY = 0.02
# Of the sensor's noise: the least that a step's noise is lowered to where part of the state is hidden.
# A target with less remembers one wrong detection for so long that its track never recovers.
_LEAST_WANDER = 0.03


class Noises(NamedTuple):
    point: Floats
    errors: Floats
    vanishing: Bools  # whether each is heading for 0
    log_likelihood: float  # before the last step
    entries: int  # of the residuals


def fit_noises(
    hindsight: BatchAssociation, model: Model, parameters: Sequence[Parameter], steps: int
) -> Noises:
    graph, paths = hindsight.graph_without_flow, hindsight.trajectories.rows
    used = np.flatnonzero((paths.earlier >= 0) & (paths.nodes >= 0))
    point = np.array([p.coordinate(p.start) for p in parameters])
    errors, vanishing, log_likelihood = np.full(len(point), VAGUE**-0.5), np.zeros(len(point), bool), 0.0

    compiled, lowest = compile_model(model), np.full(len(point), -np.inf)
    if len(compiled.primary_sensor.unseen) and compiled.measures_position:
        wander = np.diag(compiled.one_step.survivor.covariance)[compiled.position].sum() / max(
            np.trace(compiled.primary_sensor.measurement.covariance), 1e-300
        )
        moving = np.array([p.key.startswith("motion") for p in parameters], bool)
        lowest[moving] = point[moving] + np.log(_LEAST_WANDER / max(wander**0.5, _LEAST_WANDER))

    def predictions(at: Floats) -> tuple[Floats, Floats]:
        other = graph.under(compile_model(model_at(model, parameters, at)))
        image = filter_forwards(other, paths, hindsight.trajectories.filtered).expected
        return wrap(
            graph.nodes.points[paths.nodes[used]] - image.means[used],
            other.compiled.primary_sensor.measurement.periods,
        ), image.covariances[used]

    for _ in range(steps if len(used) > 2 * len(point) > 0 else 0):
        residuals, spreads = predictions(point)
        whitening = np.linalg.inv(np.linalg.cholesky(spreads))
        white = np.einsum("nab,nb->na", whitening, residuals)
        log_likelihood = np.log(np.einsum("nii->ni", whitening)).sum() - (white**2).sum() / 2
        probed = [predictions(point + probe) for probe in _PROBE * np.eye(len(point))]
        # Whitened slopes of the residuals (p, n, m) and of their covariances (p, n, m, m).
        shifts = np.array([np.einsum("nab,nb->na", whitening, r - residuals) for r, _ in probed]) / _PROBE
        swells = np.array([whitening @ (s - spreads) @ whitening.mT for _, s in probed]) / _PROBE
        surplus = white[:, :, None] * white[:, None] - np.eye(white.shape[1])
        scores = np.einsum("pnab,nab->pn", swells, surplus) / 2 - np.einsum("pna,na->pn", shifts, white)
        information = np.einsum("pnab,qnab->pq", swells, swells) / 2 + np.einsum(
            "pna,qna->pq", shifts, shifts
        )
        mute = np.diag(information) < _LEAST_SAY**2 * len(used)
        information += VAGUE * np.eye(len(point))
        inverse = np.linalg.inv(information)
        # The step is taken on the variances, which enter almost linearly. One that meets a limit is held.
        limits = np.expm1(2 * np.where(mute, 0.0, np.clip(lowest - point, -_LONGEST_STEP, 0)))
        change = 2 * inverse @ scores.sum(axis=1)
        vanishing = (change <= -1) | ((change < limits) & (mute | (lowest > point - _LONGEST_STEP)))
        if (held := change < limits).any() and not held.all():
            change[held] = limits[held]
            rest = 2 * scores.sum(axis=1) - information[:, held] @ change[held]
            change[~held] = np.linalg.solve(information[np.ix_(~held, ~held)], rest[~held])
        step = np.log1p(change.clip(limits, np.expm1(2 * _LONGEST_STEP))) / 2
        point = point + step
        # Real errors have heavier tails than the model's, which the scores' own scatter shows.
        errors = np.sqrt(np.maximum(np.diag(inverse @ scores @ scores.T @ inverse), np.diag(inverse)))
        if abs(step).max() < _SETTLED:
            break
    return Noises(point, errors, vanishing, float(log_likelihood), len(used) * graph.nodes.points.shape[1])
