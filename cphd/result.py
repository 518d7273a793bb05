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
from cphd.models.compiled import CompiledModel
from cphd.models.earth import GEODETIC
from cphd.numerics.arrays import Bools, Floats
from cphd.running.finished_run import FinishedRun
from cphd.running.live import LiveScan
from cphd.running.loop import merged
from cphd.running.stream import seconds_of
from cphd.tracking.tracks import MISS, Tracks, as_published

_NEGLIGIBLE = 1e-16  # rows of the cardinality table below this, predicted and updated, are left out
_SHOWN_ESTIMATES = 10  # in a notebook


class Result:
    """The tables of a whole run, which `Filter.run` returns.

    Each table is a DataFrame that is made when first asked for. Its times are in the form of the input's, and
    its states in the model's units. With a geodetic sensor, estimates and tracks also have lat, lon and
    perhaps alt. With a `SwitchingMotion`, they have the likeliest mode and each one's probability, p_NAME.

    Attributes
    ----------
    model : Model
        The model that was run, with the settings that were passed to the filter.
    """

    def __init__(self, run: FinishedRun, records: list[FilterRecord]) -> None:
        self.model = run.model
        self._run = run
        self._sensor_scans = run.scans
        self._records = records

    def _overview(self) -> dict[str, str]:
        """What can be said without making the tracks, which may take long."""
        scans = self.scans
        counts = scans["count_map"]
        first, last = scans["time"].iloc[[0, -1]]
        overview = {
            "Scans": f"{len(scans):,}, from time {first} to {last}",
            "Detections": f"{scans['detections'].sum():,}",
            "Targets": f"{counts.min():,} to {counts.max():,}, and {counts.iloc[-1]:,} at the last scan",
            "State": ", ".join(self.model.state_columns),
            "Log-likelihood": f"{self.log_likelihood:.2f}",
        }
        if "_tracks" in vars(self):
            _, first_rows = np.unique(self._tracks.ids, return_index=True)
            spawned = np.count_nonzero(self._tracks.parents[first_rows])
            overview["Tracks"] = f"{len(first_rows):,}, of which spawned: {spawned:,}"
        return overview | {"Tables": "tracks(), linked(), estimates, scans, cardinality, lineage, detections"}

    def __repr__(self) -> str:
        return "\n".join(["cphd.Result", *(f"  {name}: {text}" for name, text in self._overview().items())])

    def _repr_html_(self) -> str:
        """For a notebook: the overview, and the last estimates."""
        overview = pd.Series(self._overview()).to_frame().to_html(header=False)
        last = self.estimates.tail(min(len(self.history[-1].ids), _SHOWN_ESTIMATES))
        estimates = f"<p>Estimates at the last scan:</p>\n{last.to_html(index=False)}" if len(last) else ""
        return f"<p><strong>cphd.Result</strong></p>\n{overview}\n{estimates}"

    @property
    def _compiled(self) -> CompiledModel:
        """Made afresh, as it cannot be pickled."""
        return self._run.compiled()

    @cached_property
    def _scans(self) -> DetectionSeries:
        """One for each time, with the detections of the sensor that pictures show."""
        return self._sensor_scans.seen_by(self._compiled.primary_sensor)

    @cached_property
    def history(self) -> tuple[Scan, ...]:
        """The `Scan` that `step` would have returned at each time.

        With a `report_rate`, each has the estimates of only the targets that reported.
        """
        return tuple(merged(self._records[span]) for span in self._sensor_scans.scans_by_time())

    @property
    def log_likelihood(self) -> float:
        """The natural logarithm of the density of all the detections, under the model."""
        return sum(scan.log_likelihood for scan in self.history)

    @cached_property
    def detections(self) -> pd.DataFrame:
        """The detections as they were read: time, the sensor's name if it has one, and its columns."""
        return self._sensor_scans.to_frame(self.model)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """What the filter knew at each scan: time, id, the state columns and weight.

        The weight is the intensity's mass behind the estimate, in expected targets.
        """
        compiled = self._compiled
        states = self._joined("states").reshape(-1, len(self.model.state_columns))
        return pd.DataFrame(
            {
                "time": self._times(self._scan_of_estimate),
                "id": self._joined("ids"),
                **dict(zip(self.model.state_columns, states.T, strict=True)),
                "weight": self._joined("weights"),
                **on_earth(compiled, states),
                **compiled.modes.columns(self._joined("mode_probabilities")),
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
        """The distribution of the number of targets: time, n, predicted and updated.

        The last two are the probabilities of n targets before and after the scan. Rows in which both are
        below 1e-16 are left out. With a `report_rate`, only the last time of each step is listed.
        """
        counts = []
        predicted = []
        updated = []
        for scan, is_listed in zip(self.history, self._lists_cardinality(), strict=True):
            before = scan.predicted.probabilities
            after = np.zeros(len(before))  # on the predicted window, which holds the updated one
            after[scan.updated.counts - scan.predicted.offset] = scan.updated.probabilities
            kept = np.flatnonzero(is_listed & (np.maximum(before, after) >= _NEGLIGIBLE))
            counts.append(scan.predicted.offset + kept)
            predicted.append(before[kept])
            updated.append(after[kept])
        scan_of_row = np.repeat(np.arange(len(counts)), [len(own) for own in counts])
        return pd.DataFrame(
            {
                "time": self._times(scan_of_row),
                "n": np.concatenate(counts),
                "predicted": np.concatenate(predicted),
                "updated": np.concatenate(updated),
            }
        )

    def _lists_cardinality(self) -> Bools:
        """(times,): all; but among reports at their own times, only the last of each step."""
        times = self._scans.times
        if not self._compiled.report_rate:
            return np.ones(len(times), dtype=bool)
        clock = self.model.time
        steps = np.ceil((times - clock.before(times[0])) / clock.step)
        return np.diff(steps, append=np.inf) > 0

    @cached_property
    def scans(self) -> pd.DataFrame:
        """A row for each time: time, detections, count_map, count_mean, count_variance and log_likelihood.

        These are the number of detections; the mode, mean and variance of the number of targets after them;
        and their log density given the earlier scans.
        """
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
        """Give the estimates with their root mean square errors.

        Returns
        -------
        DataFrame
            `estimates`, and then each state column's standard deviation, as std_x, std_y, ...
        """
        return with_deviations(self.estimates, self.model.state_columns, self._joined("covariances"))

    def tracks(self, *, uncertainty: bool = False) -> pd.DataFrame:
        """Give the tracks, by data association and smoothing over the whole recording.

        Their ids are their own, not those of `estimates`. A parent that survives a spawn keeps its id, and
        both daughters of a division get new ones.

        Parameters
        ----------
        uncertainty : bool, default False
            Whether to add each state column's standard deviation, as std_x, std_y, ...

        Returns
        -------
        DataFrame
            A row for each track at each scan of its life: time, id, parent and the state columns. The parent
            is missing for a track that has none. With a `report_rate`, there are rows only where the target
            reported.

        Warns
        -----
        TrackingWarning
            If the tracks show that the model does not suit the detections, or a track contradicts the filter.
        """
        return self._table(self._tracks, uncertainty)

    def live(self, lag: int = 0, *, uncertainty: bool = False) -> pd.DataFrame:
        """Give the tracks that `Filter.live` would have reported, by fixed-lag smoothing.

        Parameters
        ----------
        lag : int, default 0
            The number of later scans that each scan's tracks may use, from 0 to 1,000.
        uncertainty : bool, default False
            Whether to add each state column's standard deviation, as std_x, std_y, ...

        Returns
        -------
        DataFrame
            With the columns of `tracks()`, but ids of its own.

        Raises
        ------
        InputError
            If the lag is no whole number in that range.

        Warns
        -----
        TrackingWarning
            If a track contradicts the filter.
        """
        return self._table(self._run.live(self._records, lag), uncertainty)

    def linked(self) -> pd.DataFrame:
        """Give the input again, with the track to which each row belongs.

        Returns
        -------
        DataFrame
            Every row of the input as it was, and then the track_id and parent_track_id of `tracks()`, which
            are missing where there is none. Columns of the input that have those names are kept as
            input_track_id and input_parent_track_id. The cells of a text file stay text, numbers included.
        """
        return linked_rows([self])

    @property
    def track_covariances(self) -> Floats:
        """The covariance of the state's error in each row of `tracks()`, shape (rows, d, d)."""
        size = len(self.model.state_columns)
        return self._shown(self._tracks).covariances[:, :size, :size]

    def _shown(self, rows: Tracks) -> Tracks:
        return as_published(rows, self._sensor_scans.time_indices, self._compiled)

    def _table(self, rows: Tracks, uncertainty: bool) -> pd.DataFrame:
        rows = self._shown(rows)
        compiled = self._compiled
        probabilities = compiled.modes.named_probabilities(rows.states)
        return track_table(compiled, self._times(rows.scans), rows, probabilities, uncertainty)

    @cached_property
    def _tracks(self) -> Tracks:
        return self._run.tracks(self._records)

    def _number_from(self, issued: int) -> None:
        """Raise the tracks' ids past those that earlier groups were issued."""
        rows = self._tracks
        parents = np.where(rows.parents > 0, rows.parents + issued, 0)
        self._tracks = rows._replace(ids=rows.ids + issued, parents=parents)

    def forecast(self, time: Any) -> Scan:
        """Predict the count and the targets at a later time, from the last scan. This changes nothing.

        Parameters
        ----------
        time : float, date or str
            A time after the last scan. On a regular clock it must be a whole number of steps later.

        Returns
        -------
        Scan
            Its `predicted` and `updated` are both the distribution of the number of targets at that time,
            with deaths, daughters and births. Its estimates keep their ids. Uniform births are counted, but
            get no estimate.

        Raises
        ------
        InputError
            If the time is not later, or is off the clock.
        """
        return self._run.forecast(seconds_of(time))

    def intensity(self, time: Any = None) -> Intensity:
        """Give the intensity after one scan, by filtering again up to it.

        Parameters
        ----------
        time : float, date or str, optional
            The scan's time, to within a fifth of a step: by default the last.

        Returns
        -------
        Intensity
            The particles or components.

        Raises
        ------
        InputError
            If there is no scan at that time.
        """
        times = self._scans.times
        labels = pd.Index(self._scans.labels)
        if time is None:
            return self._run.intensity(len(times) - 1)
        named = np.flatnonzero(labels.astype(str) == str(time))
        if len(named):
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
    sizes = [sum(map(len, result._sensor_scans.points)) for result in results]
    offsets = np.cumsum([0, *sizes])  # detections are numbered through all the results
    origins = [result._sensor_scans.origin for result in results if result._sensor_scans.origin]
    if origins:
        rows, detection_of_row = joined(origins, offsets).rows()
    else:
        rows = results[0].detections
        detection_of_row = np.arange(offsets[-1])

    # By detection. The extra last entry stays 0, for the rows that are no detection and so have number -1.
    ids = np.zeros(offsets[-1] + 1, np.int64)
    parents = np.zeros(offsets[-1] + 1, np.int64)
    for result, offset in zip(results, offsets, strict=False):
        tracks = result._tracks
        is_detected = tracks.detections != MISS
        detections = offset + tracks.detections[is_detected]
        ids[detections] = tracks.ids[is_detected]
        parents[detections] = tracks.parents[is_detected]

    added = {
        "track_id": _optional(ids[detection_of_row]),
        "parent_track_id": _optional(parents[detection_of_row]),
    }
    for name in added:
        free_name = name
        while free_name in rows.columns:
            free_name = f"input_{free_name}"
        rows = rows.rename(columns={name: free_name})
    return rows.assign(**added)


def track_table(
    compiled: CompiledModel,
    times: Any,
    rows: Tracks | LiveScan,
    mode_probabilities: Floats,
    uncertainty: bool,
) -> pd.DataFrame:
    size = len(compiled.columns)
    columns = dict(zip(compiled.columns, rows.states.T[:size], strict=True)) | on_earth(compiled, rows.states)
    columns |= compiled.modes.columns(mode_probabilities)
    table = pd.DataFrame({"time": times, "id": rows.ids, "parent": _optional(rows.parents), **columns})
    return (
        with_deviations(table, compiled.columns, rows.covariances[:, :size, :size]) if uncertainty else table
    )


def on_earth(compiled: CompiledModel, states: Floats) -> dict[str, Floats]:
    """The columns lat, lon and perhaps alt, if a sensor is geodetic."""
    if compiled.projection is None:
        return {}
    return dict(zip(GEODETIC, compiled.projection.geodetic(states[:, compiled.position]).T, strict=False))


def _optional(ids: np.ndarray) -> pd.arrays.IntegerArray:
    """Ids with 0 as missing."""
    return pd.arrays.IntegerArray(ids, mask=ids == 0)
