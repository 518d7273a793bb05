"""The runs of each world, stacked into arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from comparisons.study.records import Manifest, RunRecord, Settings, WorldEntry


@dataclass(frozen=True, eq=False)
class WorldResults:
    """R runs of F filters on K scans. Only filters of one world saw the same scans and can be paired."""

    settings: Settings
    entry: WorldEntry
    records: list[RunRecord]  # those with results, in order of run

    @cached_property
    def labels(self) -> list[str]:
        return [entry.label for entry in self.entry.filters]

    @property
    def times(self) -> np.ndarray:
        return self.records[0].arrays["times"]

    @property
    def example(self) -> dict[str, np.ndarray] | None:
        arrays = self.records[0].arrays
        return arrays if "example_detections" in arrays else None

    @property
    def criterion(self) -> str:
        """The metric by which filters are ranked."""
        return "ospa_position" if self.settings.has_truth else "log_likelihood"

    @property
    def sign(self) -> int:
        """The factor that makes a lower criterion the better one."""
        return 1 if self.settings.has_truth else -1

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
        """Per metric, the mean over scans, (R, F); and the time of each run."""
        means = {name: values.mean(axis=2) for name, values in self.scores.items()}
        return means | {"cpu_seconds": self.stack("cpu_seconds")}

    @property
    def ms_per_scan(self) -> np.ndarray:
        return self.run_means["cpu_seconds"] * 1e3 / len(self.times)

    def stack(self, name: str) -> np.ndarray:
        return np.stack([record.arrays[name] for record in self.records])


def by_world(manifest: Manifest, records: Iterable[RunRecord]) -> list[WorldResults]:
    """Worlds in which some filter finished some run."""
    usable = sorted((record for record in records if record.has_results), key=lambda record: record.run)
    worlds = [
        WorldResults(manifest.settings, entry, [record for record in usable if record.world == index])
        for index, entry in enumerate(manifest.settings.worlds)
    ]
    return [world for world in worlds if world.records]
