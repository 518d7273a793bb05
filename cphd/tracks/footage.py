"""Scans laid out for hindsight: the detections that might belong to a target are their nodes."""

from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.models.move import Move
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import TransformedMoments
from cphd.recursion.kalman import measured, moved
from cphd.recursion.passage import Passage, Passages
from cphd.recursion.undetected import located
from cphd.tracks.flow import FEWEST_FOR_A_JOLT, Flow, jolt

# Real targets jump more often than Gaussian noise allows. Scoring links by a Student's t with so many degrees
# of freedom costs almost nothing when the model is right, and saves tracks from breaking when it is not.
TAILS = 8.0
CERTAIN = 50.0  # the log odds with which a target from before the footage starts its chain


class Beliefs(NamedTuple):
    """Weighted Gaussians, each of which belongs to a node, a chain or a birth."""

    owners: Ints  # (n,)
    weights: Floats  # (n,)
    means: Floats  # (n, d)
    covariances: Floats  # (n, d, d)

    def rows(self, rows: Ints | slice) -> "Beliefs":
        owners, weights, means, covariances = self
        if isinstance(rows, slice):
            return Beliefs(owners[rows], weights[rows], means[rows], covariances[rows])
        # `take` is several times faster than indexing.
        return Beliefs(owners[rows], weights[rows], means.take(rows, 0), covariances.take(rows, 0))


def joined(parts: list[Beliefs]) -> Beliefs:
    parts = [part for part in parts if len(part.owners)] or parts[:1]
    return Beliefs(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]


class Nodes(NamedTuple):
    """In order of time. All are (n,) or (n, ...)."""

    scans: Ints
    detections: Ints  # each one's number among the detections that were given
    points: Floats
    weights: Floats  # the filter's belief that a target gave it
    means: Floats  # and that target's state
    covariances: Floats
    log_newborn: Floats  # the mass of uniform birth there
    log_clutter: Floats
    features: Floats  # (n, f), perhaps with no columns

    def rows(self, rows: Ints | slice) -> "Nodes":
        return Nodes._make(field[rows] for field in self)


def nodes_of(
    views: list[World], scans: list[Floats], records: list[FilterRecord], features: Floats | None
) -> Nodes:
    weights, means, covariances = map(
        np.concatenate, zip(*(record.detection_posteriors for record in records), strict=True)
    )
    log_newborn, log_clutter, first = np.full(len(weights), -np.inf), np.empty(len(weights)), 0
    for view, padded, record in zip(views, scans, records, strict=True):
        own, rows = view.own(padded), slice(first, first := first + len(padded))
        log_newborn[rows][: len(record.log_newborn)], log_clutter[rows] = (
            record.log_newborn,
            view.finite_log_clutter(own),
        )
        # The filter may have let a hidden target go, so what it ignored is kept too.
        if view.locates and view.detection.constant is None and (ignored := weights[rows] == 0).any():
            moments = located(view, own[ignored], record.scan.time, *view.usual_unseen)
            means[rows][ignored], covariances[rows][ignored], weights[rows][ignored] = *moments, 1e-300
    kept = np.flatnonzero(weights > 0)
    points = np.concatenate(scans)[kept]
    return Nodes(
        np.repeat(np.arange(len(scans)), list(map(len, scans)))[kept],
        kept,
        points,
        weights[kept],
        means[kept],
        covariances[kept],
        log_newborn[kept],
        log_clutter[kept],
        np.empty((len(kept), 0)) if features is None else features[kept],
    )


def jolt_after(world: World, earlier: Nodes, passage: Passage, points: Floats) -> Floats:
    """The shift of the whole scene between one scan's nodes and the next one's detections, if any."""
    sure = np.flatnonzero(earlier.weights > 0.5)
    if not world.planar or len(sure) < FEWEST_FOR_A_JOLT:
        return np.zeros(points.shape[1])
    predicted = moved(passage.moves[0], earlier.means[sure], earlier.covariances[sure])
    expected, spreads, _ = measured(world.sensing, 0.0, *predicted[:2])
    return jolt(expected, np.median(spreads, axis=0), points)


