"""Flow: the movement that neighbours share, as in a tissue or on a drifting stage.

A target's innovation is regressed on the mean innovations of its nearest 2, 4, 8 and 30 neighbours in the
same scan. One set of coefficients serves the whole graph.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Gaussians
from cphd.numerics.records import take_rows
from cphd.tracking.cues.displacement import displace
from cphd.tracking.divisions import Divisions
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.smoothing import NO_ROW, Trajectories
from cphd.tracking.tracks import MISS

_NEIGHBOURS = np.array([2, 4, 8, 30])  # in each mean: from eddies to what a whole region shares
_LEAST_EXPLAINED = 0.03  # of the innovations' variance: less is not worth the search
_SIGNIFICANT = 25  # as a chi-squared of a few degrees of freedom
_CLIP = 3.0  # typical innovations: a wrong link must not drag its neighbours


class _Innovations(NamedTuple):
    """Of the tracks that were detected in one scan and in the scan before."""

    expected: Floats  # (n, m), where they were expected
    errors: Floats  # (n, m), how far from there they were detected


class _Neighbourhoods:
    """The mean innovations around each detected track, which serve every place that is nearest to it."""

    def __init__(self, scans: Sequence[_Innovations], limit: Floats) -> None:
        self.errors = [scan.errors.clip(-limit, limit) for scan in scans]
        self._trees = [KDTree(scan.expected) if len(scan.expected) > 2 else None for scan in scans]
        self.means = list(map(_means_around, self._trees, self.errors))

    def at(self, scan: int, places: Floats) -> Floats:
        """(n, m, sizes of neighbourhood)"""
        tree = self._trees[scan]
        if tree is None:
            return np.zeros((*places.shape, len(_NEIGHBOURS)))
        return self.means[scan][tree.query(places)[1]]


def _means_around(tree: KDTree | None, errors: Floats) -> Floats:
    """(n, m, sizes of neighbourhood), around each of the tree's own points, which is left out."""
    if tree is None:
        return np.zeros((*errors.shape, len(_NEIGHBOURS)))
    _, nearest = tree.query(tree.data, min(_NEIGHBOURS[-1] + 1, tree.n))
    of_neighbours = errors[nearest[:, 1:]]  # (n, neighbours, m)
    counts = np.minimum(_NEIGHBOURS, of_neighbours.shape[1])
    sums = of_neighbours.cumsum(axis=1)[:, counts - 1].mT
    # A few neighbours say less, so in a small scene the missing ones count as still.
    return sums / np.maximum(counts, np.minimum(_NEIGHBOURS, _NEIGHBOURS[-2]))


class Flow:
    """A `MotionCue` that moves each prediction as its neighbours moved."""

    def __init__(self, neighbourhoods: _Neighbourhoods, coefficients: Floats, explained: float) -> None:
        self._neighbourhoods = neighbourhoods
        self._coefficients = coefficients
        self._explained = explained  # the share of the innovations' variance

    def correct(self, scan: int, scan_model: ScanModel, transition: Transition, predicted: Gaussians) -> None:
        shifts = self._neighbourhoods.at(scan, scan_model.measure(predicted.means)) @ self._coefficients
        displace(scan_model, predicted, shifts)
        if len(scan_model.sensor.unseen):
            return
        # With no velocity in the state, the flow was part of the process noise, and is now accounted for.
        if transition.division_noise is not None:
            predicted.covariances[:] -= self._explained * transition.division_noise.shared
        elif not transition.is_daughter and transition.varying_noise is None:
            predicted.covariances[:] -= self._explained * transition.covariance


def estimate_flow(
    graph: DetectionGraph, trajectories: Trajectories, track_of: Ints, divisions: Divisions
) -> Flow | None:
    """The flow in what this graph's own predictions leave unexplained, if there is enough of it."""
    scans = _innovations(graph, trajectories, track_of, divisions)
    unclipped = np.concatenate([scan.errors for scan in scans])
    if len(unclipped) < _NEIGHBOURS[-1]:
        return None
    neighbourhoods = _Neighbourhoods(scans, limit=_CLIP * np.sqrt((unclipped**2).mean(axis=0)))
    regressors = np.concatenate(neighbourhoods.means).reshape(-1, len(_NEIGHBOURS))
    errors = np.concatenate(neighbourhoods.errors).ravel()
    coefficients = np.linalg.lstsq(regressors, errors)[0]
    explained = 1 - ((errors - regressors @ coefficients) ** 2).sum() / max((errors**2).sum(), 1e-300)
    if not errors.any():
        return None
    # If a few large innovations make up all the variance, only those count. Gaussian ones all do.
    squares = (errors / abs(errors).max()) ** 2
    effective_count = min(3 * squares.sum() ** 2 / (squares**2).sum(), len(errors))
    if explained <= max(_LEAST_EXPLAINED, _SIGNIFICANT / effective_count):
        return None
    return Flow(neighbourhoods, coefficients, float(explained))


def _innovations(
    graph: DetectionGraph, trajectories: Trajectories, track_of: Ints, divisions: Divisions
) -> list[_Innovations]:
    rows = trajectories.rows
    earlier = rows.earlier.copy()
    is_step = (earlier != NO_ROW) & (rows.nodes != MISS) & (rows.nodes[earlier] != MISS)
    reached = graph.nodes.points[rows.nodes]

    # A mother's step is to her daughters' midpoint. It takes the row of the first of them.
    divisions = take_rows(divisions, graph.nodes.scans[divisions.seconds] == divisions.scans)
    daughter_rows = rows.find(track_of[divisions.firsts], divisions.scans)
    earlier[daughter_rows] = rows.find(track_of[divisions.mothers], divisions.scans - 1)
    is_step[daughter_rows] = True
    reached[daughter_rows] = (reached[daughter_rows] + graph.nodes.points[divisions.seconds]) / 2

    found = []
    for scan, (scan_model, span) in enumerate(zip(graph.scan_models, rows.by_scan, strict=True)):
        steps = span.start + np.flatnonzero(is_step[span])
        survivor = scan_model.dynamics.survivor
        before = trajectories.filtered.rows(earlier[steps])
        predicted = before._replace(means=survivor.mean(before.means))
        graph.apply_cues(scan, survivor, predicted)
        expected = scan_model.measure(predicted.means)
        found.append(_Innovations(expected, reached[steps] - expected))
    return found
