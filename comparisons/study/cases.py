"""What the filters of one run are given, and what they are scored against."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from comparisons.bounds.associations import KnownAssociations
from comparisons.scenarios import Scenario
from comparisons.simulation import simulate
from cphd import Model
from cphd.errors import InputError, TrackingWarning
from cphd.files.scans import DetectionSeries, read_scans
from cphd.files.states import read_states
from cphd.models.clock import JITTER
from cphd.models.compiled import compile_model
from cphd.models.earth import GEODETIC


@dataclass(frozen=True)
class ScoredTruth:
    """The true targets at each of K times, in the state columns that are known."""

    columns: tuple[str, ...]
    states: Sequence[np.ndarray]  # K of (n, columns)
    ids: Sequence[np.ndarray] | None  # K of (n,)
    parents: Sequence[np.ndarray] | None  # K of (n,), 0 for none

    def select(self, columns: Sequence[str]) -> Sequence[np.ndarray]:
        """The states in another model's columns, with zeros where the truth has no such column."""
        if tuple(columns) == self.columns:
            return self.states
        chooser = np.equal.outer(np.array(self.columns), np.array(columns)).astype(float)
        return [states @ chooser for states in self.states]


@dataclass(frozen=True)
class Case:
    """The scans of one run, and their truth if there is one."""

    scans: DetectionSeries
    truth: ScoredTruth | None
    known: KnownAssociations | None = None  # of a simulation


def simulated_case(scenario: Scenario, seed: int) -> Case:
    """One draw of a scenario, with the associations that made its detections."""
    drawn = simulate(scenario, rng=seed)
    columns = scenario.model.state_columns
    truth = ScoredTruth(columns, drawn.truth_states, drawn.truth_ids, drawn.truth_parents)
    time_indices = drawn.scans.time_indices.tolist()
    known = KnownAssociations(
        scans=drawn.scans,
        ids=[drawn.truth_ids[index] for index in time_indices],
        parents=[drawn.truth_parents[index] for index in time_indices],
        states=[drawn.truth_states[index] for index in time_indices],
        detections=drawn._detected,
    )
    return Case(drawn.scans, truth, known)


def recorded_case(
    detections: Any, model: Model, truth: Any, columns: Mapping[str, str] | None, date_order: str | None
) -> Case:
    """Read detections and perhaps their truth, whose positions are put in the model's own plane."""
    scans = read_scans(detections, model, columns=columns, date_order=date_order)
    if not len(scans.times):
        raise InputError("The detections hold no scan, so there is nothing to compare filters on.")
    if truth is None:
        return Case(scans, None)
    name = "the truth" if isinstance(truth, pd.DataFrame) else os.fspath(truth)
    table = read_states(truth, names=model.state_columns, columns=columns, date_order=date_order)
    projection = compile_model(model).projection
    geodetic = GEODETIC[: len(model.motion.position_columns)]
    if projection and set(geodetic) <= set(table):
        flat = projection.flat(table[list(geodetic)].to_numpy(float))
        table = table.assign(**dict(zip(model.motion.position_columns, flat.T, strict=True)))
    return Case(scans, _truth_by_scan(table, name, np.unique(scans.times), model))


def _truth_by_scan(table: pd.DataFrame, name: str, times: np.ndarray, model: Model) -> ScoredTruth:
    """Split a table of true states among the scans at these times."""
    missing = [column for column in model.motion.position_columns if column not in table]
    if missing:
        raise InputError(f"{name} has no column {', '.join(missing)}. Name the positions as the model does.")
    columns = [column for column in model.state_columns if column in table and table[column].notna().all()]
    if not set(columns) >= set(model.motion.position_columns):
        lacks_position = table[list(model.motion.position_columns)].isna().any(axis=1)
        time = table["time"][lacks_position].iloc[0]
        raise InputError(f"{name}: the row at time {time:.15g} lacks a position. Mend or remove it.")

    row_times = table["time"].to_numpy(float)
    midpoints = (times[1:] + times[:-1]) / 2
    scan = np.searchsorted(midpoints, row_times)  # the nearest to each row
    at_scan = np.abs(row_times - times[scan]) <= JITTER * model.time.step * (1 + 1e-9)
    if not at_scan.any():
        raise InputError(f"{name} has no row at the time of a scan. Use the detections' clock and unit.")
    if not at_scan.all():
        message = (
            f"{name}: {np.sum(~at_scan)} rows, the first at time {row_times[~at_scan][0]:.15g}, are at no "
            "scan and are left out. Set start and end under [time] if the scans should cover them."
        )
        warnings.warn(message, TrackingWarning, stacklevel=1)
    order = np.flatnonzero(at_scan)[np.argsort(scan[at_scan], kind="stable")]
    table = table.iloc[order]
    scan = scan[order]
    bounds = np.searchsorted(scan, np.arange(1, len(times)))
    states = np.split(np.ascontiguousarray(table[columns].to_numpy(float)), bounds)
    if "id" not in table or table["id"].isna().any():
        return ScoredTruth(tuple(columns), states, None, None)

    repeated = pd.MultiIndex.from_arrays([scan, table["id"]]).duplicated()
    if repeated.any():
        time = table["time"].iloc[repeated.argmax()]
        target = table["id"].iloc[repeated.argmax()]
        raise InputError(f"{name}: id {target} is twice in the scan at time {time:.15g}. Keep one row.")
    names = pd.Index(table["id"].unique())
    ids = names.get_indexer(table["id"]) + 1
    parents = names.get_indexer(table["parent"]) + 1 if "parent" in table else np.zeros_like(ids)
    return ScoredTruth(tuple(columns), states, np.split(ids, bounds), np.split(parents, bounds))
