"""What the later detections of a track say of its state, as in the two-filter smoother.

A link is scored by where its detection lies. After a long gap that says little, and the velocity with which
the target goes on says much more. So links to a track that begins or resumes are also judged by its future.
"""

from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.gaussians import Gaussians, Mixture, Moments
from cphd.numerics.records import take_rows
from cphd.numerics.triangular import factors_of
from cphd.recursion.kalman import precisions_of
from cphd.tracking.gating import GatedScan, ScanPrediction, updated_along
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.smoothing import NO_ROW, Trajectories
from cphd.tracking.tracks import MISS

_LEAST_VARIANCE = 1e-9  # smoothed over filtered: less is rounding error, or a column with no variance
_LONG_GAP = 3  # scans of each sensor


def judges_links_by_futures(compiled: CompiledModel) -> bool:
    """Whether targets can hide in a mode, so that long gaps are common, and their motion is linear.

    Other models gain nothing, and in orbit a track's first states are too far from Gaussian for it.
    """
    is_linear = all(transition.affine for transition in compiled.one_step.survivors)
    return compiled.has_hiding_modes and is_linear


class Futures(NamedTuple):
    """Of the nodes at which a track begins, or resumes after a long gap. States have no columns of modes."""

    places: Ints  # (nodes,), each one's row in the fields below, or NO_ROW
    filtered: Moments
    smoothed: Moments
    log_as_start: Floats  # the log-likelihood of each future, were it a new target's

    def log_odds(self, graph: DetectionGraph, prediction: ScanPrediction, gated: GatedScan) -> Floats:
        """(links,): by how much each link makes its node's future likelier than a start there does."""
        log_odds = np.zeros(len(gated.sources))
        places = self.places[gated.links.nodes]
        (judged,) = (places != NO_ROW).nonzero()
        if len(judged):
            updated = graph.compiled.modes.marginals(updated_along(graph, prediction, gated, judged))
            log_odds[judged] = self._log_likelihoods(updated, places[judged])
            log_odds[judged] -= self.log_as_start[places[judged]]
        return log_odds

    def _log_likelihoods(self, states: Gaussians, places: Ints) -> Floats:
        filtered = take_rows(self.filtered, places)
        _, log_likelihoods = given_later_scans(states, filtered, take_rows(self.smoothed, places))
        return log_likelihoods


def futures_after_gaps(graph: DetectionGraph, trajectories: Trajectories, starts: Mixture) -> Futures:
    """`starts` has, for each node, the state of a new target there."""
    rows = trajectories.rows
    chosen = np.flatnonzero((rows.nodes != MISS) & _follows_long_gap(graph, trajectories))
    nodes = rows.nodes[chosen]
    places = np.full(graph.node_count, NO_ROW)
    places[nodes] = np.arange(len(nodes))
    marginals = graph.compiled.modes.marginals
    filtered = marginals(trajectories.filtered.rows(chosen))
    smoothed = marginals(trajectories.smoothed.rows(chosen))
    _, log_as_start = given_later_scans(marginals(take_rows(starts, nodes)), filtered, smoothed)
    return Futures(places, filtered, smoothed, log_as_start)


def _follows_long_gap(graph: DetectionGraph, trajectories: Trajectories) -> Bools:
    """(rows,): whether the track has no detection in the scans just before."""
    rows = trajectories.rows
    earlier = np.append(rows.earlier, NO_ROW)  # the last entries serve NO_ROW
    is_missed = np.append(rows.nodes == MISS, True)
    before = rows.earlier
    follows = np.ones(len(before), bool)
    for _ in range(_LONG_GAP * len(graph.compiled.sensors)):
        follows &= is_missed[before]
        before = earlier[before]
    return follows


def given_later_scans(updated: Gaussians, filtered: Gaussians, smoothed: Gaussians) -> tuple[Moments, Floats]:
    """Each updated state given its track's later scans too; and their log-likelihood, up to a constant.

    That likelihood, as a function of the state, is the track's smoothed density over its filtered one. In
    coordinates u where the filtered is N(0, I) and the smoothed N(b, diag(s)), its logarithm is
    h' u - u' diag(k) u / 2, with k = 1 / s - 1 and h = b / s. Merging can leave s above 1; it is taken as 1.
    """
    factors = factors_of(filtered.covariances)  # (n, D, D), L
    whitening = factors.mT @ precisions_of(filtered.covariances)  # its pseudo-inverse
    variances, axes = np.linalg.eigh(whitening @ smoothed.covariances @ whitening.mT)
    variances = variances.clip(_LEAST_VARIANCE, 1.0)[:, :, None]  # (n, D, 1), s
    to_axes = axes.mT @ whitening
    from_axes = factors @ axes
    precisions = 1 / variances - 1  # k
    pulls = to_axes @ (smoothed.means - filtered.means)[:, :, None] / variances  # h

    # The update is N(a, A) there. With r = h - k a and M = I + k A, it becomes N(a + A M^-1 r, A M^-1).
    means = to_axes @ (updated.means - filtered.means)[:, :, None]  # (n, D, 1), a
    covariances = to_axes @ updated.covariances @ to_axes.mT
    gains = np.eye(means.shape[1]) + precisions * covariances  # M
    residuals = pulls - precisions * means
    covariances = covariances @ np.linalg.inv(gains)
    shifts = covariances @ residuals
    exponents = (pulls - precisions * means / 2) * means + residuals * shifts / 2
    log_evidence = exponents.sum(axis=(1, 2)) - np.linalg.slogdet(gains).logabsdet / 2

    covariances = from_axes @ covariances @ from_axes.mT
    states = Moments(updated.means + (from_axes @ shifts)[:, :, 0], (covariances + covariances.mT) / 2)
    return states, log_evidence
