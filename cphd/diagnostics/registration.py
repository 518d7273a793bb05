"""Sensor registration: the biases that make several sensors agree about the same targets.

Over a few scans, the residual of a detection from its track is

    e = bias + H dx + noise,

where dx is the track's own error, and H the sensor's Jacobian. Least squares with a free dx for each track
and window leaves only what the sensors say against each other.

A large bias gives each sensor tracks of its own. So a track that one sensor hardly ever detects borrows that
sensor's nearest detections, if they keep a steady offset from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cphd.files.scans import DetectionSeries
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import NO_SENSOR
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.gaussians import deviations_of, slopes
from cphd.numerics.records import concatenate_rows, spans, take_rows
from cphd.tracking.tracks import MISS, Tracks

_MOST_ROWS = 20_000  # of tracks, in all the scans that are looked at
_SELDOM = 0.3  # of a sensor's scans: a track with fewer of its detections is not that sensor's
_FEWEST_STEADY = 5  # borrowed detections for one track, which must also be half of those that it lacks
# These are in standard deviations of a sensor's noise, or of a residual.
_FURTHEST = 60.0  # a borrowed detection
_STEADY = 6.0  # the change of its offset from one scan to the next
_VAGUE_BIAS = 100.0  # the prior
_NOTABLE = 0.5  # a bias that matters
_FREE = 1e4  # the prior of dx, in the track's own standard deviations
_SIGNIFICANT = 6.0  # standard errors
_OUTLIER = 9.0  # the squared misfit at which a window counts half
_ROBUST_ROUNDS = 8
_TIE = 0.02  # of the gain: where the data cannot say which sensor is off, the later one is taken to be


class SensorColumn(NamedTuple):
    sensor: int
    column: int


class Bias(NamedTuple):
    """What one column has beyond the model's own bias, in its unit."""

    estimate: float
    error: float
    noise_std: float


class _Residuals(NamedTuple):
    """Of tracks' rows at their scans, in units of the sensor's noise, and padded with zeros to one width."""

    ids: Ints
    scans: Ints
    is_borrowed: Bools
    values: Floats  # (n, m)
    spreads: Floats  # (n, m), their standard deviations
    jacobians: Floats  # (n, m, d)
    slopes: Floats  # (n, m), by the bias of each column
    scales: Floats  # (n, d), the track's standard deviations


class _Windows(NamedTuple):
    """In each of g windows, the misfit of p biases b is  misfits - 2 scores' b + b' information b."""

    information: Floats  # (g, p, p)
    scores: Floats  # (g, p)
    misfits: Floats  # (g,)


