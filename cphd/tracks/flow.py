"""The movement that neighbours share: a tissue's flow, a stage's drift, or a jolt of the whole scene.

It is measured in the sensor's columns, which must be a linear map of the position.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cphd.numerics.arrays import Floats

_CIRCLES = np.array([2, 4, 8, 30])  # neighbours in each mean: from eddies to what a whole region shares
_LEAST_SHARED = 0.03  # of the moves' variance: less is not worth the search
_SIGNIFICANT = 25  # as a chi-squared of a few degrees of freedom
_CLIP = 3.0  # typical moves: a wrong link must not drag its neighbours

FEWEST_FOR_A_JOLT = 6  # targets, to tell one from chance
_POOR_FIT, _GOOD_FIT = 0.25, 0.3  # mean exp(-d^2 / m) to the nearest detection; the model's own is a half
_VOTERS, _VOTES, _TRIED = 60, 12, 20  # targets; the detections that each proposes; the best proposals


def jolt(expected: Floats, covariance: Floats, points: Floats) -> Floats:
    """The shift that brings most `expected` detections (n, m) onto `points`, if none are there; else 0."""
    none = np.zeros(points.shape[1])
    if min(len(expected), len(points)) < FEWEST_FOR_A_JOLT or not np.linalg.det(covariance) > 0:
        return none
    factor = np.linalg.cholesky(covariance)
    whitening = np.linalg.inv(factor).T
    expected, points = expected @ whitening, points @ whitening
    tree = KDTree(points)

    def fit(shift: Floats) -> float:
        return float(np.exp(-(tree.query(expected + shift)[0] ** 2) / len(shift)).mean())

    if (unmoved := fit(none)) > _POOR_FIT:
        return none
    voters = expected[:: 1 + len(expected) // _VOTERS]
    shifts = (points[tree.query(voters, min(_VOTES, len(points)))[1]] - voters[:, None]).reshape(
        -1, len(none)
    )
    backers = KDTree(shifts).query_ball_point(shifts, 2.0)
    best = max((shifts[near].mean(axis=0) for near in sorted(backers, key=len)[-_TRIED:]), key=fit)
    gained = fit(best) - unmoved
    clear = fit(best) > max(_GOOD_FIT, 2 * unmoved) and gained * len(expected) > 2 + len(expected) ** 0.5 / 2
    return factor @ best if clear else none


class Moves(NamedTuple):
    """Into one scan: where targets were expected (n, m), and how far from there they were detected."""

    places: Floats
    errors: Floats


class Flow:
    """Predicts a target's move from its neighbours', by as much as that has held over the whole run."""

    def __init__(self, moves: Sequence[Moves]) -> None:
        errors = np.concatenate([scan.errors for scan in moves])
        self.weights, self.shared = (
            np.zeros(len(_CIRCLES)),
            0.0,
        )  # of the means; the part of the variance explained
        if len(errors) < _CIRCLES[-1]:
            return
        limit = _CLIP * np.sqrt((errors**2).mean(axis=0))
        self._errors = [scan.errors.clip(-limit, limit) for scan in moves]
        self._trees = [KDTree(scan.places) if len(scan.places) > 2 else None for scan in moves]
        means = np.concatenate([self._means(k, scan.places) for k, scan in enumerate(moves)]).reshape(
            -1, len(_CIRCLES)
        )
        errors = np.concatenate(self._errors).ravel()
        weights = np.linalg.lstsq(means, errors)[0]
        shared = 1 - ((errors - means @ weights) ** 2).sum() / max((errors**2).sum(), 1e-300)
        if errors.any() and shared > max(_LEAST_SHARED, _SIGNIFICANT / len(errors)):
            self.weights, self.shared = weights, float(shared)

    def _means(self, scan: int, places: Floats) -> Floats:
        """(n, m, circles). The nearest is left out, since it is mostly the target itself."""
        if (tree := self._trees[scan]) is None:
            return np.zeros((*places.shape, len(_CIRCLES)))
        errors = self._errors[scan][tree.query(places, min(_CIRCLES[-1] + 1, tree.n))[1][:, 1:]]
        counts = np.minimum(_CIRCLES, errors.shape[1])
        # A few neighbours say less, so in a small scene the missing ones count as still.
        return errors.cumsum(axis=1)[:, counts - 1].mT / np.maximum(
            counts, np.minimum(_CIRCLES, _CIRCLES[-2])
        )

    def at(self, scan: int, places: Floats) -> Floats:
        return self._means(scan, places) @ self.weights
