"""The tables of a whole run."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.estimates.intensity import Intensity, with_deviations
from cphd.estimates.records import FilterRecord, Scan
from cphd.files.origin import joined
from cphd.files.scans import DetectionSeries
from cphd.models.clock import JITTER
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.earth import GEODETIC
from cphd.numerics.arrays import Floats
from cphd.running.finished_run import FinishedRun
from cphd.running.live import LiveScan
from cphd.running.loop import merged
from cphd.running.stream import seconds_of
from cphd.tracking.tracks import Tracks, as_published

_NEGLIGIBLE = 1e-16  # rows of the cardinality table below this, predicted and updated, are left out


class Result:
    """What `run` returns. Each table is made when first asked for, with times in the form of the input's."""

    def __init__(self, run: FinishedRun, records: list[FilterRecord]) -> None:
        self.model = run.model
        self._run = run
        self._sensor_scans = run.scans
        self._records = records

    @property
    def _compiled(self) -> CompiledModel:
        """Made afresh, as it cannot be pickled."""
        return compile_model(self.model)

    @cached_property
    def _scans(self) -> DetectionSeries:
        """One for each time, with the detections of the sensor that pictures show."""
        return self._sensor_scans.seen_by(self._compiled.primary_sensor)

    @cached_property
    def history(self) -> tuple[Scan, ...]:
        """What `step` would have returned at each scan; with a report_rate, of the reporters only."""
        return tuple(merged(self._records[span]) for span in self._sensor_scans.scans_by_time())

    @property
    def log_likelihood(self) -> float:
        """Of all the detections, under the model."""
        return sum(scan.log_likelihood for scan in self.history)

    @cached_property
    def detections(self) -> pd.DataFrame:
        """The detections as they were read: time and the sensor's columns."""
        return self._sensor_scans.to_frame(self.model)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """What the filter knew at each scan: time, id, the state columns and weight."""
        states = self._joined("states").reshape(-1, len(self.model.state_columns))
        return pd.DataFrame(
            {
                "time": self._times(self._scan_of_estimate),
                "id": self._joined("ids"),
                **dict(zip(self.model.state_columns, states.T, strict=True)),
                "weight": self._joined("weights"),
                **on_earth(self._compiled, states),
            }
        )

    @cached_property
    def lineage(self) -> pd.DataFrame:
        """Each id of `estimates` once: the time when it was first reported, id, and its parent's id."""
        ids, first = np.unique(self._joined("ids"), return_index=True)
        times = self._times(self._scan_of_estimate[first])
        return pd.DataFrame({"time": times, "id": ids, "parent": _optional(self._joined("parents")[first])})

    @cached_property
    def cardinality(self) -> pd.DataFrame:
        """The distribution of the number of targets: time, n, predicted and updated."""
        counts, predicted, updated = [], [], []
        # Among reports at their own times, only the last of each step.
        clock, stamps = self.model.time, self._scans.times
        slots = (
            np.ceil((stamps - clock.before(stamps[0])) / clock.step) if self._compiled.report_rate else stamps
        )
        for scan, listed in zip(self.history, np.diff(slots, append=np.inf) > 0, strict=True):
            offset, before = scan.predicted
            after = np.zeros(len(before))
            after[scan.updated.counts - offset] = scan.updated.probabilities
            kept = np.flatnonzero(listed & (np.maximum(before, after) >= _NEGLIGIBLE))
            counts.append(offset + kept)
            predicted.append(before[kept])
            updated.append(after[kept])
        times = self._times(np.repeat(np.arange(len(counts)), [len(kept) for kept in counts]))
        columns: dict[str, list] = {"n": counts, "predicted": predicted, "updated": updated}
        return pd.DataFrame({"time": times, **{name: np.concatenate(rows) for name, rows in columns.items()}})

    @cached_property
    def scans(self) -> pd.DataFrame:
        """Per scan: time, detections, count_map, count_mean, count_variance and log_likelihood."""
        return pd.DataFrame(
            {
                "time": self._times(np.arange(len(self.history))),
                "detections": [scan.detections for scan in self.history],
                "count_map": [scan.updated.mode for scan in self.history],
                "count_mean": [scan.updated.mean for scan in self.history],
                "count_variance": [scan.updated.variance for scan in self.history],
                "log_likelihood": [scan.log_likelihood for scan in self.history],
            }
        )

    def estimates_with_uncertainty(self) -> pd.DataFrame:
        """`estimates`, and then each state column's standard deviation, as std_x, std_y, ..."""
        return with_deviations(self.estimates, self.model.state_columns, self._joined("covariances"))

    def tracks(self, *, uncertainty: bool = False) -> pd.DataFrame:
        """Smoothed tracks that use the whole file: time, id, parent, the state and, if asked, its std_x, ...

        Their ids are their own, not those of `estimates`. A parent that survives a spawn keeps its id.
        """
        return self._table(self._tracks, uncertainty)

    def live(self, lag: int = 0, *, uncertainty: bool = False) -> pd.DataFrame:
        """As `tracks()`, but each scan's rows use only `lag` later scans: what `Filter.live` would report."""
        return self._table(self._run.live(self._records, lag), uncertainty)

    def linked(self) -> pd.DataFrame:
        """Every row of the input as it was, with the track_id and parent_track_id of `tracks()`, if any.

        Columns of the input that have those names are kept as input_track_id and input_parent_track_id.
        """
        return linked_rows([self])

    @property
    def track_covariances(self) -> Floats:
        """(rows, d, d): of the state's error in each row of `tracks()`."""
        return self._shown(self._tracks).covariances

    def _shown(self, rows: Tracks) -> Tracks:
        return as_published(rows, self._sensor_scans.time_indices, self._compiled)

    def _table(self, rows: Tracks, uncertainty: bool) -> pd.DataFrame:
        rows = self._shown(rows)
        return track_table(self._compiled, self._times(rows.scans), rows, uncertainty)

    @cached_property
    def _tracks(self) -> Tracks:
        return self._run.tracks(self._records)

    def _number_from(self, issued: int) -> None:
        rows = self._tracks
        self._tracks = rows._replace(
            ids=rows.ids + issued, parents=rows.parents + issued * (rows.parents > 0)
        )

    def intensity(self, time: Any = None) -> Intensity:
        """The particles or components after the scan at this time, or else the last. It filters again."""
        times, labels = self._scans.times, pd.Index(self._scans.labels)
        if time is None:
            return self._run.intensity(len(times) - 1)
        if len(named := np.flatnonzero(labels.astype(str) == str(time))):
            return self._run.intensity(int(named[0]))
        gaps = abs(times - seconds_of(time))
        if gaps.min() > JITTER * self.model.time.step:
            raise InputError(f"there is no scan at time {time}; the nearest is at {labels[gaps.argmin()]}")
        return self._run.intensity(int(gaps.argmin()))

    @property
    def _scan_of_estimate(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.history)), [len(scan.ids) for scan in self.history])

    def _joined(self, field: str) -> np.ndarray:
        return np.concatenate([getattr(scan, field) for scan in self.history])

    def _times(self, scan: np.ndarray) -> pd.Index:
        return pd.Index(self._scans.labels).take(scan)


