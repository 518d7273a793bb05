"""Distances between sets of points (OSPA, GOSPA) and between distributions (Hellinger)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from comparisons.metrics.matching import Points, match_scans
from cphd.errors import InputError


class Gospa(NamedTuple):
    """The GOSPA distance with alpha = 2, and its three parts, which add up to its p-th power.

    Attributes
    ----------
    distance : float
        In the points' unit.
    localisation : float
        The sum of the p-th powers of the distances within matched pairs.
    missed : float
        c^p / 2 for each true point that has no match, where c is the cut-off.
    false : float
        c^p / 2 for each estimate that has no match.
    """

    distance: float
    localisation: float
    missed: float
    false: float


def ospa(a: ArrayLike, b: ArrayLike, *, cutoff: float, order: float = 2) -> float:
    """Give the optimal sub-pattern assignment (OSPA) distance between two sets of points [1]_.

    For m <= n it is ((sum of min(distance, c)^p + (n - m) c^p) / n)^(1/p), where the sum is over the m pairs
    of the best assignment.

    Parameters
    ----------
    a : array_like, shape (m, d)
        One set, which may be empty.
    b : array_like, shape (n, d)
        The other, in the same unit.
    cutoff : float
        The distance c beyond which two points do not match, in their unit.
    order : float, default 2
        The power p, which is at least 1.

    Returns
    -------
    float
        From 0 to the cut-off: 0 if both sets are empty, and the cut-off if one is.

    Raises
    ------
    InputError
        If a point is not finite, the sets differ in d, or the cut-off or the order is out of range.

    References
    ----------
    .. [1] D. Schuhmacher, B.-T. Vo and B.-N. Vo, "A Consistent Metric for Performance Evaluation of
       Multi-Object Filters", IEEE Transactions on Signal Processing 56, 3447-3457, 2008.

    Examples
    --------
    One pair is 5 apart, and the point that is left over costs the cut-off:

    >>> from comparisons import ospa
    >>> round(ospa([[0, 0]], [[3, 4], [50, 50]], cutoff=10, order=1), 6)
    7.5
    """
    return float(_one_scan(a, b, cutoff, order)["ospa_position"][0])


def gospa(estimates: ArrayLike, truth: ArrayLike, *, cutoff: float, order: float = 2) -> Gospa:
    """Give the generalised OSPA distance with alpha = 2 [1]_, and its parts.

    Unlike OSPA, it is not divided by the number of points.

    Parameters
    ----------
    estimates : array_like, shape (m, d)
        The estimated points. There may be none.
    truth : array_like, shape (n, d)
        The true ones, in the same unit.
    cutoff : float
        The distance c beyond which two points do not match, in their unit.
    order : float, default 2
        The power p, which is at least 1.

    Returns
    -------
    Gospa
        Its `distance`, and the parts `localisation`, `missed` and `false`.

    Raises
    ------
    InputError
        If a point is not finite, the sets differ in d, or the cut-off or the order is out of range.

    References
    ----------
    .. [1] A. S. Rahmathullah, A. F. García-Fernández and L. Svensson, "Generalized Optimal Sub-Pattern
       Assignment Metric", arXiv:1601.05585, 2016.

    Examples
    --------
    >>> from comparisons import gospa
    >>> parts = gospa([[0, 0]], [[3, 4], [50, 50]], cutoff=10)
    >>> round(parts.localisation), round(parts.missed), round(parts.false)
    (25, 50, 0)
    """
    scores = _one_scan(estimates, truth, cutoff, order)
    return Gospa(
        distance=float(scores["gospa"][0]),
        localisation=float(scores["gospa_localisation"][0]),
        missed=float(scores["gospa_missed"][0]),
        false=float(scores["gospa_false"][0]),
    )


def hellinger(p: ArrayLike, q: ArrayLike) -> float:
    """Give the Hellinger distance between two distributions of a count: ``|sqrt(p) - sqrt(q)| / sqrt(2)``.

    Parameters
    ----------
    p, q : array_like
        The probabilities of 0, 1, 2, ... Each sums to 1, and their lengths may differ.

    Returns
    -------
    float
        From 0, if they are equal, to 1, if they share no count.

    Raises
    ------
    InputError
        If either is no distribution.
    """
    p = _distribution(p, "p")
    q = _distribution(q, "q")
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
    matches = match_scans(estimates, truth, cutoff, order)
    matched = np.bincount(matches.scans, minlength=len(truth))  # (K,), pairs closer than the cut-off
    estimated_counts = np.array([len(points) for points in estimates])
    true_counts = np.array([len(points) for points in truth])
    larger = np.maximum(estimated_counts, true_counts)
    # In units of cutoff^order. An unmatched point costs 1/2 in GOSPA; in OSPA, 1 if it is of the larger set.
    localisation = np.bincount(matches.scans, weights=matches.costs, minlength=len(truth))
    missed = (true_counts - matched) / 2
    false = (estimated_counts - matched) / 2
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
    a = _points(a, "first")
    b = _points(b, "second")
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
