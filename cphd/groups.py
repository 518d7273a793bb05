"""Several recordings in one table, each tracked on its own."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.files.scans import DetectionSeries, GroupedTable
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.numerics.arrays import Floats
from cphd.result import Result, linked_rows
from cphd.tables.table import Table

_WORTH_WORKERS = 20_000  # detections: fewer are tracked before a process has started


class Groups:
    """The tables of `Result` for several recordings, which `Filter.run_groups` returns.

    Each table has the rows of one group after another, and the group's columns. Its ids are unique across the
    groups.

    Attributes
    ----------
    model : Model
        The model of all the groups that have none of their own.
    results : dict of Result
        Each group's own result, which also has its `history` and `intensity`. The key is the group's value,
        or a tuple of values if there are several columns. Its `tracks()` and `linked()` have the same ids as
        here; the ids of its other tables start again in each group.
    """

    def __init__(self, columns: list[str], results: dict[tuple, Result], model: Model) -> None:
        self._columns = columns
        self._results = results
        self.results = {key if len(key) > 1 else key[0]: result for key, result in results.items()}
        self.model = model
        issued = 0
        for result in results.values():
            result._number_from(issued)
            issued = max(issued, result._tracks.ids.max(initial=0))

    @property
    def log_likelihood(self) -> float:
        """The sum of the groups' log-likelihoods."""
        return sum(result.log_likelihood for result in self._results.values())

    @cached_property
    def detections(self) -> pd.DataFrame:
        """`Result.detections` of all groups."""
        return self._joined(lambda result: result.detections)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """`Result.estimates` of all groups."""
        return self._joined(lambda result: result.estimates, renumber=True)

    @cached_property
    def lineage(self) -> pd.DataFrame:
        """`Result.lineage` of all groups, in the ids of `estimates`."""
        # It has every id of the estimates, so both tables are shifted by the same numbers.
        return self._joined(lambda result: result.lineage, renumber=True)

    @cached_property
    def cardinality(self) -> pd.DataFrame:
        """`Result.cardinality` of all groups."""
        return self._joined(lambda result: result.cardinality)

    @cached_property
    def scans(self) -> pd.DataFrame:
        """`Result.scans` of all groups."""
        return self._joined(lambda result: result.scans)

    def estimates_with_uncertainty(self) -> pd.DataFrame:
        """Give the estimates of all groups with their root mean square errors.

        Returns
        -------
        DataFrame
            `estimates`, and then each state column's standard deviation, as std_x, std_y, ...
        """
        return self._joined(Result.estimates_with_uncertainty, renumber=True)

    def tracks(self, *, uncertainty: bool = False) -> pd.DataFrame:
        """Give the smoothed tracks of all groups.

        Parameters
        ----------
        uncertainty : bool, default False
            Whether to add each state column's standard deviation, as std_x, std_y, ...

        Returns
        -------
        DataFrame
            As `Result.tracks`, with the group's columns before any standard deviations.
        """
        return self._joined(lambda result: result.tracks(uncertainty=uncertainty))

    def live(self, lag: int = 0, *, uncertainty: bool = False) -> pd.DataFrame:
        """Give the live tracks of all groups.

        Parameters
        ----------
        lag : int, default 0
            The number of later scans that each scan's tracks may use, from 0 to 1,000.
        uncertainty : bool, default False
            Whether to add each state column's standard deviation, as std_x, std_y, ...

        Returns
        -------
        DataFrame
            As `Result.live`, with the group's columns before any standard deviations.

        Raises
        ------
        InputError
            If the lag is no whole number in that range.
        """
        return self._joined(lambda result: result.live(lag, uncertainty=uncertainty), renumber=True)

    def linked(self) -> pd.DataFrame:
        """Give the input again, with the track to which each row belongs.

        Returns
        -------
        DataFrame
            As `Result.linked`: in the input's own order, and with the ids of `tracks()`.
        """
        return linked_rows(list(self._results.values()))

    @property
    def track_covariances(self) -> Floats:
        """The covariance of the state's error in each row of `tracks()`, shape (rows, d, d).

        If groups have models of their own, the columns that a group's state lacks are NaN, as in `tracks()`.
        """
        parts = [result.track_covariances for result in self._results.values()]
        size = max(part.shape[1] for part in parts)
        widths = [[(0, 0), *[(0, size - part.shape[1])] * 2] for part in parts]
        return np.concatenate(
            [np.pad(part, width, constant_values=np.nan) for part, width in zip(parts, widths, strict=True)]
        )

    def _joined(self, table_of: Callable[[Result], pd.DataFrame], *, renumber: bool = False) -> pd.DataFrame:
        """One table of every group in turn. With `renumber`, each group's ids follow those of the last."""
        parts = []
        issued = 0
        for key, result in self._results.items():
            table = table_of(result).copy()
            if renumber:
                table["id"] += issued
                if "parent" in table:
                    table["parent"] += issued
                issued = table["id"].to_numpy().max(initial=issued)
            self._insert_group(table, key)
            parts.append(table)
        # An empty part could change the columns' types.
        filled = [part for part in parts if len(part)]
        widest = max(parts, key=lambda part: part.shape[1])  # groups' own models may have other columns
        joined = pd.concat(filled or parts[:1], ignore_index=True)
        return joined.reindex(columns=list(dict.fromkeys([*widest, *joined])))

    def _insert_group(self, table: pd.DataFrame, key: tuple) -> None:
        """The group's columns go last, but before any standard deviations."""
        deviations = [index for index, name in enumerate(table) if name.startswith("std_")]
        first = deviations[0] if deviations else table.shape[1]
        for name, value in reversed(list(zip(self._columns, key, strict=True))):
            table.insert(first, f"input_{name}" if name in table else name, value)


