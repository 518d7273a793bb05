"""How far daughters appear from their parent and from each other, mostly by the method of moments."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from cphd.fitting.parameters import is_under, rounded
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.models.noise import deviations
from cphd.models.tables import ModelTables
from cphd.numerics.arrays import Floats
from cphd.numerics.densities import log_ring
from cphd.numerics.records import take_rows
from cphd.tracking.association import Marginals
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.divisions import Divisions
from cphd.tracking.initiation import NO_PARENT
from cphd.tracking.smoothing import NO_ROW

_COMPONENT_STD = "spawn.components.0.std"
_MIDPOINT_STD = "spawn.midpoint_std"
_SEPARATION = "spawn.separation"

_FEWEST = 8  # spawns or divisions, below which the spread stays as it is
_LEAST_SHARE = 0.1  # of a measured variance: the least that is put down to the daughters' own noise
_NEGLIGIBLE = 0.01  # the probability of a division below which it is not counted
_FIGURES = 4


class SpreadEstimate(NamedTuple):
    key: str
    setting: Any  # what goes into the model, in the form that the model had it
    estimate: float  # the mean over the position's columns
    error: float  # of its logarithm


class _WeightedDivisions(NamedTuple):
    candidates: Divisions
    weights: Floats  # (n,), summing to 1
    expected_count: float  # of the true ones


class _DivisionVariances(NamedTuple):
    """(d,) each, for daughters at m + e and m - e. They are NaN if there are too few divisions."""

    apart: Floats  # of e
    midpoint: Floats  # of m about its prediction


def stated_spread(model: Model, key: str) -> float:
    """A model's own value, as `SpreadEstimate.estimate` gives it."""
    compiled = compile_model(model)
    return float(deviations(key, _setting(compiled, key), compiled.columns)[compiled.position].mean())


def widened_spreads(model: Model, factor: float, fixed: Sequence[str]) -> dict[str, Any]:
    """By key, the model's spreads that can be fitted, with the position's times a factor."""
    compiled = compile_model(model)
    if not _has_one_spread(model):
        return {}
    variances = np.full(len(compiled.columns), np.nan)
    stated = deviations(_COMPONENT_STD, _setting(compiled, _COMPONENT_STD), compiled.columns)
    variances[compiled.position] = (factor * stated[compiled.position]) ** 2
    changes = {_COMPONENT_STD: _rescaled(compiled, _COMPONENT_STD, variances, 0.0).setting}
    if compiled.division and compiled.division.separation:
        changes[_SEPARATION] = factor * compiled.division.separation
    return {key: value for key, value in changes.items() if not is_under(key, fixed)}


def fit_daughter_spread(batch: BatchAssociation, marginals: Marginals) -> list[SpreadEstimate]:
    """Nothing is estimated unless the spawning has just one component, and that is given by `std`."""
    compiled = batch.graph.compiled
    if not _has_one_spread(compiled.model):
        return []
    return _fit_divisions(batch, marginals) if compiled.division else _fit_spawns(batch)


def _has_one_spread(model: ModelTables) -> bool:
    spawn = model.spawn
    return spawn is not None and len(spawn.components) == 1 and spawn.components[0].std is not None


def _fit_spawns(batch: BatchAssociation) -> list[SpreadEstimate]:
    """From each daughter's first smoothed state, and her parent's a scan before."""
    compiled = batch.graph.compiled
    rows = batch.trajectories.rows
    parent_of_row = batch.parents[rows.tracks]
    first_rows = np.flatnonzero((rows.earlier == NO_ROW) & (parent_of_row != NO_PARENT))
    parent_rows = rows.find(parent_of_row[first_rows], rows.scans[first_rows] - 1)
    is_usable = parent_rows != NO_ROW
    count = np.count_nonzero(is_usable)
    if count < _FEWEST:
        return []
    daughters = batch.trajectories.smoothed.rows(first_rows[is_usable])
    parents = batch.trajectories.smoothed.rows(parent_rows[is_usable])

    # The expected square of an offset, less the error of the parent's state, which is no part of it.
    offsets = daughters.means.copy()
    scans = rows.scans[first_rows[is_usable]]
    for scan in np.unique(scans).tolist():
        transition = compiled.step_from(batch.graph.scan_models[scan].previous_time).daughters[0]
        offsets[scans == scan] -= transition.mean(parents.means[scans == scan])
    uncertainties = _variances(daughters)
    variances = (offsets**2 + uncertainties - _variances(parents)).mean(axis=0)
    variances = np.maximum(variances, _LEAST_SHARE * uncertainties.mean(axis=0))

    # Only this share of the variance was measured. The rest is what the model assumed.
    position = compiled.position
    measured_share = max(1 - uncertainties[:, position].mean() / variances[position].mean(), _LEAST_SHARE)
    error = (count * len(position)) ** -0.5 / measured_share
    return [_rescaled(compiled, _COMPONENT_STD, variances, error)]


