"""How far targets move between detections, judged from nearest neighbours, with no model and no tracks."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gamma

from cphd.files.scans import DetectionSeries
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.parameters import rounded
from cphd.numerics.arrays import Floats

_MOST_QUERIES = 3000  # about so many detections have their neighbours looked at
_NEIGHBOURS = 12  # that measure the local density
_TRIED_STDS = np.geomspace(1e-5, 0.2, 50)  # as shares of the scene's width
_FIRST_SHARE = 0.3
_LARGEST_SHARE = 0.98
_SHARE_ITERATIONS = 15

_LATER_REPORTS = 500  # among which a report's successor is sought
_FEWEST_STAMPS_APART = 2.0  # a target's reports, or else the time stamps are scans
_MOST_REPORTS_PER_STAMP = 20  # on average, likewise


class ScanDisplacement(NamedTuple):
    """From a target's detection in one scan to that in the next."""

    std: float  # on each axis
    share: float  # of the detections that have such a successor


class ReportDisplacement(NamedTuple):
    """From a target's report to its next."""

    gap: float  # the typical time
    distance: float  # the typical distance
    speed: float  # of the faster targets


def displacement_between_scans(scans: DetectionSeries, volume: float) -> ScanDisplacement:
    """By maximum likelihood in a mixture of two parts. `volume` is the scene's.

    A detection's neighbours in the next scan are a Poisson process; and with probability `share`, one of
    them is its own successor, at a Gaussian offset. Against the Poisson process alone, the likelihood is

        1 - share + share * odds,  where odds = sum over the neighbours of N(offset; 0, std^2 I) / density
    """
    dimensions = scans.points[0].shape[1]
    width = volume ** (1 / dimensions)
    distances, densities = _neighbours_in_next_scan(scans, volume)
    if not len(distances):
        return ScanDisplacement(width / 100, 0.0)

    displacements = []
    log_likelihoods = []
    for std in width * _TRIED_STDS:
        normaliser = (2 * np.pi * std**2) ** (dimensions / 2)
        odds = np.exp(-(distances**2) / (2 * std**2)).sum(axis=1) / normaliser / densities
        share = _FIRST_SHARE
        for _ in range(_SHARE_ITERATIONS):  # expectation-maximisation
            has_successor = share * odds / (1 - share + share * odds)
            share = min(float(has_successor.mean()), _LARGEST_SHARE)
        displacements.append(ScanDisplacement(float(std), share))
        log_likelihoods.append(np.log(1 - share + share * odds).sum())
    return displacements[np.argmax(log_likelihoods)]


def _neighbours_in_next_scan(scans: DetectionSeries, volume: float) -> tuple[Floats, Floats]:
    """For n detections: the distances (n, neighbours), and the density (n,) of the next scan around them."""
    dimensions = scans.points[0].shape[1]
    unit_ball = np.pi ** (dimensions / 2) / gamma(dimensions / 2 + 1)
    stride = 1 + detection_count(scans) // _MOST_QUERIES
    distances = [np.empty((0, _NEIGHBOURS))]
    densities = [np.empty(0)]
    for before, after in list(pairwise(scans.points))[::stride]:
        if len(before) and len(after):
            nearest, _ = KDTree(after).query(before, _NEIGHBOURS)
            ball = unit_ball * np.maximum(nearest[:, -1], 1e-100) ** dimensions
            # One neighbour bounds the ball, and another may be the successor.
            local_density = (_NEIGHBOURS - 2) / ball
            distances.append(nearest)
            densities.append(np.maximum(local_density, len(after) / volume))
    return np.concatenate(distances), np.concatenate(densities)


def displacement_between_reports(scans: DetectionSeries, *, is_stated: bool) -> ReportDisplacement | None:
    """None unless the detections are reports at the targets' own times.

    They are if that `is_stated`, or if a detection's nearest successor typically comes several stamps later.
    """
    if detection_count(scans) > _MOST_REPORTS_PER_STAMP * len(scans.times) and not is_stated:
        return None
    gaps, distances = _to_next_reports(scans)
    if not len(gaps):
        return None
    gap = np.median(gaps)
    if gap < _FEWEST_STAMPS_APART * np.median(np.diff(scans.times)) and not is_stated:
        return None
    distance = np.median(distances[distances > 0]) if distances.any() else 1.0
    speed = max(np.quantile(distances / gaps, 0.9), distance / gap)
    return ReportDisplacement(gap=rounded(gap, 2), distance=float(distance), speed=rounded(speed, 2))


def _to_next_reports(scans: DetectionSeries) -> tuple[Floats, Floats]:
    """The times (n,) and distances (n,) from n reports to what seems to be the same target's next."""
    times = np.repeat(scans.times, [len(points) for points in scans.points])
    points = np.concatenate(scans.points)
    stride = 1 + len(times) // _MOST_QUERIES
    queries = np.arange(0, len(times) - 1, stride)[:, None]
    later = np.minimum(queries + np.arange(1, _LATER_REPORTS + 1), len(times) - 1)  # (queries, later reports)
    gaps = times[later] - times[queries]
    distances = np.where(gaps > 0, np.linalg.norm(points[later] - points[queries], axis=2), np.inf)

    # Of a target at rest, any later report may be the nearest. The first that is about as near is its next.
    successors = (distances <= 2 * distances.min(axis=1, keepdims=True)).argmax(axis=1)
    rows = np.arange(len(queries))
    gaps = gaps[rows, successors]
    distances = distances[rows, successors]
    return gaps[gaps > 0], distances[gaps > 0]
