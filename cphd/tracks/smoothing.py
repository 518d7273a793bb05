"""Kalman filtering and Rauch-Tung-Striebel smoothing of all chains at once; unscented where nonlinear."""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.gaussians import TransformedMoments, condition
from cphd.numerics.kernel import kernel
from cphd.numerics.triangular import factorise, new_factor, whiten
from cphd.recursion.kalman import measured, measured_about
from cphd.tracks.chains import CLUTTER
from cphd.tracks.evidence import Starts
from cphd.tracks.footage import Beliefs, Footage, spans


class Paths(NamedTuple):
    """Every chain at every scan from its first detection to its end, in order of scan and then chain."""

    scans: Ints  # (rows,)
    nodes: Ints  # (rows,), or -1 for a miss
    filtered: Beliefs  # owned by the chain
    smoothed: Beliefs
    rows: list[slice]  # of each scan
    first_nodes: Ints  # (chains,)
    keys: Ints  # (rows,), scan * chains + chain: ascending
    earlier: Ints  # (rows,), the same chain's row a scan before, or -1

    def rows_of(self, chains: Ints, scans: Ints | int) -> Ints:
        """The row of each chain at a scan, or -1."""
        wanted = scans * len(self.first_nodes) + chains
        rows = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(self.keys[rows] == wanted, rows, -1)


@kernel
def smooth_back(
    means: Matrix,
    covariances: Matrices,
    earlier: Ints,
    predicted: Matrix,
    spreads: Matrices,
    crosses: Matrices,
) -> None:
    """From the last row to the first, in place; earlier[row] is the same chain a scan before, or -1.

    With the prediction's covariance L L' and A = L^-1 cross:
    m <- m + A' L^-1 (m_next - predicted),  P <- P + A' (L^-1 P_next L^-T - I) A.
    """
    width = means.shape[1]
    factor, vector = new_factor(width), np.empty(width)
    gain, change = np.empty((width, width)), np.empty((width, width))
    for row in range(len(earlier) - 1, -1, -1):
        target = earlier[row]
        if target < 0:
            continue
        factorise(spreads, row, factor)
        for a in range(width):
            for b in range(width):
                gain[a, b], change[a, b] = crosses[row, b, a], covariances[row, a, b] - spreads[row, a, b]
            whiten(factor, gain[a])
            whiten(factor, change[a])
            vector[a] = means[row, a] - predicted[row, a]
        whiten(factor, vector)
        for a in range(width):
            for b in range(a):
                change[a, b], change[b, a] = change[b, a], change[a, b]
        for a in range(width):
            whiten(factor, change[a])
        for a in range(width):
            for c in range(width):
                means[target, a] += gain[a, c] * vector[c]
                value = 0.0
                for e in range(width):
                    value += gain[a, e] * change[e, c]
                for b in range(width):
                    covariances[target, a, b] += value * gain[b, c]


class Forward(NamedTuple):
    """The Kalman filter along each chain. Predictions are void in a chain's first row."""

    means: Floats
    covariances: Floats
    predicted: TransformedMoments  # of the state
    expected: TransformedMoments  # of the detection


def filter_along(
    footage: Footage,
    rows: list[slice],
    nodes: Ints,
    earlier: Ints,
    first: tuple[Floats, Floats],
    about: Beliefs | None = None,
) -> Forward:
    """`first` has the moments in each chain's first row; `about`, states at which to linearise."""
    means, covariances = first[0].copy(), first[1].copy()
    count, width, size = len(means), len(footage.world.columns), footage.world.width
    predicted, expected = (
        TransformedMoments(np.zeros((count, n)), np.zeros((count, n, n)), np.zeros((count, n, width)))
        for n in (width, size)
    )
    for scan, (time, span) in enumerate(zip(footage.times, rows, strict=True)):
        going = span.start + np.flatnonzero(earlier[span] >= 0)
        if not len(going):
            continue
        before, sensing = earlier[going], footage.views[scan].sensing
        prior = footage.moved(scan, footage.passages[scan].moves[0], means[before], covariances[before])
        if about is None:
            image = measured(sensing, time, *prior[:2])
        else:
            image = measured_about(sensing, time, *prior[:2], about.means[going], about.covariances[going])
        predicted.means[going], predicted.covariances[going], predicted.crosses[going] = prior
        own = len(sensing.columns)
        expected.means[going, :own], expected.covariances[going, :own, :own] = image[:2]
        means[going], covariances[going] = condition(
            *prior[:2], image, footage.points, sensing.periods, np.arange(len(going)), nodes[going]
        )
    return Forward(means, covariances, predicted, expected)


def smooth(
    footage: Footage, chains: Ints, starts: Starts, trails: Ints, about: Beliefs | None = None
) -> Paths:
    """The states of these chains, each begun from what its start implies.

    A chain goes on for trails[its last node] scans. `about` are earlier smoothed states of the same rows.
    """
    members = np.flatnonzero(chains != CLUTTER)
    first_nodes = members[np.unique(chains[members], return_index=True)[1]]
    last_nodes = first_nodes.copy()
    np.maximum.at(last_nodes, chains[members], members)
    begins = footage.scan_of[first_nodes] - starts.leads[first_nodes]
    ends = footage.scan_of[last_nodes] + trails[last_nodes]

    # Rows are first laid out chain by chain, and then reordered by scan.
    lengths = ends - begins + 1
    tops = np.cumsum(lengths) - lengths
    owners = np.repeat(np.arange(len(lengths)), lengths)
    ages = np.arange(len(owners)) - tops[owners]
    nodes = np.full(len(owners), -1)
    nodes[(tops - begins)[chains[members]] + footage.scan_of[members]] = members
    order = np.argsort(begins[owners] + ages, kind="stable")
    earlier = np.where(ages[order] > 0, np.argsort(order)[order - 1], -1)
    scans, owners, nodes = (begins[owners] + ages)[order], owners[order], nodes[order]

    rows, origins = spans(scans, len(footage.times)), first_nodes[owners]
    means, covariances, predicted = filter_along(
        footage, rows, nodes, earlier, (starts.means[origins], starts.covariances[origins]), about
    )[:3]
    filtered = Beliefs(owners, np.ones(len(owners)), means.copy(), covariances.copy())
    smooth_back(means, covariances, earlier, *predicted)
    smoothed, keys = (
        filtered._replace(means=means, covariances=covariances),
        scans * len(first_nodes) + owners,
    )
    return Paths(scans, nodes, filtered, smoothed, rows, first_nodes, keys, earlier)
