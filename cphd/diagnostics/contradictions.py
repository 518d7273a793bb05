"""A consistency test of tracks against the filter, by Mahalanobis distances and a chi-square test.

A track holds one association and one Gaussian, while the filter weighs them all. So a track that lies far
from all that the filter believed may be wrong, however certain it looks. But later detections can also
rightly overrule a filter that was too sure of itself. A track therefore contradicts the filter only if it
stays far from it, and also fits its own detections worse than the sensor's noise allows.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc

from cphd.estimates.records import FilterRecord
from cphd.models.compiled import CompiledModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import concatenate_rows, spans, take_rows
from cphd.recursion.kalman import precisions_of
from cphd.tracking.graph import kalman_form
from cphd.tracking.protocol import FilteredScan
from cphd.tracking.tracks import MISS, Tracks

_FAR = 3.0  # standard deviations
_IN_A_ROW = 3  # detections: at one or two, the filter may just have taken the wrong target
_BY_CHANCE = 1e-6  # the probability of a right track's residuals, below which it fits badly
_MOST_LISTED = 10


class Agreement(NamedTuple):
    """How the tracks agree with the filter and the sensor: a row for each detection on a track."""

    ids: Ints
    times: Floats
    offsets: Floats  # of the position from the filter's nearest belief, in the model's units
    distances: Floats  # the same in standard deviations of the two together
    misfits: Floats  # r' R^-1 r, for the detection's residual r and the sensor's noise R
    sizes: Ints  # the detection's columns, which are that misfit's degrees of freedom


class Contradiction(NamedTuple):
    track_id: int
    time: float  # at which it is furthest from the filter
    offset: float
    distance: float


def can_contradict(compiled: CompiledModel) -> bool:
    """Whether to test at all. A linear model's smoother is exact, and the test needs Gaussian noise."""
    return bool(compiled.nonlinear_parts()) and not compiled.non_gaussian_parts()


def _scan_agreement(compiled: CompiledModel, scan: FilteredScan, rows: Tracks) -> Agreement:
    """Of the tracks' rows at one scan."""
    rows = take_rows(rows, np.flatnonzero(rows.detections != MISS))
    count = len(rows.ids)
    if not count:
        return Agreement(rows.ids, np.empty(0), np.empty(0), np.empty(0), np.empty(0), rows.ids)
    detections = rows.detections - scan.first_detection
    time = scan.record.scan.time
    sensor = compiled.sensors[scan.sensor_index]
    measurement = sensor.measurement
    points = sensor.own_columns(scan.points[detections])
    residuals = wrap(points - measurement.measure(rows.states, time), measurement.periods)
    noises = measurement.noises(rows.states, time)
    if scan.noises is not None:
        noises = noises + measurement.excess_of(scan.noises[detections])
    offsets, distances = _from_filter(compiled.position, scan.record, rows, detections)
    return Agreement(
        ids=rows.ids,
        times=np.full(count, time),
        offsets=offsets,
        distances=distances,
        misfits=_squared_distances(residuals, noises),
        sizes=np.full(count, residuals.shape[1]),
    )


def _from_filter(
    position: Ints, record: FilterRecord, rows: Tracks, detections: Ints
) -> tuple[Floats, Floats]:
    """The offsets and distances from the posterior given each detection, or from a nearer estimate."""

    def compare(row: int | slice, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        differences = rows.states[row][..., position] - means[:, position]
        block = (..., position[:, None], position)
        summed = rows.covariances[row][block] + covariances[block]
        return np.linalg.norm(differences, axis=1), np.sqrt(_squared_distances(differences, summed))

    posteriors = take_rows(record.detection_posteriors, detections)
    offsets, distances = compare(slice(None), posteriors.means, posteriors.covariances)
    distances[posteriors.weights == 0] = 0.0  # the filter has no belief about it to contradict
    estimates = record.scan
    if len(estimates.ids):
        for row in np.flatnonzero(distances > _FAR).tolist():
            other_offsets, other_distances = compare(row, estimates.states, estimates.covariances)
            nearest = other_distances.argmin()
            if other_distances[nearest] < distances[row]:
                offsets[row] = other_offsets[nearest]
                distances[row] = other_distances[nearest]
    return offsets, distances


def _squared_distances(differences: Floats, covariances: Floats) -> Floats:
    """d' P^-1 d, for d (n, k) and P (n, k, k) or (1, k, k). Directions with no variance do not count."""
    return np.abs(np.einsum("...a,...ab,...b->...", differences, precisions_of(covariances), differences))


def agreement_of(compiled: CompiledModel, scans: Sequence[FilteredScan], tracks: Tracks) -> Agreement:
    """Of the rows at consecutive scans, which `tracks.scans` counts from 0."""
    parts = [
        _scan_agreement(compiled, scan, take_rows(tracks, rows))
        for scan, rows in zip(scans, spans(tracks.scans, len(scans)), strict=True)
    ]
    return concatenate_rows(parts)


def contradictions(agreement: Agreement) -> Iterator[Contradiction]:
    """One for each track that contradicts the filter. The rows must be in order of time."""
    for track_id in np.unique(agreement.ids[agreement.distances > _FAR]).tolist():
        own = take_rows(agreement, np.flatnonzero(agreement.ids == track_id))
        if len(own.ids) < _IN_A_ROW or chdtrc(own.sizes.sum(), own.misfits.sum()) > _BY_CHANCE:
            continue
        runs = sliding_window_view(own.distances, _IN_A_ROW)
        first = int(runs.min(axis=1).argmax())
        if runs[first].min() > _FAR:
            worst = first + int(runs[first].argmax())
            yield Contradiction(track_id, own.times[worst], own.offsets[worst], own.distances[worst])


def describe(
    compiled: CompiledModel, found: Sequence[Contradiction], time_label: Callable[[float], object]
) -> str:
    """The warning, which names the worst of at least one."""
    worst = max(found, key=lambda each: each.distance)
    others = [str(each.track_id) for each in found if each is not worst]
    listed = ", ".join(others[:_MOST_LISTED]) + (", ..." if len(others) > _MOST_LISTED else "")
    cure = "If targets stray from the motion model, raise its noise, so that tracks state a wider uncertainty"
    if kalman_form(compiled) == "extended":
        cure = 'Set gm.form to "unscented", which allows for the error of linearising'
    return (
        f"track {worst.track_id} contradicts the filter: at time {time_label(worst.time)} its position is "
        f"{worst.offset:.4g} from the filter's, or {worst.distance:.1f} standard deviations, and it fits its "
        f"own detections badly{f' (likewise, by id: {listed})' if others else ''}. Its stated uncertainty is "
        f"too small, so use the estimates for that target. {cure}."
    )
