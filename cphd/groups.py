"""Several recordings in one table, each tracked on its own."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.files.scans import DetectionSeries
from cphd.result import Result, linked_rows

_WORTH_WORKERS = 20_000  # detections: fewer are tracked before a process has started


class Groups:
    """What `Filter.run_groups` returns: the tables of `Result` for all groups, with the group's columns.

    Ids are unique across the groups. `results` has each group's own `Result`, by its value, or by a tuple of
    values if there are several columns.
    """

    def __init__(self, columns: list[str], results: dict[tuple, Result]) -> None:
        self._columns, self._results, issued = columns, results, 0
        self.results = {key if len(key) > 1 else key[0]: result for key, result in results.items()}
        for result in results.values():
            result._number_from(issued)
            issued = max(issued, result._tracks.ids.max(initial=0))

    @property
    def log_likelihood(self) -> float:
        return sum(result.log_likelihood for result in self._results.values())

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return self._joined(lambda result: result.estimates, renumber=True)

    @cached_property
    def cardinality(self) -> pd.DataFrame:
        return self._joined(lambda result: result.cardinality)

    @cached_property
    def scans(self) -> pd.DataFrame:
        return self._joined(lambda result: result.scans)

    def estimates_with_uncertainty(self) -> pd.DataFrame:
        return self._joined(Result.estimates_with_uncertainty, renumber=True)

    def tracks(self, *, uncertainty: bool = False) -> pd.DataFrame:
        return self._joined(lambda result: result.tracks(uncertainty=uncertainty))

    def live(self, lag: int = 0, *, uncertainty: bool = False) -> pd.DataFrame:
        return self._joined(lambda result: result.live(lag, uncertainty=uncertainty), renumber=True)

    def linked(self) -> pd.DataFrame:
        return linked_rows(list(self._results.values()))

    def _joined(self, table_of: Callable[[Result], pd.DataFrame], *, renumber: bool = False) -> pd.DataFrame:
        parts, issued = [], 0
        for key, result in self._results.items():
            table = table_of(result).copy()
            if renumber:
                table = table.assign(
                    **{name: table[name] + issued for name in ("id", "parent") if name in table}
                )
                issued = table["id"].to_numpy().max(initial=issued)
            place = next((k for k, name in enumerate(table) if name.startswith("std_")), table.shape[1])
            for name, value in reversed(list(zip(self._columns, key, strict=True))):
                table.insert(place, f"input_{name}" if name in table else name, value)
            parts.append(table)
        return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def track_groups(
    run: Callable[[DetectionSeries], Result],
    columns: list[str],
    groups: Mapping[tuple, DetectionSeries],
    jobs: int | None,
) -> Groups:
    from joblib import Parallel, cpu_count, delayed

    if jobs is not None and (not isinstance(jobs, int | np.integer) or jobs < 1):
        raise InputError(f"jobs must be a whole number of at least 1, not {jobs!r}")
    size = sum(len(points) for scans in groups.values() for points in scans.points)
    jobs = jobs or (cpu_count() if size > _WORTH_WORKERS else 1)
    names = {key: ", ".join(f"{c} = {v}" for c, v in zip(columns, key, strict=True)) for key in groups}
    # The table itself stays here.
    tasks = (delayed(_tracked)(run, replace(scans, origin=None), names[key]) for key, scans in groups.items())
    results = {}
    for (key, scans), (result, caught) in zip(
        groups.items(), Parallel(min(jobs, len(groups)), max_nbytes=None)(tasks), strict=True
    ):
        results[key], result._sensor_scans = result, scans
        for message, category in caught:
            warnings.warn(f"{names[key]}: {message}", category, stacklevel=3)
    return Groups(columns, results)


def _tracked(
    run: Callable[[DetectionSeries], Result], scans: DetectionSeries, name: str
) -> tuple[Result, list[tuple[str, Any]]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            (result := run(scans)).tracks()
        except InputError as error:
            raise type(error)(f"{name}: {error}") from None
    return result, [(str(warning.message), warning.category) for warning in caught]
