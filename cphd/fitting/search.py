"""For models that Gaussian hindsight cannot count: the filter's own likelihood, climbed by Newton steps.

Runs on either side of the point give each parameter's slope and curvature. A run also gives one
log-likelihood per scan, and the spread of their slopes tells how parameters trade off against each other
(Berndt, Hall, Hall and Hausman, 1974). General optimisers see only the sum, so they need several times as
many runs, and stumble on the small jumps that pruning and merging leave in it.
"""

import math
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from cphd.errors import ImpossibleScanError, InputError, TrackingWarning
from cphd.fitting.outcome import FURTHEST, Fit, table_of
from cphd.fitting.parameters import VAGUE, Parameter, free_parameters, model_at
from cphd.models.model import Model
from cphd.numerics.arrays import Floats

_MOST_ITERATIONS = 25  # enough to reach FURTHEST twice over
_WORTH_WORKERS = 0.15  # seconds per run
_ENOUGH = 0.5  # the gain per parameter that ends the search: what a step of one standard error brings
_LONGEST_STEP = 1.0  # of any coordinate: a factor of e
_SHRINKAGE = 0.05  # of the trade-offs, which are estimated less well than the curvatures
# Wider merging inflates covariances with missed weight, and the motion's noise is then fitted too low.
_WIDEST_MERGE = 1.0


class _Objective:
    def __init__(
        self,
        model: Model,
        parameters: list[Parameter],
        log_likelihoods: Callable[[Model], Floats],
        progress: Callable[[int, float], None] | None,
    ) -> None:
        self._model, self._parameters = model, parameters
        self._log_likelihoods, self._progress = log_likelihoods, progress
        self._runs, self._best, self._seconds = 0, -math.inf, 0.0

    def __call__(self, point: Floats) -> Floats:
        began = time.perf_counter()
        values = self._log_likelihoods(model_at(self._model, self._parameters, point))
        self._seconds = time.perf_counter() - began
        return self._counted(values)

    def at_each(self, points: Floats) -> Floats:
        """The values at several points: on all cores, if a run is slow enough to pay for starting workers."""
        if self._runs == 1:  # that run may have compiled kernels, so time another
            return np.array([self(points[0]), *self.at_each(points[1:])])
        if self._seconds < _WORTH_WORKERS:
            return np.array([self(point) for point in points])
        from joblib import Parallel, delayed

        runs = (
            delayed(self._log_likelihoods)(model_at(self._model, self._parameters, point)) for point in points
        )
        return np.array(
            [self._counted(values) for values in Parallel(-1, return_as="generator", max_nbytes=None)(runs)]
        )

    def _counted(self, values: Floats) -> Floats:
        self._runs, self._best = self._runs + 1, max(self._best, values.sum())
        if self._progress is not None:
            self._progress(self._runs, self._best)
        return values

    def trial(self, point: Floats) -> Floats:
        """As a call, but a long step may leave what the data allow."""
        try:
            return self(point)
        except ImpossibleScanError:
            return np.array([-math.inf])


def maximise(
    model: Model,
    log_likelihoods: Callable[[Model], Floats],
    fixed: Sequence[str],
    progress: Callable[[int, float], None] | None,
) -> Fit:
    """Fit `model`, given the function that runs a filter and returns each scan's log-likelihood."""
    parameters = free_parameters(model, fixed)
    careful = model.replace({"gm.merge": min(model.gm.merge, _WIDEST_MERGE)})
    objective = _Objective(careful, parameters, log_likelihoods, progress)
    start = np.array([parameter.coordinate(parameter.start) for parameter in parameters])
    point, values = start, objective(start)
    start_total, probes, older = values.sum(), np.full(len(start), 0.25), start
    if len(values) < 2 * len(parameters):
        raise InputError(
            f"{len(values)} scans are too few to fit {len(parameters)} parameters; give at least two scans "
            "for each, or fix some"
        )
    for iteration in range(_MOST_ITERATIONS):
        above, below = np.split(objective.at_each(point + np.vstack([np.diag(probes), -np.diag(probes)])), 2)
        slopes = (above - below) / (2 * probes[:, None])
        spread, gradient = _information(slopes), slopes.sum(axis=1)
        # Where the likelihood is flat or curves upwards, the step is only kept to a sane length.
        curvature = np.maximum(
            (2 * values - above - below).sum(axis=1) / probes**2, abs(gradient) / 2 + VAGUE
        )
        scale = np.sqrt(curvature / np.diag(spread))
        hessian = (1 - _SHRINKAGE) * spread * np.outer(scale, scale) + _SHRINKAGE * np.diag(curvature)
        before, earlier = values.sum(), point
        point, values = _climb(objective, point, values, gradient, hessian, start)
        # Steps zigzag along a curved ridge, so also try going on in the direction of the last two together.
        if iteration:
            stride = np.clip(point - older, -_LONGEST_STEP, _LONGEST_STEP)
            for further in (point + stride / 2, point + stride, point + 2 * stride):
                if (trial := objective.trial(further)).sum() <= values.sum():
                    break
                point, values = further, trial
        older = earlier
        # Probes of two standard errors rise above the jumps, and stay where the peak is a parabola.
        probes = np.clip(np.maximum(2 / np.sqrt(curvature), abs(point - earlier) / 3), 0.02, 0.5)
        if values.sum() - before < _ENOUGH * len(point) and iteration:
            break
    else:
        warnings.warn("the fit stopped while still improving; fit again from its model", TrackingWarning, 3)
    # The filter's likelihood is approximate, so widen an error whose slopes vary more than it implies.
    variances = np.diag(np.linalg.inv(hessian)) * np.maximum(1, np.diag(spread) / curvature)
    table = table_of(parameters, point, np.sqrt(variances))
    return Fit(model_at(model, parameters, point), table, float(values.sum()), float(start_total))


def _information(slopes: Floats) -> Floats:
    """From each scan's slopes (parameters, scans).

    They are uncorrelated, so differences between scans have twice their variance, and none of the trend that
    a growing scene gives them far from the peak.
    """
    changes = np.diff(slopes, axis=1)
    return changes @ changes.T / 2 + VAGUE * np.eye(len(slopes))


def _climb(
    objective: _Objective, point: Floats, values: Floats, gradient: Floats, hessian: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """The best point found along the Newton step, lengthened or shortened by factors of two."""
    damping = np.zeros(len(point))
    while (long := abs(step := np.linalg.solve(hessian + np.diag(damping), gradient)) > _LONGEST_STEP).any():
        damping[long] = 2 * damping[long] + np.diag(hessian)[long] / 4
    best, best_values, length = point, values, 1.0
    for _ in range(4):
        moved = np.clip(point + length * step, start - FURTHEST, start + FURTHEST)
        trial = objective.trial(moved)
        if trial.sum() > best_values.sum():
            best, best_values = moved, trial
            # Go further only if the slope has hardly fallen off.
            if length < 1 or trial.sum() - values.sum() < 0.67 * length * gradient @ step:
                break
            length *= 2
        elif best is not point:
            break
        else:
            length /= 2
    return best, best_values
