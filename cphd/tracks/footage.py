"""A whole run, laid out for hindsight: the detections that might belong to a target are its nodes."""

from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cphd.estimates.scan import Record
from cphd.files.scans import Scans
from cphd.models.move import Move
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Image
from cphd.recursion.kalman import measured, moved
from cphd.recursion.passage import Passage, Passages
from cphd.tracks.flow import FEWEST_FOR_A_JOLT, Flow, jolt

# Real targets jump more often than Gaussian noise allows. Scoring links by a Student's t with so many degrees
# of freedom costs almost nothing when the model is right, and saves tracks from breaking when it is not.
TAILS = 8.0


class Beliefs(NamedTuple):
    """Weighted Gaussians, each of which belongs to a node, a chain or a birth."""

    owners: Ints  # (n,)
    weights: Floats  # (n,)
    means: Floats  # (n, d)
    covariances: Floats  # (n, d, d)

    def rows(self, rows: Ints | slice) -> "Beliefs":
        if isinstance(rows, slice):
            return Beliefs._make(field[rows] for field in self)
        return Beliefs._make(field.take(rows, axis=0) for field in self)  # several times faster than indexing


def joined(parts: list[Beliefs]) -> Beliefs:
    return Beliefs(*map(np.concatenate, zip(*parts, strict=True)))


class Footage:
    """Nodes are numbered in order of time; those of scan k are nodes[k]."""

    def __init__(self, world: World, scans: Scans, records: list[Record], tails: float) -> None:
        self.world, self.tails = world, tails
        self.times: list[float] = scans.times.tolist()
        self.passages = _passages(world, self.times)

        # Per detection: the filter's belief that a target gave it, its state, and uniform birth's mass.
        sightings = ((*record.sighted, record.log_newborn) for record in records)
        weights, means, covariances, log_newborn = map(np.concatenate, zip(*sightings, strict=True))
        kept = self.detections = np.flatnonzero(weights > 0)
        self.scan_of = np.repeat(np.arange(len(self.times)), list(map(len, scans.points)))[kept]
        self.nodes = spans(self.scan_of, len(self.times))
        self.points = np.concatenate(scans.points)[kept]
        self.sighted = Beliefs(np.arange(len(kept)), weights[kept], means[kept], covariances[kept])
        self.log_newborn = log_newborn[kept] if len(log_newborn) else np.full(len(kept), -np.inf)
        self.log_clutter = world.finite_log_clutter(self.points)
        self.features = None if scans.features is None else scans.features[kept]

        self.flow: Flow | None = None
        self.jolts = np.zeros((len(self.times), self.points.shape[1]))
        self.planar = world.locates and world.sensing.matrix is not None  # so that neighbours can be told
        for scan in range(1, len(self.times)) if self.planar else ():
            earlier = self.sighted.rows(self.nodes[scan - 1])
            if len(sure := np.flatnonzero(earlier.weights > 0.5)) >= FEWEST_FOR_A_JOLT:
                predicted = moved(
                    self.passages[scan].moves[0], earlier.means[sure], earlier.covariances[sure]
                )
                expected, spreads, _ = measured(world.sensing, 0.0, *predicted[:2])
                self.jolts[scan] = jolt(expected, np.median(spreads, axis=0), scans.points[scan])
        self._jolted = [bool(shift.any()) for shift in self.jolts]

    def under(self, world: World) -> "Footage":
        """The same nodes and jolts under another model's motion and sensor, with no flow."""
        other = copy(self)
        other.world, other.passages, other.flow = world, _passages(world, self.times), None
        return other

    def moved(self, scan: int, move: Move, means: Floats, covariances: Floats) -> Image:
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


def _passages(world: World, times: list[float]) -> list[Passage]:
    """Into each scan."""
    passages = Passages(world)
    return [passages.between(*pair) for pair in pairwise([world.model.time.before(times[0]), *times])]


def spans(scan_of: Ints, scans: int) -> list[slice]:
    """The rows of each scan, for rows in order of time."""
    return [slice(*bounds) for bounds in pairwise(np.searchsorted(scan_of, np.arange(scans + 1)).tolist())]
