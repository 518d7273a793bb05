"""The rows of the first run that the pictures of trajectories and detections show."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from comparisons.study.cases import Case
from comparisons.study.plan import World
from comparisons.study.tracking import time_indices
from cphd.models.compiled import compile_model
from cphd.numerics.angles import wrap

MAX_DETECTIONS_SHOWN = 100_000


def example_arrays(
    world: World,
    case: Case,
    estimates: Mapping[int, Sequence[np.ndarray]],
    tracks: Mapping[int, pd.DataFrame],
) -> dict[str, np.ndarray]:
    """Rows (time, position) of detections and estimates; rows (time, id, position) of truth and tracks."""
    model = world.models[0] if isinstance(world.source, Case) else world.source.model
    sensor = compile_model(model, case.scans.poses).sensors[0]
    truth = case.truth
    scans = case.scans.seen_by(sensor)
    times = scans.times
    detections = _rows(scans.times, scans.points)
    if len(detections) > MAX_DETECTIONS_SHOWN:
        detections = detections[np.linspace(0, len(detections) - 1, MAX_DETECTIONS_SHOWN).astype(int)]
    arrays = {"example_detections": detections}
    arrays |= {f"example_estimates_{number}": _rows(times, rows) for number, rows in estimates.items()}
    for number, table in tracks.items():
        columns = table[["id", *world.entry.position_columns]].to_numpy(float)
        arrays[f"example_tracks_{number}"] = np.column_stack([times[time_indices(table, case)], columns])
    if truth is None:
        return arrays
    positions = _rows(times, truth.select(world.entry.position_columns))
    ids = np.zeros(len(positions)) if truth.ids is None else np.concatenate(truth.ids)
    arrays["example_truth"] = np.insert(positions, 1, ids, axis=1)
    measurement = sensor.measurement
    if {model.state_columns[index] for index in measurement.read} <= set(truth.columns):
        states = [
            np.pad(own, [(0, 0), (0, sensor.context.modes.width)])
            for own in truth.select(model.state_columns)
        ]
        measured = [
            wrap(measurement.measure(rows, time), measurement.periods)
            for rows, time in zip(states, times, strict=True)
        ]
        arrays["example_periods"] = measurement.periods
        arrays["example_truth_measured"] = np.insert(_rows(times, measured), 1, ids, axis=1)
    return arrays


def _rows(times: np.ndarray, per_scan: Sequence[np.ndarray]) -> np.ndarray:
    """All scans' rows in one array, with the time as a first column."""
    return np.column_stack([np.repeat(times, [len(rows) for rows in per_scan]), np.concatenate(per_scan)])
