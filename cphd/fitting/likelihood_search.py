"""Maximum likelihood on the filter's own likelihood, by damped Newton steps with a line search.

This fits the models that expectation-maximisation cannot. Runs on either side of the point give each
parameter's slope and curvature. A run also gives one log-likelihood for each scan, and the outer product of
their slopes tells how parameters trade off against each other (Berndt, Hall, Hall and Hausman, 1974).

scipy's optimisers see only the sum. The small jumps that pruning and merging leave in it keep them from
settling, so they make several times as many runs, one after another, and yield no standard errors.
"""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import ImpossibleScanError, InputError, TrackingWarning
from cphd.fitting.filter_runs import FilterRuns
from cphd.fitting.fit_result import FURTHEST
from cphd.fitting.parameters import VAGUE_INFORMATION, Parameter, by_key, model_at, start_point
from cphd.models.model import Model
from cphd.numerics.arrays import Floats

_MOST_ITERATIONS = 25  # enough to reach FURTHEST twice over
_WORTH_WORKERS = 0.15  # seconds for one run
_ENOUGH = 0.5  # the gain per parameter that ends the search: what a step of one standard error brings
_LONGEST_STEP = 1.0  # of any coordinate: a factor of e
_LINE_TRIALS = 4
_STILL_STEEP = 0.67  # the share of the gain that the slope promised, from which a step is lengthened
# The finite differences of coordinates.
_FIRST_PROBE = 0.25
_LEAST_PROBE = 0.02
_WIDEST_PROBE = 0.5
_SHRINKAGE = 0.05  # of the trade-offs, which are estimated less well than the curvatures
# Wider merging inflates covariances with missed weight, and the motion's noise is then fitted too low.
_WIDEST_MERGE = 1.0


class SearchResult(NamedTuple):
    model: Model
    coordinates: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    start_log_likelihood: float


class _Evaluation(NamedTuple):
    point: Floats  # (p,)
    log_likelihoods: Floats  # (scans,)

    @property
    def total(self) -> float:
        return float(self.log_likelihoods.sum())


class _Quadratic(NamedTuple):
    """The log-likelihood near a point."""

    gradient: Floats  # (p,)
    curvatures: Floats  # (p,), along each coordinate, and positive at a peak
    outer_product: Floats  # (p, p), of the scans' slopes

    @property
    def information(self) -> Floats:
        """(p, p): the curvatures on the diagonal, with the correlations of the outer product."""
        scales = np.sqrt(self.curvatures / np.diag(self.outer_product))
        correlated = (1 - _SHRINKAGE) * self.outer_product * np.outer(scales, scales)
        return correlated + _SHRINKAGE * np.diag(self.curvatures)

    @property
    def standard_errors(self) -> Floats:
        """The likelihood is approximate, so an error is widened if the slopes vary more than it implies."""
        widening = np.maximum(1, np.diag(self.outer_product) / self.curvatures)
        return np.sqrt(np.diag(np.linalg.inv(self.information)) * widening)


class _FilterLikelihood:
    """The filter's likelihood as a function of a point."""

    def __init__(self, runs: FilterRuns, model: Model, parameters: Sequence[Parameter]) -> None:
        self._runs = runs
        self._model = model.replace({"gm.merge": min(model.gm.merge, _WIDEST_MERGE)})
        self._parameters = parameters
        self._seconds: list[float] = []  # of each run in this process

    def at(self, point: Floats) -> _Evaluation:
        began = time.perf_counter()
        log_likelihoods = self._runs.log_likelihoods(model_at(self._model, self._parameters, point))
        self._seconds.append(time.perf_counter() - began)
        return _Evaluation(point, log_likelihoods)

    def after_step(self, point: Floats) -> _Evaluation:
        """As `at`, but a long step may leave what the data allow."""
        try:
            return self.at(point)
        except ImpossibleScanError:
            return _Evaluation(point, np.array([-math.inf]))

    def at_each(self, points: Floats) -> Floats:
        """(points, scans): on all cores, if a run is slow enough to pay for starting workers."""
        if len(self._seconds) == 1:  # that run may have compiled kernels, so time another
            return np.vstack([self.at(points[0]).log_likelihoods, self.at_each(points[1:])])
        if self._seconds[-1] < _WORTH_WORKERS:
            return np.array([self.at(point).log_likelihoods for point in points])
        models = [model_at(self._model, self._parameters, point) for point in points]
        return np.array(list(self._runs.log_likelihoods_in_parallel(models)))


