"""The detection probability of any model, by the Bernoulli likelihood of the hits and misses along tracks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import log_expit

from cphd.files.scans import DetectionSeries
from cphd.fitting.parameters import VAGUE_INFORMATION, Parameter, by_key, model_at, start_point
from cphd.models.compiled import compile_model
from cphd.models.model import Model
from cphd.numerics.arrays import Bools, Floats
from cphd.numerics.records import spans
from cphd.tracking.tracks import MISS, Tracks

# These three are changes in a logit. A model holds six figures, so a smaller probe would measure rounding.
_SLOPE_PROBE = 0.002
_CURVATURE_PROBE = 0.05
_LONGEST_MOVE = 9.0
_TOLERANCE = 1e-3  # of the log posterior
_SLIP = 1e-6  # the probability of a hit or a miss that the model rules out


class DetectionEstimates(NamedTuple):
    coordinates: dict[str, float]
    errors: dict[str, float]


def fit_detection_probability(
    model: Model, scans: DetectionSeries, tracks: Tracks, parameters: Sequence[Parameter]
) -> DetectionEstimates:
    """The `parameters` are the sensors' detection probabilities, or the levels of their profiles."""
    is_inner = _is_between_detections(tracks, len(scans.times))
    states = tracks.states[is_inner]
    is_hit = tracks.detections[is_inner] != MISS
    rows_by_scan = spans(tracks.scans[is_inner], len(scans.times))
    times = scans.times.tolist()
    sensor_indices = scans.sensor_indices.tolist()

    modes = model.motion._modes
    mode_probabilities = modes.probabilities(states).T  # (K, rows)
    in_modes = modes.in_each(states)

    def log_posterior(point: Floats) -> float:
        compiled = compile_model(model_at(model, parameters, point), scans.poses)
        probabilities = np.empty(mode_probabilities.shape)
        for time, sensor_index, rows in zip(times, sensor_indices, rows_by_scan, strict=True):
            if rows.stop > rows.start:
                scan_model = compiled.scan_model(time - compiled.clock.step, time, sensor_index)
                probabilities[:, rows] = [scan_model.detection_probabilities(each[rows]) for each in in_modes]
        chances = np.where(is_hit, probabilities, 1 - probabilities) + _SLIP
        log_likelihood = (mode_probabilities * np.log(chances)).sum()
        log_prior = (log_expit(point) + log_expit(-point)).sum() / 2  # Jeffreys's: half a hit, half a miss
        return log_likelihood + log_prior

    start = start_point(parameters)
    bounds = Bounds(start - _LONGEST_MOVE, start + _LONGEST_MOVE)
    options = {"eps": _SLOPE_PROBE, "ftol": _TOLERANCE}
    result = minimize(lambda at: -log_posterior(at), start, method="SLSQP", bounds=bounds, options=options)
    point = result.x

    # Each row mostly informs one parameter, so the information matrix is taken to be diagonal.
    probes = _CURVATURE_PROBE * np.eye(len(point))
    either_side = np.array([log_posterior(point - probe) + log_posterior(point + probe) for probe in probes])
    peak = -result.fun
    information = np.maximum((2 * peak - either_side) / _CURVATURE_PROBE**2, VAGUE_INFORMATION)
    return DetectionEstimates(by_key(parameters, point), by_key(parameters, information**-0.5))


def _is_between_detections(tracks: Tracks, scan_count: int) -> Bools:
    """(rows,). A track's first and last detections are hits by definition, so they are no evidence."""
    is_hit = tracks.detections != MISS
    id_count = tracks.ids.max(initial=0) + 1
    first_hits = np.full(id_count, scan_count)
    np.minimum.at(first_hits, tracks.ids[is_hit], tracks.scans[is_hit])
    last_hits = np.full(id_count, -1)
    np.maximum.at(last_hits, tracks.ids[is_hit], tracks.scans[is_hit])
    return (first_hits[tracks.ids] < tracks.scans) & (tracks.scans < last_hits[tracks.ids])
