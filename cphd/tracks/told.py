"""Tracks of a simulation whose targets and associations are told: a floor for what any tracker can reach."""

from typing import NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.files.scans import DetectionSeries
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import TransformedMoments, collapse, condition
from cphd.recursion.kalman import measured, moved
from cphd.recursion.undetected import located
from cphd.tracks.smoothing import smooth_back

_PLAUSIBLE = 40.0  # a squared distance from a Gaussian birth, past which a uniform one is the source


class Told(NamedTuple):
    """The truth, look by look. Its states serve only to tell which birth gave each target."""

    scans: DetectionSeries
    ids: list[Ints]
    parents: list[Ints]
    states: list[Floats]
    detections: list[Ints]  # each target's row among the scan's points, or -1


class Floor(NamedTuple):
    """States (n, d) at each scan. A uniform birth has none until it is detected."""

    filtered: list[Floats]
    smoothed: list[Floats]


class Source(NamedTuple):
    """A Gaussian of the model's initial targets or births."""

    initial: bool
    mean: Floats
    covariance: Floats


def source_of(world: World, state: Floats, first_scan: bool) -> Source | None:
    """Where a target with no parent most likely came from; None for uniform birth."""
    best, found, nearest = -np.inf, None, np.inf
    for initial, births in ((False, world.one_step.births), (True, world.initial))[: 1 + first_scan]:
        weights, means, covariances, _ = births.gaussian
        image = moved(world.one_step.moves[0], means, covariances) if initial else (means, covariances)
        for k, (weight, mean, covariance) in enumerate(zip(weights, *image[:2], strict=True)):
            spread = covariance + 1e-12 * np.eye(len(mean))
            distance = (state - mean) @ np.linalg.solve(spread, state - mean)
            if (score := np.log(weight) - (distance + np.linalg.slogdet(spread)[1]) / 2) > best:
                best, found, nearest = score, Source(initial, means[k], covariances[k]), distance
    if not (found or world.has_uniform_birth):
        raise InputError("the model has no way to start one of the targets")
    return None if world.has_uniform_birth and nearest > _PLAUSIBLE else found


def gaussian_floor(world: World, told: Told) -> Floor:
    """By the Kalman filter and the Rauch-Tung-Striebel smoother; unscented where nonlinear."""
    width, last = len(world.columns), world.model.time.before(told.scans.times[0])
    count, sensors = sum(map(len, told.ids)), told.scans.sensor_indices.tolist()
    means, covariances = np.zeros((count, width)), np.tile(np.eye(width), (count, 1, 1))
    predicted, earlier = (
        TransformedMoments(means.copy(), covariances.copy(), covariances.copy()),
        np.full(count, -1),
    )
    rows_before, spans, first = dict[int, int](), [], 0
    for scan, (time, points) in enumerate(zip(told.scans.times.tolist(), told.scans.points, strict=True)):
        transition, ids, seen = (
            world.transition(last, time),
            told.ids[scan].tolist(),
            told.detections[scan].copy(),
        )
        rows, view = first + np.arange(len(ids)), world.view(sensors[scan], transition.interval.steps)
        sensing = view.sensing
        earlier[rows] = [rows_before.get(target, -1) for target in ids]
        going = rows[earlier[rows] >= 0]
        image = moved(transition.moves[0], means[earlier[going]], covariances[earlier[going]])
        predicted.means[going], predicted.covariances[going], predicted.crosses[going] = image
        means[going], covariances[going], known = image.means, image.covariances, np.ones(len(ids), bool)
        for k in np.flatnonzero(earlier[rows] < 0):
            if (parent := rows_before.get(told.parents[scan][k])) is not None and world.model.spawn:
                parts = [
                    moved(move, means[[parent]], covariances[[parent]])[:2] for move in transition.moves[1:]
                ]
                moments = map(np.concatenate, zip(*parts, strict=True))
                start = collapse(np.zeros(len(parts), np.int64), 1, transition.shares, *moments)[1:]
            elif source := source_of(world, told.states[scan][k], not scan):
                start = source.mean[None], source.covariance[None]
                start = moved(transition.moves[0], *start)[:2] if source.initial else start
            elif seen[k] >= 0 and view in world.birthplaces:
                start, seen[k] = located(view, view.own(points[seen[k], None]), time, *view.usual_unseen), -1
            else:
                known[k] = False
                continue
            means[rows[k]], covariances[rows[k]] = start
        prior = means[rows], covariances[rows]
        means[rows], covariances[rows] = condition(
            *prior, measured(sensing, time, *prior), points, sensing.periods, rows - first, seen
        )
        rows_before = {
            target: row for target, row, kept in zip(ids, rows.tolist(), known, strict=True) if kept
        }
        spans.append(rows[known])
        first, last = first + len(ids), time
    filtered = [means[rows] for rows in spans]
    smooth_back(means, covariances, earlier, *predicted)
    return Floor(filtered, [means[rows] for rows in spans])
