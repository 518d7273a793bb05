"""A whole run, laid out for hindsight: the detections that might belong to a target are its nodes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cphd.estimates.scan import Record
from cphd.files.scans import Scans
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.recursion.passage import Passages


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

    def __init__(self, world: World, scans: Scans, records: list[Record]) -> None:
        self.world = world
        self.times: list[float] = scans.times.tolist()
        passages = Passages(self.world)
        times = [world.model.time.before(self.times[0]), *self.times]
        self.passages = [passages.between(*pair) for pair in pairwise(times)]  # into each scan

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


def spans(scan_of: Ints, scans: int) -> list[slice]:
    """The rows of each scan, for rows in order of time."""
    return [slice(*bounds) for bounds in pairwise(np.searchsorted(scan_of, np.arange(scans + 1)).tolist())]
