"""How far targets move between detections, judged from nearest neighbours, with no model and no tracks."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gamma

from cphd.files.scans import DetectionSeries
from cphd.fitting.evidence import EVIDENCE
from cphd.fitting.sample import region_around, volume_of
from cphd.numerics.arrays import Floats, Ints

_MOST_QUERIES = 3000  # about so many detections have their neighbours looked at
_NEIGHBOURS = 12  # that measure the local density
_TRIED_STDS = np.geomspace(1e-5, 0.2, 50)  # as shares of the scene's width
_FIRST_SHARE = 0.3
_LARGEST_SHARE = 0.98
_SHARE_ITERATIONS = 15
_FEWEST_FOR_MEDIAN = 8
_LONE_SHARE = 0.7  # of the scans
_CLEAR = 20.0  # log odds
_UNLIKE_STD = 1.7  # as a ratio
_UNLIKE_SHARE = 0.25
_MOST_AGREEING = 100  # proposals that vote for a drift
_AS_COMMON = 1.2  # times the least radius that holds them
# A drift must multiply the log odds by so much and add the usual evidence, be so many deviations long, and
# serve so many of the detections that have a successor without it.
_DRIFT_GAIN = 1.2
_DRIFT_STEP = 2.0
_DRIFTING_SHARE = 0.8


class ScanDisplacement(NamedTuple):
    """From a target's detection in one scan to that in the next."""

    std: float  # on each axis, about the drift
    share: float  # of the detections that have such a successor
    log_odds: float = 0.0  # against there being no successors
    drift: Floats | None = None  # (axes,), the velocity that all targets share, if there clearly is one

    @property
    def is_clear(self) -> bool:
        return self.log_odds > _CLEAR

    def is_like(self, other: "ScanDisplacement") -> bool:
        """Whether one model might serve both."""
        has_same_drift = (self.drift is None) == (other.drift is None)
        if self.drift is not None and other.drift is not None:
            has_same_drift = bool(np.linalg.norm(self.drift - other.drift) < np.linalg.norm(other.drift) / 4)
        is_as_long = 1 / _UNLIKE_STD < self.std / other.std < _UNLIKE_STD
        return has_same_drift and is_as_long and abs(self.share - other.share) < _UNLIKE_SHARE


class ScanPair(NamedTuple):
    before: Floats  # (n, axes)
    after: Floats
    duration: float
    # More detections of about that time, if `after` has too few to show where the scene is crowded.
    surroundings: Floats | None = None


def is_lone_target(scans: DetectionSeries) -> bool:
    """Whether most scans have one detection and none has more, which clutter would hardly manage."""
    counts = np.array([len(points) for points in scans.points])
    return bool((counts == 1).mean() >= _LONE_SHARE and counts.max() == 1)


def varying_axes(scans: DetectionSeries) -> Ints:
    """Those on which the detections differ, or all if there is none."""
    extents = np.ptp(np.concatenate(scans.points), axis=0)
    return np.flatnonzero(extents) if extents.any() else np.arange(len(extents))


def displacements_of(scans: DetectionSeries, least_std: float) -> list[ScanDisplacement]:
    """Between consecutive scans, on the axes that are not constant. Where it is in doubt, there are two."""
    axes = varying_axes(scans)
    points = [own[:, axes] for own in scans.points]
    pairs = list(map(ScanPair, points[:-1], points[1:], np.diff(scans.times).tolist()))
    found = displacement_between_scans(pairs, volume_of(region_around(points)), least_std)
    if found.drift is not None:
        found = found._replace(drift=np.eye(scans.points[0].shape[1])[:, axes] @ found.drift)
    is_lone = is_lone_target(scans)
    if found.is_clear and not is_lone:
        return [found]
    nearest = _to_nearest(pairs, least_std)
    if nearest is None:
        return [found]
    return [nearest] if is_lone else [found, nearest]


def _to_nearest(pairs: list[ScanPair], least_std: float) -> ScanDisplacement | None:
    """For steps that rival the targets' spacing: the slowest motion, which goes to the nearest detection."""
    distances = [
        KDTree(pair.after).query(pair.before)[0]
        for pair in pairs[:_MOST_QUERIES]
        if len(pair.before) and len(pair.after)
    ]
    if not distances:
        return None
    steps = np.concatenate(distances)
    # The median of a few steps can be far too small by chance, and so few cannot correct it in the fit.
    typical = np.median(steps) if len(steps) >= _FEWEST_FOR_MEDIAN else max(np.median(steps), steps.mean())
    return ScanDisplacement(max(float(typical), least_std), _LARGEST_SHARE)


