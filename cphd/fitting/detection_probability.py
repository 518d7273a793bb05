"""The detection probability of any model, by the Bernoulli likelihood of the hits and misses along tracks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from cphd.files.scans import DetectionSeries
from cphd.fitting.parameters import VAGUE_INFORMATION, Parameter, by_key, model_at, start_point
from cphd.models.compiled import compile_model
from cphd.models.model import Model
from cphd.numerics.arrays import Bools, Floats
from cphd.numerics.records import spans
from cphd.tracking.tracks import MISS, Tracks

_PROBE = 0.05  # the finite difference of a logit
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

    def log_posterior(point: Floats) -> float:
        compiled = compile_model(model_at(model, parameters, point))
        probabilities = np.empty(len(states))
        for time, sensor_index, rows in zip(times, sensor_indices, rows_by_scan, strict=True):
            if rows.stop > rows.start:
                scan_model = compiled.scan_model(time - compiled.clock.step, time, sensor_index)
                probabilities[rows] = scan_model.detection_probabilities(states[rows])
        log_likelihood = np.log(np.where(is_hit, probabilities, 1 - probabilities) + _SLIP).sum()
        log_prior = (log_expit(point) + log_expit(-point)).sum() / 2  # Jeffreys's: half a hit, half a miss
        return log_likelihood + log_prior

    point = start_point(parameters)
    information = np.empty(len(point))
    for index in list(range(len(point))) * 6:
        probe = _PROBE * np.eye(len(point))[index]
        below, here, above = log_posterior(point - probe), log_posterior(point), log_posterior(point + probe)
        information[index] = max((2 * here - above - below) / _PROBE**2, VAGUE_INFORMATION)
        point[index] += np.clip((above - below) / (2 * _PROBE * information[index]), -1.5, 1.5)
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