class Footage:
    """Nodes are numbered in order of time; those of scan k are nodes[k].

    If the scans are only the latest of a run, scan 0 stands for all that went before. Its nodes are then the
    targets known at that time, each alive with the chance of its weight, and `unseen` were never detected.
    """

    def __init__(
        self,
        world: World,
        times: list[float],
        passages: list[Passage],
        sensors: Ints,
        nodes: Nodes,
        jolts: Floats,
        tails: float = TAILS,
        unseen: Beliefs | None = None,
    ) -> None:
        self.world, self.times, self.passages, self.tails, self.unseen = world, times, passages, tails, unseen
        self.scan_of, self.detections, self.points = nodes[:3]
        self.log_newborn, self.log_clutter, self.features = nodes[6:]
        self.nodes, self.detection_posteriors = (
            spans(self.scan_of, len(times)),
            Beliefs(np.arange(len(nodes.scans)), *nodes[3:6]),
        )
        self.alive = np.where((self.scan_of > 0) | (unseen is None), 1.0, nodes.weights)
        self._sensors, self.views = sensors, views_of(world, sensors, passages)
        self.horizons = np.full(len(nodes.scans), np.inf)  # the times past which no link from each is sought
        self.flow: Flow | None = None
        self.jolts, self._jolted = jolts, [bool(shift.any()) for shift in jolts]

    def under(self, world: World) -> "Footage":
        """The same nodes and jolts under another model's motion and sensor, with no flow."""
        other = copy(self)
        other.world, other.passages, other.flow = world, _passages(world, self.times), None
        other.views = views_of(world, self._sensors, other.passages)
        return other

    def moved(self, scan: int, move: Move, means: Floats, covariances: Floats) -> TransformedMoments:
        """Gaussians carried into this scan by a move, and by what their neighbours did."""
        image, sensing = moved(move, means, covariances), self.world.sensing
        if not (self.flow or self._jolted[scan]) or not len(means):
            return image
        assert sensing.locate is not None
        shifts = self.jolts[scan][None]
        if self.flow:
            shifts = shifts + self.flow.at(scan, sensing.measure(image.means, 0.0) + shifts)
            own = move is self.passages[scan].moves[0]
            if not self.world.unseen and (own or move.mirrored):  # the flow is then part of that noise
                image.covariances[:] -= self.flow.shared * (
                    move.mirrored.shared if move.mirrored else move.covariance
                )
        image.means[:, sensing.seen] += sensing.locate(shifts, 0.0)
        return image


def footage_of(
    world: World,
    scans: DetectionSeries,
    records: list[FilterRecord],
    tails: float = TAILS,
    looks: slice = slice(0, None),
    known: Nodes | None = None,
) -> Footage:
    """Of a whole run, or of some looks. `known` are the targets at the look before those, as scan 0."""
    first, sensors, points = looks.start, scans.sensor_indices[looks], scans.points[looks]
    times, counted = scans.times[looks].tolist(), sum(map(len, scans.points[:first]))
    passages = _passages(world, times, float(scans.times[first - 1]) if first else None)
    features = None if scans.features is None else scans.features[counted:]
    nodes = nodes_of(views_of(world, sensors, passages), points, records[looks], features)
    nodes, unseen = nodes._replace(detections=nodes.detections + counted), None
    if known is not None:
        nodes = Nodes._make(
            map(np.concatenate, zip(known, nodes._replace(scans=nodes.scans + 1), strict=True))
        )
        times, passages = [float(scans.times[first - 1]), *times], [passages[0], *passages]
        sensors, points = np.append(scans.sensor_indices[first - 1], sensors), [points[0], *points]
        unseen = Beliefs(nodes.scans, *nodes[3:6]).rows(slice(0))
    earlier = map(nodes.rows, [slice(0), *spans(nodes.scans, len(times) - 1)])
    jolts = [jolt_after(world, *given) for given in zip(earlier, passages, points, strict=True)]
    return Footage(world, times, passages, sensors, nodes, np.array(jolts), tails, unseen)


def views_of(world: World, sensors: Ints, passages: list[Passage]) -> list[World]:
    return [
        world.view(sensor, passage.steps) for sensor, passage in zip(sensors.tolist(), passages, strict=True)
    ]


def _passages(world: World, times: list[float], before: float | None = None) -> list[Passage]:
    """Into each scan: into the first from `before`, or else from the run's start."""
    passages, start = Passages(world), world.model.time.before(times[0]) if before is None else before
    return [passages.between(*pair) for pair in pairwise([start, *times])]


def spans(scan_of: Ints, scans: int) -> list[slice]:
    """The rows of each scan, for rows in order of time."""
    return [slice(*bounds) for bounds in pairwise(np.searchsorted(scan_of, np.arange(scans + 1)).tolist())]
