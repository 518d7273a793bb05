"""The runs of each world, stacked into arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from comparisons.study.filter_names import filter_names
from comparisons.study.records import LIVE_SCORES, TRACK_SCORES, Manifest, RunRecord, Settings, WorldEntry
from comparisons.tables.ranking import CRITERIA, criterion
from cphd.errors import InputError


@dataclass(frozen=True, eq=False)
class WorldResults:
    """R runs of F filters on K scans. Only filters of one world saw the same scans and can be paired."""

    settings: Settings
    entry: WorldEntry
    records: list[RunRecord]  # those with results, in order of run
    rank: str | None = None

    @cached_property
    def labels(self) -> list[str]:
        return [entry.label for entry in self.entry.filters]

    @cached_property
    def names(self) -> list[str]:
        """For readers; the labels are for programs."""
        return filter_names(self.entry.filters)

    @property
    def times(self) -> np.ndarray:
        return self.records[0].arrays["times"]

    @property
    def example(self) -> dict[str, np.ndarray] | None:
        """The arrays of the first run, if it has the rows that the pictures show."""
        arrays = self.records[0].arrays
        return arrays if "example_detections" in arrays else None

    @property
    def criterion(self) -> str:
        """The metric by which filters are ranked."""
        return criterion(self.settings, self.rank)

    @property
    def sign(self) -> int:
        """The factor that makes a lower criterion the better one."""
        return CRITERIA[self.criterion].sign

    @property
    def best_of_each_backend(self) -> list[int]:
        """The index of each backend's best filter, the better backend first."""
        samples = self.run_means[self.criterion]
        counts = np.isfinite(samples).sum(axis=0)
        losses = self.sign * np.nansum(samples, axis=0) / np.maximum(counts, 1)
        best: dict[str, int] = {}
        for index in np.argsort(losses, kind="stable"):
            if counts[index]:
                best.setdefault(self.entry.filters[index].backend, int(index))
        return list(best.values())

    @cached_property
    def empty(self) -> np.ndarray:
        """(R,): whether the run had no target at all."""
        counts = self.scores.get("count_true", np.ones((len(self.records), 1, 1)))
        return np.count_nonzero(counts > 0, axis=(1, 2)) == 0

    @cached_property
    def floors(self) -> np.ndarray:
        """(R, 2, K): filtered and smoothed; NaN in runs that have none."""
        absent = np.full((2, len(self.times)), np.nan)
        return np.array([record.arrays.get("floor", absent) for record in self.records])

    @cached_property
    def finished(self) -> np.ndarray:
        """(R, F): whether the filter finished the run."""
        return np.array([[not error for error in record.errors] for record in self.records])

    @cached_property
    def scores(self) -> dict[str, np.ndarray]:
        """Per metric that any filter has, (R, F, K)."""
        stacked = self.stack("scores")
        scores = {name: stacked[..., index] for index, name in enumerate(self.records[0].metrics)}
        if "count_error" in scores:
            scores["count_error_absolute"] = np.abs(scores["count_error"])
        return {name: values for name, values in scores.items() if not np.isnan(values).all()}

    @cached_property
    def run_means(self) -> dict[str, np.ndarray]:
        """Per metric, the mean over scans, (R, F); and the scores and times of whole runs."""
        means = {name: values.mean(axis=2) for name, values in self.scores.items()}
        for name in self.totals:
            values = np.array([self._total(record, name) for record in self.records])
            if not np.isnan(values).all():
                means[name] = values
        return means | {"cpu_seconds": self.stack("cpu_seconds")}

    @cached_property
    def totals(self) -> list[str]:
        """The scores of whole runs that every run has. Runs that an earlier release stored have fewer."""
        return [name for name in self.records[0].totals if all(name in run.totals for run in self.records)]

    def _total(self, record: RunRecord, name: str) -> np.ndarray:
        return record.arrays["totals"][:, record.totals.index(name)]

    @property
    def ms_per_scan(self) -> np.ndarray:
        return self.run_means["cpu_seconds"] * 1e3 / len(self.times)

    @property
    def ranked_cost(self) -> np.ndarray:
        """In ms per scan: the filter's and, if tracks are ranked, theirs."""
        for names in (TRACK_SCORES, LIVE_SCORES):
            if self.criterion in names:
                return self.ms_per_scan + self.run_means[names.seconds] * 1e3 / len(self.times)
        return self.ms_per_scan

    def stack(self, name: str) -> np.ndarray:
        """One of the records' arrays, with the runs along a new first axis."""
        return np.stack([record.arrays[name] for record in self.records])


def by_world(manifest: Manifest, records: Iterable[RunRecord], rank: str | None) -> list[WorldResults]:
    """Worlds in which some filter finished some run."""
    usable = sorted((record for record in records if record.has_results), key=lambda record: record.run)
    worlds = [
        WorldResults(manifest.settings, entry, [record for record in usable if record.world == index], rank)
        for index, entry in enumerate(manifest.settings.worlds)
    ]
    worlds = [world for world in worlds if world.records]
    for world in worlds:
        if rank and world.criterion not in world.run_means:
            where = f" at {world.entry.label}" if world.entry.settings else ""
            raise InputError(
                f"--rank {rank}: no run{where} has that score. Rank by another; `cphd report` can."
            )
    return worlds