def displacement_between_scans(pairs: list[ScanPair], volume: float, least_std: float) -> ScanDisplacement:
    """`volume` is the scene's. A drift must explain clearly more, so that no faster alias is preferred."""
    fallback = volume ** (1 / pairs[0].before.shape[1]) / 100
    pairs = [pair for pair in pairs if len(pair.before) and len(pair.after)]
    pairs = pairs[:: 1 + sum(len(pair.before) for pair in pairs) // _MOST_QUERIES]
    if not pairs:
        return ScanDisplacement(max(fallback, least_std), 0.0)
    still = _without_drift(pairs, volume, least_std)
    drift = _commonest_velocity(pairs)
    moved = [pair._replace(before=pair.before + drift * pair.duration) for pair in pairs]
    drifting = _without_drift(moved, volume, least_std)
    step = np.linalg.norm(drift) * np.median([pair.duration for pair in pairs])
    is_clear = (
        drifting.log_odds > _DRIFT_GAIN * still.log_odds + EVIDENCE and step > _DRIFT_STEP * drifting.std
    )
    return (
        drifting._replace(drift=drift)
        if is_clear and drifting.share > _DRIFTING_SHARE * max(still.share, 0.5)
        else still
    )


def _commonest_velocity(pairs: list[ScanPair]) -> Floats:
    """Of those that would take a detection to one of its neighbours in the next scan."""
    proposals = []
    for before, after, duration, _ in pairs:
        _, nearest = KDTree(after).query(before, range(1, min(_NEIGHBOURS, len(after)) + 1))
        proposals.append(((after[nearest] - before[:, None]) / duration).reshape(-1, before.shape[1]))
    velocities = np.concatenate(proposals)
    count = min(max(sum(len(pair.before) for pair in pairs) // 8, 2), _MOST_AGREEING, len(velocities))
    tried = velocities[:: 1 + len(velocities) // _MOST_QUERIES]
    distances, nearest = KDTree(velocities).query(tried, range(1, count + 1))
    # Of velocities that are about as common, the slowest is taken.
    rivals = np.flatnonzero(distances[:, -1] <= _AS_COMMON * distances[:, -1].min())
    best = rivals[np.linalg.norm(tried[rivals], axis=1).argmin()]
    return np.asarray(velocities[nearest[best]].mean(axis=0))


def _without_drift(pairs: list[ScanPair], volume: float, least_std: float) -> ScanDisplacement:
    """By maximum likelihood in a mixture of two parts.

    A detection's neighbours in the next scan are a Poisson process; and with probability `share`, one of
    them is its own successor, at a Gaussian offset. Against the Poisson process alone, the likelihood is

        1 - share + share * odds,  where odds = sum over the neighbours of N(offset; 0, std^2 I) / density
    """
    dimensions = pairs[0].before.shape[1]
    width = volume ** (1 / dimensions)
    distances, densities = _neighbours_in_next_scan(pairs, volume)
    displacements = []
    for std in np.unique(np.maximum(width * _TRIED_STDS, least_std)):
        normaliser = (2 * np.pi * std**2) ** (dimensions / 2)
        odds = np.exp(-(distances**2) / (2 * std**2)).sum(axis=1) / normaliser / densities
        share = _FIRST_SHARE
        for _ in range(_SHARE_ITERATIONS):  # expectation-maximisation
            has_successor = share * odds / (1 - share + share * odds)
            share = min(float(has_successor.mean()), _LARGEST_SHARE)
        displacements.append(
            ScanDisplacement(float(std), share, float(np.log(1 - share + share * odds).sum()))
        )
    return max(displacements, key=lambda each: each.log_odds)


def _neighbours_in_next_scan(pairs: list[ScanPair], volume: float) -> tuple[Floats, Floats]:
    """For n detections: the distances (n, neighbours), and the density (n,) of the next scan around them."""
    dimensions = pairs[0].before.shape[1]
    unit_ball = np.pi ** (dimensions / 2) / gamma(dimensions / 2 + 1)
    distances = []
    densities = []
    for before, after, _, surroundings in pairs:
        nearest, _ = KDTree(after).query(before, _NEIGHBOURS)
        distances.append(nearest)
        share = 1.0  # of the detections that measure the density, which are in the next scan
        if surroundings is not None:
            nearest, _ = KDTree(surroundings).query(before, _NEIGHBOURS)
            share = len(after) / len(surroundings)
        ball = unit_ball * np.maximum(nearest[:, -1], 1e-100) ** dimensions
        # One neighbour bounds the ball, and another may be the successor.
        local_density = share * (_NEIGHBOURS - 2) / ball
        densities.append(np.maximum(local_density, len(after) / volume))
    return np.concatenate(distances), np.concatenate(densities)