def maximise_likelihood(runs: FilterRuns, model: Model, parameters: Sequence[Parameter]) -> SearchResult:
    """Search from the parameters' own starts, with the rest of the model held."""
    scan_count = len(runs.scans.times)
    if scan_count < 2 * len(parameters):
        raise InputError(
            f"{scan_count} scans are too few to fit {len(parameters)} parameters; give at least two scans "
            "for each, or fix some"
        )
    likelihood = _FilterLikelihood(runs, model, parameters)
    start = likelihood.at(start_point(parameters))
    best = start
    previous = start
    probes = np.full(len(parameters), _FIRST_PROBE)
    for iteration in range(_MOST_ITERATIONS):
        two_before = previous
        previous = best
        quadratic = _quadratic_about(likelihood, previous, probes)
        best = _line_search(likelihood, previous, quadratic, start.point)
        if iteration > 0:
            best = _follow_ridge(likelihood, best, two_before.point)
            if best.total - previous.total < _ENOUGH * len(parameters):
                break
        # Probes of two standard errors rise above the small jumps that pruning and merging leave in the
        # likelihood, and stay where the peak is a parabola.
        probes = np.maximum(2 / np.sqrt(quadratic.curvatures), abs(best.point - previous.point) / 3)
        probes = probes.clip(_LEAST_PROBE, _WIDEST_PROBE)
    else:
        warnings.warn("the fit stopped while still improving; fit again from its model", TrackingWarning, 3)
    return SearchResult(
        model=model_at(model, parameters, best.point),
        coordinates=by_key(parameters, best.point),
        errors=by_key(parameters, quadratic.standard_errors),
        log_likelihood=best.total,
        start_log_likelihood=start.total,
    )


def _quadratic_about(likelihood: _FilterLikelihood, centre: _Evaluation, probes: Floats) -> _Quadratic:
    """By central differences of these sizes (p,)."""
    offsets = np.vstack([np.diag(probes), -np.diag(probes)])
    above, below = np.split(likelihood.at_each(centre.point + offsets), 2)  # each (p, scans)
    slopes = (above - below) / (2 * probes[:, None])
    gradient = slopes.sum(axis=1)
    curvatures = (2 * centre.log_likelihoods - above - below).sum(axis=1) / probes**2
    # Where the likelihood is flat or curves upwards, the step is only kept to a sane length.
    curvatures = np.maximum(curvatures, abs(gradient) / 2 + VAGUE_INFORMATION)
    # The scans' slopes are uncorrelated, so their differences have twice their variance, and none of the
    # trend that a growing scene gives them far from the peak.
    differences = np.diff(slopes, axis=1)
    outer_product = differences @ differences.T / 2 + VAGUE_INFORMATION * np.eye(len(probes))
    return _Quadratic(gradient, curvatures, outer_product)


def _newton_step(quadratic: _Quadratic) -> Floats:
    """(p,), with Levenberg-Marquardt damping of those coordinates that would move too far."""
    information = quadratic.information
    damping = np.zeros(len(information))
    while True:
        step: Any = np.linalg.solve(information + np.diag(damping), quadratic.gradient)
        is_too_long = abs(step) > _LONGEST_STEP
        if not is_too_long.any():
            return step
        damping[is_too_long] = 2 * damping[is_too_long] + np.diag(information)[is_too_long] / 4


def _line_search(
    likelihood: _FilterLikelihood, origin: _Evaluation, quadratic: _Quadratic, start: Floats
) -> _Evaluation:
    """The best point found along the Newton step, which is lengthened or shortened by factors of two."""
    step = _newton_step(quadratic)
    best = origin
    length = 1.0
    for _ in range(_LINE_TRIALS):
        trial = likelihood.after_step(
            np.clip(origin.point + length * step, start - FURTHEST, start + FURTHEST)
        )
        if trial.total > best.total:
            best = trial
            promised_gain = length * quadratic.gradient @ step
            if length < 1 or trial.total - origin.total < _STILL_STEEP * promised_gain:
                break
            length *= 2
        elif best is origin:
            length /= 2
        else:
            break
    return best


def _follow_ridge(likelihood: _FilterLikelihood, origin: _Evaluation, two_before: Floats) -> _Evaluation:
    """Steps zigzag along a curved ridge, so try going on in the direction of the last two together."""
    stride = np.clip(origin.point - two_before, -_LONGEST_STEP, _LONGEST_STEP)
    best = origin
    for length in (0.5, 1.0, 2.0):
        trial = likelihood.after_step(origin.point + length * stride)
        if trial.total <= best.total:
            break
        best = trial
    return best
