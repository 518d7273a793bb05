"""The detection probability of any model, from the hits and misses along its tracks."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from cphd.files.scans import DetectionSeries
from cphd.fitting.parameters import VAGUE, Parameter, model_at
from cphd.models.compiled import compile_model
from cphd.models.model import Model
from cphd.numerics.arrays import Floats
from cphd.numerics.records import spans
from cphd.tracking.tracks import Tracks

_SWEEPS, _PROBE, _LONGEST_STEP = 6, 0.05, 1.5  # of Newton's method, in logits
_SLIP = 1e-6  # the chance of a hit or a miss that the model rules out


def counted(
    model: Model, scans: DetectionSeries, tracks: Tracks, levels: Sequence[Parameter]
) -> tuple[Floats, Floats]:
    """The logits of the levels, and their standard errors.

    Only rows between a track's first and last hits count, since those two are hits by definition.
    """
    hit, times = tracks.detections >= 0, scans.times
    first, last = np.full((2, tracks.ids.max(initial=0) + 1), [[len(times)], [-1]])
    np.minimum.at(first, tracks.ids[hit], tracks.scans[hit])
    np.maximum.at(last, tracks.ids[hit], tracks.scans[hit])
    inner = (first[tracks.ids] < tracks.scans) & (tracks.scans < last[tracks.ids])
    states, hit, rows = tracks.states[inner], hit[inner], spans(tracks.scans[inner], len(times))

    def total(point: Floats) -> float:
        compiled, chances = compile_model(model_at(model, levels, point)), np.empty(len(hit))
        for time, sensor, span in zip(times.tolist(), scans.sensor_indices.tolist(), rows, strict=True):
            if span.stop > span.start:
                chances[span] = compiled.scan_model(
                    time - compiled.clock.step, time, sensor
                ).detection_probabilities(states[span])
        jeffreys = np.log(expit(point) * expit(-point)).sum() / 2
        return np.log(np.where(hit, chances, 1 - chances) + _SLIP).sum() + jeffreys

    point, information = np.array([p.coordinate(p.start) for p in levels]), np.empty(len(levels))
    for index in list(range(len(levels))) * _SWEEPS:
        probe = _PROBE * np.eye(len(levels))[index]
        below, here, above = total(point - probe), total(point), total(point + probe)
        information[index] = max((2 * here - above - below) / _PROBE**2, VAGUE)
        step = (above - below) / (2 * _PROBE * information[index])
        point[index] += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    return point, information**-0.5