def track_groups(
    run: Callable[[Model, DetectionSeries], Result],
    read: Callable[[Table, CompiledModel], DetectionSeries],
    model: Model,
    own_models: Mapping[Any, Model],
    table: GroupedTable,
    jobs: int | None,
) -> Groups:
    """Filter and track each group, perhaps in other processes, and name it in its warnings and errors."""
    from joblib import Parallel, cpu_count, delayed

    if jobs is not None and (not isinstance(jobs, int | np.integer) or jobs < 1):
        raise InputError(f"jobs must be a whole number of at least 1, not {jobs!r}")
    columns = table.columns
    models = _model_of_each(table.parts, model, own_models)
    groups = {key: read(part, compile_model(models[key])) for key, part in table.parts.items()}
    size = sum(len(points) for scans in groups.values() for points in scans.points)
    jobs = jobs or (cpu_count() if size > _WORTH_WORKERS else 1)
    names = {key: ", ".join(f"{c} = {v}" for c, v in zip(columns, key, strict=True)) for key in groups}
    # The table itself stays here.
    tasks = (
        delayed(_tracked)(partial(run, models[key]), replace(scans, origin=None), names[key])
        for key, scans in groups.items()
    )
    outcomes = Parallel(min(jobs, len(groups)), max_nbytes=None)(tasks)
    results = {}
    for (key, scans), (result, caught) in zip(groups.items(), outcomes, strict=True):
        result._sensor_scans = scans  # with its origin again
        results[key] = result
        for message, category in caught:
            warnings.warn(f"{names[key]}: {message}", category, stacklevel=3)
    return Groups(columns, results, model)


def _model_of_each(
    keys: Iterable[tuple], common: Model, own_models: Mapping[Any, Model]
) -> dict[tuple, Model]:
    """The table's columns were found once, for the common model, so the others must have the same."""
    models = dict.fromkeys(keys, common)
    for key, own in own_models.items():
        values = key if isinstance(key, tuple) else (key,)
        if values not in models:
            raise InputError(f"models: there is no group {key!r} in the table")
        if _reading_of(own) != _reading_of(common):
            raise InputError(
                f"models: that of the group {key!r} must have the sensors' columns of the filter's"
            )
        models[values] = own
    return models


def _reading_of(model: Model) -> tuple:
    compiled = compile_model(model)
    columns = [(each.key, each.table_columns, each.further_columns) for each in compiled.sensors]
    return compiled.projection, columns


def _tracked(
    run: Callable[[DetectionSeries], Result], scans: DetectionSeries, name: str
) -> tuple[Result, list[tuple[str, Any]]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = run(scans)
            result.tracks()  # made here, so that the workers share that work too
        except InputError as error:
            raise type(error)(f"{name}: {error}") from None
    return result, [(str(warning.message), warning.category) for warning in caught]