def _fit_divisions(batch: BatchAssociation, marginals: Marginals) -> list[SpreadEstimate]:
    """Positions are judged by the detections of likely divisions, and other columns by smoothed states."""
    compiled = batch.graph.compiled
    assert compiled.division is not None
    probabilities = marginals.hypotheses[batch.hypotheses.is_division]
    likely = np.flatnonzero(probabilities > _NEGLIGIBLE)
    count = probabilities[likely].sum()
    if count < _FEWEST or not compiled.measures_position:
        return []
    candidates = take_rows(batch.division_candidates, likely)
    divisions = _WeightedDivisions(candidates, probabilities[likely] / count, count)
    smoothed = _smoothed_variances(batch)

    estimates = []
    # Of the vector from one daughter's detection to the other's: its variance on each axis, and the number
    # of axes that show that variance.
    variance = divisions.weights @ (candidates.separations**2).mean(axis=1)
    axes = len(compiled.position)
    if compiled.division.separation:
        separation, variance = _fit_ring(divisions, variance, batch.graph.degrees_of_freedom)
        error = (variance / count) ** 0.5 / separation * max(1.0, axes * variance / separation**2)
        estimates.append(SpreadEstimate(_SEPARATION, rounded(separation, _FIGURES), separation, error))
        axes = 1  # the ring's thickness

    # That vector is 2 e plus the noise of two detections.
    sensor_variance = np.diag(compiled.primary_sensor.measurement.covariance).mean()
    own_variance = max(variance - 2 * sensor_variance, _LEAST_SHARE * variance)
    smoothed.apart[compiled.position] = own_variance / 4
    error = (count * axes) ** -0.5 * variance / own_variance
    estimates.append(_rescaled(compiled, _COMPONENT_STD, smoothed.apart, error))

    if compiled.division.midpoint_std is not None:
        midpoint_variance, error = _fit_midpoint(compiled, divisions)
        smoothed.midpoint[compiled.position] = midpoint_variance
        estimates.append(_rescaled(compiled, _MIDPOINT_STD, smoothed.midpoint, error))
    return estimates


def _fit_ring(divisions: _WeightedDivisions, variance: float, tails: float) -> tuple[float, float]:
    """The radius of the ring on which the separations lie, and their variance about it: maximum likelihood.

    `variance` is theirs about 0, on each axis. At first, the ring is taken to explain most of it.
    """
    separations = divisions.candidates.separations
    count, axes = separations.shape

    def negative_log_likelihood(logarithms: Floats) -> float:
        radius, about_ring = np.exp(logarithms)
        return -float(divisions.weights @ log_ring(separations, radius, np.full(count, about_ring), tails))

    start = np.log([np.sqrt(0.8 * axes * variance), 0.2 * variance])
    bounds = [(logarithm - 3, logarithm + 2) for logarithm in start]
    radius, about_ring = np.exp(minimize(negative_log_likelihood, start, bounds=bounds).x)
    return radius, about_ring


def _fit_midpoint(compiled: CompiledModel, divisions: _WeightedDivisions) -> tuple[float, float]:
    """The variance of the midpoint's own noise on each axis, and the error of its logarithm."""
    axes = len(compiled.position)
    # By the median of a chi-squared law. A mean would grow with the few far divisions, and admit wrong ones.
    squares = (divisions.candidates.midpoint_errors**2).sum(axis=1)
    median = np.quantile(squares, 0.5, weights=divisions.weights, method="inverted_cdf")
    measured = median / chdtri(axes, 0.5)

    # The model's own value is corrected by what was measured beyond its prediction.
    stated = deviations(_MIDPOINT_STD, _setting(compiled, _MIDPOINT_STD), compiled.columns)
    predicted = divisions.weights @ divisions.candidates.midpoint_variances
    variance = max((stated[compiled.position] ** 2).mean() + measured - predicted, _LEAST_SHARE * measured)
    return variance, (divisions.expected_count * axes) ** -0.5 * max(1.0, measured / variance)


def _smoothed_variances(batch: BatchAssociation) -> _DivisionVariances:
    """From the daughters' smoothed states at the accepted divisions."""
    accepted = batch.divisions
    if len(accepted.mothers) < _FEWEST:
        width = len(batch.graph.compiled.columns)
        return _DivisionVariances(np.full(width, np.nan), np.full(width, np.nan))
    rows = batch.trajectories.rows
    first = batch.trajectories.smoothed.rows(rows.find(batch.track_of[accepted.firsts], accepted.scans))
    second = batch.trajectories.smoothed.rows(rows.find(batch.track_of[accepted.seconds], accepted.scans))
    half_differences = (first.means - second.means) / 2
    midpoint_errors = (first.means + second.means) / 2 - accepted.means
    uncertainties = (_variances(first) + _variances(second)) / 4  # of either
    return _DivisionVariances(
        apart=(half_differences**2 + uncertainties).mean(axis=0),
        midpoint=(midpoint_errors**2 + uncertainties).mean(axis=0),
    )


def _rescaled(compiled: CompiledModel, key: str, variances: Floats, error: float) -> SpreadEstimate:
    """The model's deviations at this key, scaled to the measured `variances` (d,), of which NaNs are ignored.

    The position's columns keep their proportions, as do the other columns. A single number stays one.
    """
    setting = _setting(compiled, key)
    stated = deviations(key, setting, compiled.columns)
    variances = variances[: len(stated)]  # a mode's columns have no spread
    is_position = np.isin(np.arange(len(stated)), compiled.position)
    is_noisy = stated > 0
    blocks = [is_noisy] if isinstance(setting, float) else [is_noisy & is_position, is_noisy & ~is_position]
    scaled = stated.copy()
    for block in blocks:
        is_measured = block & np.isfinite(variances)
        if is_measured.any():
            scaled[block] *= np.sqrt((variances[is_measured] / stated[is_measured] ** 2).mean())

    values = [rounded(value, _FIGURES) for value in scaled]
    if isinstance(setting, float):
        setting = values[0]
    elif isinstance(setting, dict):
        setting = dict(zip(compiled.columns, values, strict=True))
    else:
        setting = values
    return SpreadEstimate(key, setting, scaled[is_position].mean(), error)


def _setting(compiled: CompiledModel, key: str) -> Any:
    spawn = compiled.model.spawn
    assert spawn is not None
    return spawn.components[0].std if key == _COMPONENT_STD else getattr(spawn, key.removeprefix("spawn."))


def _variances(beliefs: Beliefs) -> Floats:
    """(n, d)"""
    return np.einsum("nii->ni", beliefs.covariances)
