"""The variance of the number of false detections, by the negative binomial likelihood of each scan's."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from cphd.fitting.filter_runs import FilterRuns
from cphd.fitting.fit_result import STANDARD_ERRORS, WIDEST_RATIO, EstimateRow
from cphd.fitting.parameters import is_under, rounded
from cphd.models.model import Model
from cphd.numerics.arrays import Floats

_SURPLUSES = np.geomspace(1e-3, 1e4, 1500)  # that are tried: variance / mean - 1


def free_variances(model: Model, fixed: Sequence[str]) -> dict[int, str]:
    """Their keys, by the index of the sensor. Reports at their own times have no scans to count in."""
    keys = {}
    for index, (sensor_key, sensor) in enumerate(model._sensors.items()):
        key, clutter = model._clutter_of(sensor_key)
        if clutter and clutter.variance and not (sensor.report_rate or is_under(f"{key}.variance", fixed)):
            keys[index] = f"{key}.variance"
    return keys


def fit_clutter_variances(
    runs: FilterRuns, model: Model, start: Model, fixed: Sequence[str]
) -> tuple[Model, list[EstimateRow]]:
    """Each keeps to the model's rate the ratio that the counts have to their mean."""
    keys = free_variances(model, fixed)
    if not keys:
        return model, []
    counts = np.array([(1 - record.detection_posteriors.weights).sum() for record in runs.records(model)])
    rows = []
    for index, key in keys.items():
        own = counts[runs.scans.sensor_indices == index].clip(0)
        sensor_key = list(model._sensors)[index]
        _, clutter = model._clutter_of(sensor_key)
        _, first = start._clutter_of(sensor_key)
        assert clutter and first and first.variance
        if own.any():
            estimate, low, high = clutter.rate * _dispersion(own)
            rows.append(
                EstimateRow(key, first.variance, estimate, low, high, bool(high <= WIDEST_RATIO * low))
            )
    return model.replace({row.parameter: rounded(row.estimate, 6) for row in rows}), rows


def _dispersion(counts: Floats) -> Floats:
    """Variance over mean: its estimate, and the ends of an interval for it times the mean."""
    mean = counts.mean()
    shapes = mean / _SURPLUSES
    log_likelihoods = np.array([gammaln(counts + shape).sum() for shape in shapes])
    log_likelihoods -= len(counts) * (gammaln(shapes) + shapes * np.log1p(_SURPLUSES))
    log_likelihoods -= counts.sum() * np.log1p(1 / _SURPLUSES)
    best = 1 + _SURPLUSES[log_likelihoods.argmax()]
    plausible = 1 + _SURPLUSES[log_likelihoods > log_likelihoods.max() - STANDARD_ERRORS**2 / 2]
    # The variance m + m^2 / shape grows with the mean m, whose own error is independent of the shape's.
    of_mean = STANDARD_ERRORS * (2 - 1 / best) * np.sqrt(best / counts.sum())
    below, above = np.hypot(np.log(plausible[[0, -1]] / best), of_mean)
    return best * np.exp([0.0, -below, above])
