"""The probabilities that belong to modes, by counting along tracks with each row in its likeliest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cphd.fitting.parameters import Parameter, is_under
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.smoothing import NO_ROW
from cphd.tracking.tracks import MISS

_PRIOR_EVENTS = 0.5  # Jeffreys's prior
_SWITCHING = "motion.transition"
_DETECTION = "sensor.detection_probability.values"


class ModeEstimates(NamedTuple):
    coordinates: dict[str, float]
    errors: dict[str, float]


def is_of_modes(parameter: Parameter) -> bool:
    return is_under(parameter.role, [_SWITCHING, _DETECTION])


def count_modes(batch: BatchAssociation, parameters: Sequence[Parameter]) -> ModeEstimates:
    """The logits of these chances of switching, and of these modes' detection probabilities."""
    estimates = ModeEstimates({}, {})
    modes = batch.graph.compiled.modes
    rows = batch.trajectories.rows
    mode_of = modes.of(batch.trajectories.smoothed.means)
    later = np.flatnonzero(rows.earlier != NO_ROW)
    for parameter in parameters:
        if is_under(parameter.role, [_SWITCHING]):
            old, new = map(int, parameter.key.split(".")[-2:])
            happened = mode_of[later[mode_of[rows.earlier[later]] == old]] == new
        else:
            mode = modes.names.index(parameter.key.rpartition(".")[2])
            happened = rows.nodes[later[mode_of[later] == mode]] != MISS
        counts = np.array([happened.sum(), (~happened).sum()]) + _PRIOR_EVENTS
        estimates.coordinates[parameter.key] = float(np.log(counts[0] / counts[1]))
        estimates.errors[parameter.key] = float(np.sqrt((1 / counts).sum()))
    return estimates
