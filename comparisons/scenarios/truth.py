"""True targets scan by scan, and the times of those scans."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cphd import InputError, Model
from cphd.files.states import read_states
from cphd.limits import MAX_SCANS
from cphd.models.clock import JITTER
from cphd.models.tables import ModelTables
from cphd.numerics.arrays import Floats, Ints


class Truth(NamedTuple):
    """For each of K scans: states (n, D) with their modes, ids (n,) from 1, and parents (n,) or 0."""

    times: Floats
    states: list[Floats]
    ids: list[Ints]
    parents: list[Ints]


def start_time(model: ModelTables) -> float:
    """The time of the initial targets, one step before the first scan."""
    return model.time.start or 0.0


def scan_times(model: ModelTables, last: float | None = None) -> Floats:
    """Every step from start + step to the model's end, else to `last`."""
    end = last if model.time.end is None else model.time.end
    if end is None:
        raise InputError("time.end: a simulation needs to know when to stop; give `end` under [time].")
    start = start_time(model)
    step = model.time.step
    count = np.floor((end - start) / step + JITTER)
    if not 1 <= count <= MAX_SCANS:
        raise InputError(
            f"time: from {start:.15g} to {end:.15g} there are {count:,.0f} steps of {step:g}, but a "
            f"simulation needs 1 to {MAX_SCANS:,}; check start, end and step."
        )
    return start + step * np.arange(1, int(count) + 1)


def gather(times: Floats, scans: Ints, states: Floats, ids: Ints, parents: Ints) -> Truth:
    """Split rows by their scan's index. Rows outside the run are left out."""
    order = np.argsort(scans, kind="stable")
    edges = np.searchsorted(scans[order], np.arange(len(times) + 1)).tolist()

    def by_scan(values: np.ndarray) -> list[np.ndarray]:
        ordered = values[order]
        ordered.flags.writeable = False  # a fixed truth is shared by every run
        return [ordered[edges[k] : edges[k + 1]] for k in range(len(times))]

    return Truth(times, by_scan(states), by_scan(ids), by_scan(parents))


class TruthTable:
    """Truth read from a file, and kept by value so that it travels to other machines."""

    def __init__(self, path: Path, model: Model) -> None:
        self.path = path
        self.table = read_states(path, names=model.state_columns)

    def describe(self) -> str:
        """A hash of the table, by which a resumed study knows it again."""
        return hashlib.sha256(self.table.to_csv(index=False, lineterminator="\n").encode()).hexdigest()[:16]

    def truth(self, model: Model) -> Truth:
        """The rows at each of the model's scans."""
        table = self.table
        missing = [name for name in ("id", *model.state_columns) if name not in table]
        if missing:
            raise InputError(
                f"{self.path}: a scenario's truth needs an id and the whole state; add {', '.join(missing)}."
            )
        states = table[list(model.state_columns)].to_numpy(float)
        row_times = table["time"].to_numpy(float)
        self._refuse(~np.isfinite(states).all(axis=1), "has a missing value; fill it in")
        times, scans = self._scans(model, row_times)
        if len(scans) and not ((scans >= 0) & (scans < len(times))).any():
            raise InputError(f"{self.path}: no row lies between time.start and time.end; correct those.")
        ids, parents = self._lineage()
        usual = model.motion._modes.usual  # a table has no modes, so the sensor averages over them
        states = np.hstack([states, np.tile(usual[1:], (len(states), 1))])
        return gather(times, scans, states, ids, parents)

    def _scans(self, model: Model, row_times: Floats) -> tuple[Floats, Ints]:
        """The times of the scans, and each row's index among them, which is out of range outside the run."""
        start = start_time(model)
        end = model.time.end
        if not model.time.regular and len(row_times):
            inside = (row_times > start) & (row_times <= (np.inf if end is None else end))
            times = np.unique(row_times[inside])
            return times, np.where(inside, np.searchsorted(times, row_times), -1)
        slots, on_grid = model.time.slot(row_times, start)
        self._refuse(~on_grid, "is not a whole number of steps from time.start; set regular = false")
        last = row_times.max() if len(row_times) else None
        return scan_times(model, last), slots.astype(np.int64) - 1

    def _lineage(self) -> tuple[Ints, Ints]:
        """The file's own ids if they are whole numbers from 1; else numbers in order of appearance."""
        ids = self.table["id"]
        known = ids.unique().tolist()
        usable = all(isinstance(name, int) and name >= 1 for name in known)
        numbers = {name: name if usable else index for index, name in enumerate(known, 1)}
        parents = self.table["parent"].tolist() if "parent" in self.table else [None] * len(ids)
        return (
            np.array([numbers[name] for name in ids.tolist()], dtype=np.int64),
            np.array([numbers.get(name, 0) for name in parents], dtype=np.int64),
        )

    def _refuse(self, wrong: np.ndarray, complaint: str) -> None:
        if wrong.any():
            time = self.table["time"][wrong].iloc[0]
            raise InputError(f"{self.path}: the row at time {time:.15g} {complaint}.")
