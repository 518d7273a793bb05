"""Distances between sets of points (OSPA, GOSPA) and between distributions (Hellinger)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from comparisons.metrics.matching import Points, match_scans
from cphd.errors import InputError


class Gospa(NamedTuple):
    """GOSPA with alpha = 2. The parts are in the order-th power: they add up to distance ** order."""

    distance: float
    localisation: float
    missed: float
    false: float


def ospa(a: ArrayLike, b: ArrayLike, *, cutoff: float, order: float = 2) -> float:
    """The OSPA distance between points a (m, d) and b (n, d): 0 if both are empty, `cutoff` if one is."""
    return float(_one_scan(a, b, cutoff, order)["ospa_position"][0])


def gospa(estimates: ArrayLike, truth: ArrayLike, *, cutoff: float, order: float = 2) -> Gospa:
    """The GOSPA distance between estimates (m, d) and truth (n, d), with its three parts."""
    scores = _one_scan(estimates, truth, cutoff, order)
    return Gospa(float(scores["gospa"][0]), *(float(scores[f"gospa_{p}"][0]) for p in Gospa._fields[1:]))


def hellinger(p: ArrayLike, q: ArrayLike) -> float:
    """The Hellinger distance, from 0 to 1, between distributions on 0, 1, 2, ... of any two lengths."""
    p, q = _distribution(p, "p"), _distribution(q, "q")
    difference = np.zeros(max(len(p), len(q)))
    difference[: len(p)] += np.sqrt(p)
    difference[: len(q)] -= np.sqrt(q)
    return min(1.0, float(np.linalg.norm(difference)) / math.sqrt(2))


def set_distances(
    estimates: list[Points], truth: list[Points], cutoff: float, order: float = 2
) -> dict[str, Points]:
    """OSPA, GOSPA and its parts for each of K scans. One matching is optimal for both metrics."""
    check_positive("cutoff", cutoff)
    if not 1 <= order < math.inf:
        raise InputError(f"order is {order}, but it must be finite and at least 1; 2 is usual.")
    scans, _, _, costs = match_scans(estimates, truth, cutoff, order)
    # In units of cutoff^order.
    matched, localisation = (np.bincount(scans, weights, len(truth)) for weights in (None, costs))
    m, n = np.array([len(points) for points in estimates]), np.array([len(points) for points in truth])
    larger = np.maximum(m, n)
    missed, false = (n - matched) / 2, (m - matched) / 2
    return {
        "ospa_position": cutoff * ((localisation + (larger - matched)) / larger.clip(min=1)) ** (1 / order),
        "gospa": cutoff * (localisation + missed + false) ** (1 / order),
        "gospa_localisation": cutoff**order * localisation,
        "gospa_missed": cutoff**order * missed,
        "gospa_false": cutoff**order * false,
    }


def check_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{name} is {value}; give a finite number above 0, in the units of the data.")


def _one_scan(a: ArrayLike, b: ArrayLike, cutoff: float, order: float) -> dict[str, Points]:
    a, b = _points(a, "first"), _points(b, "second")
    if len(a) and len(b) and a.shape[1] != b.shape[1]:
        raise InputError(
            f"The first set has {a.shape[1]} coordinates and the second {b.shape[1]}; "
            "pass the same columns of both."
        )
    width = (a if len(a) else b).shape[1]
    return set_distances([a.reshape(-1, width)], [b.reshape(-1, width)], cutoff, order)


def _points(values: ArrayLike, which: str) -> Points:
    points = np.asarray(values, dtype=float)
    if points.size == 0:
        return np.empty((0, 1))
    if points.ndim != 2:
        raise InputError(f"The {which} set has shape {points.shape}; give one row per point, shape (n, d).")
    if not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise InputError(f"Row {row} of the {which} set is not finite; mend it or leave it out.")
    return points


def _distribution(values: ArrayLike, name: str) -> Points:
    p = np.asarray(values, dtype=float)
    if p.ndim != 1 or not (p >= 0).all() or not abs(p.sum() - 1) < 1e-6:
        raise InputError(f"{name} is not a distribution; give a flat list of probabilities that sum to 1.")
    return p
