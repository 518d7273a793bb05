"""Maximum likelihood by scoring (Berndt, Hall, Hall and Hausman, 1974).

A run gives one log-likelihood per scan. The spread of their slopes estimates the information matrix, so one
run per parameter yields a Newton step and standard errors. General optimisers, which see only the sum, need
several times as many runs, and stumble on the small jumps that pruning and merging leave in it.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cphd.errors import ImpossibleScanError, InputError, TrackingWarning
from cphd.fitting.parameters import Parameter, free_parameters
from cphd.models.model import Model
from cphd.numerics.arrays import Floats

_MOST_ITERATIONS = 40
_ENOUGH = 0.1  # the gain in log-likelihood below which the search ends
_LONGEST_STEP = 1.0  # of any coordinate: a factor of e
_FURTHEST = math.log(1e4)  # from the start
_VAGUE = 1 / 5**2  # information that keeps the matrix invertible where the data say nothing


@dataclass(frozen=True)
class Fit:
    """A fitted model. `parameters` has the columns parameter, start, estimate, low, high and determined.

    low and high bound a 95% interval. A parameter is determined if that is within about 20% of its
    estimate, and for a probability, within a factor of two of its odds.
    """

    model: Model
    parameters: pd.DataFrame
    log_likelihood: float
    start_log_likelihood: float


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
        self._runs, self._best = 0, -math.inf

    def model_at(self, point: Floats) -> Model:
        return self._model.replace(
            {p.key: p.setting(x) for p, x in zip(self._parameters, point, strict=True)}
        )

    def __call__(self, point: Floats) -> Floats:
        values = self._log_likelihoods(self.model_at(point))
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
    fixed: Iterable[str],
    progress: Callable[[int, float], None] | None,
) -> Fit:
    """Fit `model`, given the function that runs a filter and returns each scan's log-likelihood."""
    parameters = free_parameters(model, fixed)
    objective = _Objective(model, parameters, log_likelihoods, progress)
    start = np.array([parameter.coordinate(parameter.start) for parameter in parameters])
    point, values = start, objective(start)
    start_total, probes = values.sum(), np.full(len(start), 0.1)
    if len(values) < 2 * len(parameters):
        raise InputError(
            f"{len(values)} scans are too few to fit {len(parameters)} parameters; give at least two scans "
            "for each, or fix some"
        )
    for iteration in range(_MOST_ITERATIONS):
        # A one-sided difference is low by half the probe times the curvature.
        slopes = np.array([(objective(point + shift) - values) / shift.sum() for shift in np.diag(probes)])
        information = _information(slopes)
        gradient = slopes.sum(axis=1) + probes / 2 * np.diag(information)
        # Probes of about a standard error rise above the jumps, and stay where the peak is a parabola.
        probes = np.clip(np.diag(information) ** -0.5, 0.02, 0.5)
        before = values.sum()
        point, values = _climb(objective, point, values, gradient, information, start)
        if values.sum() - before < _ENOUGH and iteration:
            break
    else:
        warnings.warn("the fit stopped while still improving; fit again from its model", TrackingWarning, 3)
    table = _table(parameters, point, np.sqrt(np.diag(np.linalg.inv(information))))
    return Fit(objective.model_at(point), table, float(values.sum()), float(start_total))


def _information(slopes: Floats) -> Floats:
    """From each scan's slopes (parameters, scans).

    They are uncorrelated, so differences between scans have twice their variance, and none of the trend that
    a growing scene gives them far from the peak.
    """
    changes = np.diff(slopes, axis=1)
    return changes @ changes.T / 2 + _VAGUE * np.eye(len(slopes))


def _climb(
    objective: _Objective, point: Floats, values: Floats, gradient: Floats, information: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """The best point found along the Newton step, lengthened or shortened by factors of two."""
    damping = np.zeros(len(point))
    while (
        long := abs(step := np.linalg.solve(information + np.diag(damping), gradient)) > _LONGEST_STEP
    ).any():
        damping[long] = 2 * damping[long] + np.diag(information)[long] / 4
    best, best_values, length = point, values, 1.0
    for _ in range(4):
        moved = np.clip(point + length * step, start - _FURTHEST, start + _FURTHEST)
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


def _table(parameters: list[Parameter], point: Floats, errors: Floats) -> pd.DataFrame:
    rows = []
    for parameter, coordinate, error in zip(parameters, point, errors, strict=True):
        low, estimate, high = (parameter.value(coordinate + k * error) for k in (-1.96, 0, 1.96))
        determined = high <= 1.2**2 * low and 1.96 * error <= math.log(2)
        rows.append((parameter.key, parameter.start, estimate, low, high, bool(determined)))
    return pd.DataFrame(rows, columns=["parameter", "start", "estimate", "low", "high", "determined"])