class Registration:
    """The evidence on the sensors' biases, from at most so many consecutive scans."""

    def __init__(
        self, compiled: CompiledModel, scans: DetectionSeries, tracks: Tracks, most_scans: int
    ) -> None:
        self._compiled = compiled
        self._width = compiled.detection_width
        noises = [compiled.typical_noise(sensor, float(scans.times[0])) for sensor in compiled.sensors]
        # Inside, a bias is in these units (sensors, m).
        self._units = np.vstack([compiled.padded(deviations_of(each.covariance[None])) for each in noises])
        count = min(most_scans, 1 + _MOST_ROWS * len(scans.times) // max(len(tracks.ids), 1))
        residuals = self._residuals(scans, tracks, _where_sensors_alternate(scans, count))
        self._windows = None if residuals is None else self._profiled(scans, _steady(residuals, scans))

    def estimate(self, columns: Sequence[SensorColumn]) -> list[Bias]:
        """The biases of these columns together, if all others have none."""
        values, errors, _ = self._solve(columns)
        units = [float(self._units[column]) for column in columns]
        return [
            Bias(value * unit, error * unit, unit)
            for value, error, unit in zip(values, errors, units, strict=True)
        ]

    def biased_columns(
        self, given: Sequence[SensorColumn], held: Sequence[SensorColumn] = ()
    ) -> list[SensorColumn]:
        """Those that clearly need a bias besides the `given`, by forward selection. The `held` get none."""
        chosen = list(given)
        every = [SensorColumn(*place) for place in np.argwhere(self._units > 0).tolist()]
        while rest := [column for column in every if column not in (*chosen, *held)]:
            gains = self._solve(chosen)[2] - np.array([self._solve([*chosen, column])[2] for column in rest])
            best = rest[np.flatnonzero(gains >= gains.max() - _TIE * abs(gains.max()))[-1]]
            bias = self.estimate([*chosen, best])[-1]
            if abs(bias.estimate) < max(_SIGNIFICANT * bias.error, _NOTABLE * bias.noise_std):
                break
            chosen.append(best)
        return chosen[len(given) :]

    def _solve(self, columns: Sequence[SensorColumn]) -> tuple[Floats, Floats, float]:
        """Estimates, standard errors and the cost, by reweighted least squares with Cauchy's weights."""
        if self._windows is None:
            return np.zeros(len(columns)), np.full(len(columns), _VAGUE_BIAS), 0.0
        places = np.array([column.sensor * self._width + column.column for column in columns], np.int64)
        information = self._windows.information[:, places[:, None], places]
        scores = self._windows.scores[:, places]
        weights = np.ones(len(scores))
        for _ in range(_ROBUST_ROUNDS):
            covariance = np.linalg.inv(
                np.tensordot(weights, information, 1) + np.eye(len(places)) / _VAGUE_BIAS**2
            )
            values = covariance @ (weights @ scores)
            misfits = np.maximum(self._windows.misfits - (2 * scores - information @ values) @ values, 0)
            weights = 1 / (1 + misfits / _OUTLIER)
        return values, np.sqrt(np.diag(covariance)), float(np.log1p(misfits / _OUTLIER).sum())

    def _residuals(self, scans: DetectionSeries, tracks: Tracks, chosen: range) -> _Residuals | None:
        """Of each row from its own detection or, if it may borrow one, from the nearest."""
        compiled = self._compiled
        sensor_of_row = scans.sensor_indices[tracks.scans]
        is_hit = tracks.detections != MISS
        shape = (tracks.ids.max(initial=0) + 1, len(compiled.sensors) + 1)  # the last serves NO_SENSOR
        looks = np.zeros(shape)
        np.add.at(looks, (tracks.ids, sensor_of_row), 1)
        hits = np.zeros(shape)
        np.add.at(hits, (tracks.ids, sensor_of_row), is_hit)
        is_seen_by = hits > _SELDOM * looks  # (ids, sensors)
        may_borrow = ~is_hit & ~is_seen_by[tracks.ids, sensor_of_row]
        first_detections = np.cumsum([0, *map(len, scans.points)])
        is_shared = np.zeros(first_detections[-1], bool)  # on a track of several sensors
        is_shared[tracks.detections[is_hit]] = is_seen_by.sum(axis=1)[tracks.ids[is_hit]] > 1

        parts = []
        rows_by_scan = spans(tracks.scans, len(scans.times))
        for scan in chosen:
            span = rows_by_scan[scan]
            is_free = ~is_shared[first_detections[scan] : first_detections[scan + 1]]
            rows = span.start + np.flatnonzero(is_hit[span] | (may_borrow[span] & is_free.any()))
            if len(rows) and scans.sensor_indices[scan] != NO_SENSOR:
                own = take_rows(tracks, rows)
                own.detections[is_hit[rows]] -= first_detections[scan]
                parts.append(self._of_scan(scans, scan, own, np.flatnonzero(is_free)))
        return concatenate_rows(parts) if parts else None

    def _of_scan(self, scans: DetectionSeries, scan: int, rows: Tracks, free: Ints) -> _Residuals:
        """`rows` number their detections within the scan. Those that miss borrow one of the `free`."""
        time = float(scans.times[scan])
        sensor_index = int(scans.sensor_indices[scan])
        scan_model = self._compiled.scan_model(
            time, time, sensor_index, scans.points[scan], scans.noises_of(scan)
        )
        measurement = scan_model.measurement
        units = np.maximum(self._units[sensor_index, : len(measurement.columns)], 1e-100)
        scales = deviations_of(rows.covariances)
        expected, jacobians = slopes(
            scan_model.measure, rows.states, scales, measurement.read, measurement.periods
        )
        is_borrowed = rows.detections == MISS
        if is_borrowed.any():
            periods = measurement.periods / units
            tree = KDTree(_within_one_turn(scan_model.detections[free] / units, periods), boxsize=periods)
            _, nearest = tree.query(_within_one_turn(expected[is_borrowed] / units, periods))
            rows.detections[is_borrowed] = free[nearest]
        noise_std = np.maximum(deviations_of(scan_model.noises(rows.states, rows.detections)), 1e-100)
        noise_std = np.broadcast_to(noise_std, expected.shape)
        jacobians = jacobians / noise_std[:, :, None]
        values = wrap(scan_model.detections[rows.detections] - expected, measurement.periods) / noise_std
        spreads = np.sqrt(1 + np.einsum("nad,nde,nae->na", jacobians, rows.covariances, jacobians).clip(0))
        padded = self._compiled.padded
        residuals = _Residuals(
            ids=rows.ids,
            scans=rows.scans,
            is_borrowed=is_borrowed,
            values=padded(values),
            spreads=padded(spreads),
            jacobians=np.pad(jacobians, [(0, 0), (0, self._width - len(units)), (0, 0)]),
            slopes=padded(units / noise_std),
            scales=scales,
        )
        # A sensor that cannot see a track says nothing by missing it.
        return take_rows(
            residuals, ~is_borrowed | (scan_model.detection_probabilities(rows.states) > _SELDOM)
        )

    def _profiled(self, scans: DetectionSeries, residuals: _Residuals) -> _Windows | None:
        """With dx eliminated from each window, in which every sensor usually scans once."""
        time_indices = scans.time_indices
        length = _window_length(scans)
        # One key for each pair of a track and a window.
        keys = residuals.ids * len(time_indices) + time_indices[residuals.scans] // length
        _, firsts, windows = np.unique(keys, return_index=True, return_inverse=True)

        # Each row of the regression is [H | the slopes by all biases | e].
        sensors = scans.sensor_indices[residuals.scans]
        by_bias = np.zeros((len(keys), self._width, self._units.size))
        columns = np.arange(self._width)
        by_bias[np.arange(len(keys))[:, None], columns, sensors[:, None] * self._width + columns] = (
            residuals.slopes
        )
        by_state = _FREE * residuals.jacobians * residuals.scales[firsts][windows, None]
        design = np.concatenate([by_state, by_bias, residuals.values[:, :, None]], axis=2)
        products = np.zeros((len(firsts), design.shape[2], design.shape[2]))
        np.add.at(products, windows, design.mT @ design)
        products = products[np.bincount(windows, sensors != sensors[firsts][windows], len(firsts)) > 0]
        if not len(products):
            return None
        size = by_state.shape[2]
        of_state = products[:, :size, :size] + np.eye(size)
        rest = products[:, size:, size:] - products[:, size:, :size] @ np.linalg.solve(
            of_state, products[:, :size, size:]
        )
        return _Windows(rest[:, :-1, :-1], rest[:, :-1, -1], rest[:, -1, -1])


def _where_sensors_alternate(scans: DetectionSeries, count: int) -> range:
    """So many consecutive scans, in which one sensor's is most often followed by another's."""
    count = min(count, len(scans.times))
    is_change = (np.diff(scans.sensor_indices) != 0) & (scans.sensor_indices[1:] != NO_SENSOR)
    changes = np.cumsum([0, *is_change])
    within = changes[count - 1 :] - changes[: len(changes) - count + 1]
    best = np.flatnonzero(within == within.max())
    first = int(best[len(best) // 2])  # the middle one, as tracks are vaguest at a run's ends
    return range(first, first + count)


def _window_length(scans: DetectionSeries) -> int:
    """The number of times in which the second most frequent sensor usually scans once."""
    gaps = [
        np.diff(scans.time_indices[scans.sensor_indices == index])
        for index in range(scans.sensor_indices.max() + 1)
    ]
    usual = sorted(float(np.median(own)) for own in gaps if len(own))
    return int(np.ceil(usual[1])) if len(usual) > 1 else 1


def _within_one_turn(points: Floats, periods: Floats) -> Floats:
    """Each angle from 0 up to its period, as a periodic k-d tree needs. One remainder may round up to it."""
    turns = np.where(periods > 0, periods, 1.0)
    return np.where(periods > 0, points % turns % turns, points)


def _steady(residuals: _Residuals, scans: DetectionSeries) -> _Residuals:
    """Without the borrowed detections that do not keep their offset from their track."""
    borrowed = np.flatnonzero(residuals.is_borrowed)
    # One key for each pair of a track and a sensor. Sorted by it, each pair's rows are in order of time.
    keys = (residuals.ids * len(scans.times) + scans.sensor_indices[residuals.scans])[borrowed]
    borrowed = borrowed[np.argsort(keys, kind="stable")]
    _, pairs, counts = np.unique(np.sort(keys), return_inverse=True, return_counts=True)
    values = residuals.values[borrowed]
    spreads = residuals.spreads[borrowed]
    changes = np.diff(values, axis=0, prepend=values[:1])
    is_steady = np.diff(pairs, prepend=-1) == 0
    is_steady &= ((abs(changes) <= _STEADY * spreads) & (abs(values) <= _FURTHEST * spreads)).all(axis=1)
    steady_counts = np.bincount(pairs, is_steady, len(counts))
    is_kept = ~residuals.is_borrowed
    is_kept[borrowed] = is_steady & (steady_counts >= np.maximum(_FEWEST_STEADY, counts / 2))[pairs]
    return take_rows(residuals, is_kept)