def linked_rows(results: list[Result]) -> pd.DataFrame:
    """For results whose detections are rows of one table."""
    offsets = np.cumsum([0, *(sum(map(len, result._sensor_scans.points)) for result in results)])
    origins = [result._sensor_scans.origin for result in results if result._sensor_scans.origin]
    rows, numbers = (
        joined(origins, offsets).rows() if origins else (results[0].detections, np.arange(offsets[-1]))
    )
    by_detection = np.zeros((2, offsets[-1] + 1), np.int64)  # the last serves rows that are no detection
    for result, offset in zip(results, offsets, strict=False):
        tracks = result._tracks
        seen = tracks.detections >= 0
        by_detection[:, offset + tracks.detections[seen]] = tracks.ids[seen], tracks.parents[seen]
    added = {}
    for name, values in zip(("track_id", "parent_track_id"), by_detection, strict=True):
        added[name], kept = _optional(values[numbers]), name
        while kept in rows.columns:
            kept = f"input_{kept}"
        rows = rows.rename(columns={name: kept})
    return rows.assign(**added)


def track_table(
    compiled: CompiledModel, times: Any, rows: Tracks | LiveScan, uncertainty: bool
) -> pd.DataFrame:
    columns = dict(zip(compiled.columns, rows.states.T, strict=True)) | on_earth(compiled, rows.states)
    table = pd.DataFrame({"time": times, "id": rows.ids, "parent": _optional(rows.parents), **columns})
    return with_deviations(table, compiled.columns, rows.covariances) if uncertainty else table


def on_earth(compiled: CompiledModel, states: Floats) -> dict[str, Floats]:
    """The columns lat, lon and perhaps alt, if a sensor is geodetic."""
    if compiled.projection is None:
        return {}
    return dict(zip(GEODETIC, compiled.projection.geodetic(states[:, compiled.position]).T, strict=False))


def _optional(ids: np.ndarray) -> pd.arrays.IntegerArray:
    """Ids with 0 as missing."""
    return pd.arrays.IntegerArray(ids, mask=ids == 0)
