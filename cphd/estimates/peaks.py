"""Placing estimates at the peaks of their hypotheses, by greedy clustering on Mahalanobis distance.

The mean of a hypothesis with two peaks would lie between them, where no target is. So its parts are
clustered by position, and an estimate is the mean of the heaviest cluster. This is the setting
`estimates = "places"`.
"""

from typing import NamedTuple

import numpy as np

from cphd.estimates.hypotheses import TargetHypotheses
from cphd.estimates.selection import HypothesisSelection
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.boxes import members_of
from cphd.numerics.gaussians import Mixture
from cphd.numerics.kernel import inlined, kernel, span, subroutine, upto
from cphd.numerics.triangular import factorise, new_factor, whiten

# Two Gaussians are one peak while d' (P + P')^-1 d is below this. For equal ones, the density half-way
# between them is then still three quarters of that at either mean.
_SAME_PEAK = 4.0
_LEAST_BRIDGE = 0.1  # of a peak's heaviest piece: a lighter one may lie in a valley, so takes no others


class PeakEstimates(NamedTuple):
    """Unlabelled estimates, hypothesis by hypothesis, and within each the heaviest peak first."""

    starts: Ints  # (hypotheses + 1,), the first row of each
    states: Matrix  # (n, d)
    covariances: Matrices  # (n, d, d)


class _Clusters(NamedTuple):
    """The parts of each reported hypothesis, and their peaks. A peak has the index of its heaviest part."""

    starts: Ints  # (hypotheses + 1,): hypothesis h has the parts members[starts[h] : starts[h + 1]]
    members: Ints
    peak_of_part: Ints  # (parts,), or -1
    peak_weights: Floats  # (parts,)


@kernel
def estimates_at_peaks(
    parts: Mixture,
    hypotheses: TargetHypotheses,
    selection: HypothesisSelection,
    position: Ints,
    in_pieces: bool,
) -> PeakEstimates:
    """Find the state and the error covariance of each estimate.

    Each estimate takes one target's weight from the heaviest peak that is left in its hypothesis. Its
    covariance is the mean square error about it, so it also covers the peaks that got no estimate.

    Parameters
    ----------
    parts
        The parts of the intensity, weighted by their scores.
    hypotheses
        The grouping of those parts.
    selection
        How many estimates each hypothesis gives.
    position
        The state columns in which peaks are told apart.
    in_pieces
        Whether one peak may be split into a row of parts, which is then followed from each to the next.

    Returns
    -------
    PeakEstimates
        As many estimates as `selection` asks for.
    """
    starts = np.zeros(len(selection.counts) + 1, np.int64)
    for hypothesis, count in enumerate(selection.counts):
        starts[hypothesis + 1] = starts[hypothesis] + count
    hypothesis_of_part = _reported_hypotheses(parts.weights, hypotheses, selection)
    clusters = _cluster(parts, hypothesis_of_part, len(selection.counts), position, in_pieces)
    peaks, uses = _choose_peaks(clusters, starts)

    width = parts.means.shape[1]
    estimates = PeakEstimates(starts, np.zeros((len(peaks), width)), np.zeros((len(peaks), width, width)))
    _write_states(estimates, parts, clusters, peaks)
    _write_covariances(estimates, parts, clusters, peaks, uses)
    return estimates


@subroutine
def _reported_hypotheses(
    weights: Floats, hypotheses: TargetHypotheses, selection: HypothesisSelection
) -> Ints:
    """For each part, the reported hypothesis to whose estimates it contributes, or -1."""
    reported = np.full(len(weights), -1)
    for part, own in enumerate(hypotheses.of_part):
        hypothesis = selection.reported_as[own]
        if selection.counts[hypothesis] > 0 and hypotheses.informative[part] and weights[part] > 0:
            reported[part] = hypothesis
    return reported


@subroutine
def _cluster(
    parts: Mixture, hypothesis_of_part: Ints, count: int, position: Ints, in_pieces: bool
) -> _Clusters:
    """In each hypothesis, the heaviest free part takes all free parts near it, until none is left.

    If parts are pieces, those that it takes do the same in turn.
    """
    starts, members = members_of(hypothesis_of_part, count)
    peak_of_part = np.full(len(parts.weights), -1)
    peak_weights = np.zeros(len(parts.weights))
    offset = np.empty(len(position))  # d
    covariance = np.empty((1, len(position), len(position)))  # P + P'
    factor = new_factor(len(position))
    takers = np.empty(len(parts.weights), np.int64)  # a stack
    for hypothesis in range(count):
        first = starts[hypothesis]
        last = starts[hypothesis + 1]
        free_count = last - first
        while free_count > 0:
            peak = _heaviest_free(parts.weights, peak_of_part, members, first, last)
            takers[0] = peak
            taker_count = 1
            while taker_count > 0:
                taker_count -= 1
                taker = takers[taker_count]
                for k in span(first, last):
                    part = members[k]
                    if peak_of_part[part] >= 0:
                        continue
                    if part != peak:
                        _write_difference(parts, part, taker, position, offset, covariance)
                        factorise(covariance, 0, factor)
                        if not whiten(factor, offset) <= _SAME_PEAK:
                            continue
                    peak_of_part[part] = peak
                    peak_weights[peak] += parts.weights[part]
                    free_count -= 1
                    is_heavy = parts.weights[part] >= _LEAST_BRIDGE * parts.weights[peak]
                    if in_pieces and is_heavy and part != peak:
                        takers[taker_count] = part
                        taker_count += 1
    return _Clusters(starts, members, peak_of_part, peak_weights)


@inlined
def _heaviest_free(weights: Floats, peak_of_part: Ints, members: Ints, first: int, last: int) -> int:
    """The heaviest of members[first:last] that is in no peak yet."""
    heaviest = -1
    for k in span(first, last):
        part = members[k]
        if peak_of_part[part] < 0 and (heaviest < 0 or weights[part] > weights[heaviest]):
            heaviest = part
    return heaviest


@inlined
def _write_difference(
    parts: Mixture, part: int, other: int, position: Ints, offset: Floats, covariance: Matrices
) -> None:
    """Write the mean (p,) and the covariance (1, p, p) of the difference of two parts' positions."""
    for a, row in enumerate(position):
        offset[a] = parts.means[part, row] - parts.means[other, row]
        for b, column in enumerate(position):
            covariance[0, a, b] = parts.covariances[part, row, column] + parts.covariances[other, row, column]


@subroutine
def _choose_peaks(clusters: _Clusters, starts: Ints) -> tuple[Ints, Ints]:
    """The peak of each estimate (n,), and the number of estimates at each peak (parts,)."""
    peaks = np.empty(starts[-1], np.int64)
    uses = np.zeros(len(clusters.peak_weights), np.int64)
    for hypothesis in range(len(starts) - 1):
        for estimate in range(starts[hypothesis], starts[hypothesis + 1]):
            best = -1
            most_left = 0.0
            for k in span(clusters.starts[hypothesis], clusters.starts[hypothesis + 1]):
                peak = clusters.peak_of_part[clusters.members[k]]
                weight_left = clusters.peak_weights[peak] - uses[peak]
                if best < 0 or weight_left > most_left:
                    best = peak
                    most_left = weight_left
            peaks[estimate] = best
            uses[best] += 1
    return peaks, uses


@subroutine
def _write_states(estimates: PeakEstimates, parts: Mixture, clusters: _Clusters, peaks: Ints) -> None:
    """x = sum(w m) / sum(w), over the parts of the estimate's peak."""
    for hypothesis in range(len(estimates.starts) - 1):
        for estimate in range(estimates.starts[hypothesis], estimates.starts[hypothesis + 1]):
            peak = peaks[estimate]
            for k in span(clusters.starts[hypothesis], clusters.starts[hypothesis + 1]):
                part = clusters.members[k]
                if clusters.peak_of_part[part] != peak:
                    continue
                share = parts.weights[part] / clusters.peak_weights[peak]
                for a in upto(parts.means.shape[1]):
                    estimates.states[estimate, a] += share * parts.means[part, a]


@subroutine
def _write_covariances(
    estimates: PeakEstimates, parts: Mixture, clusters: _Clusters, peaks: Ints, uses: Ints
) -> None:
    """The weighted mean of P + (m - x)(m - x)', over the estimate's own peak and those with no estimate."""
    width = parts.means.shape[1]
    for hypothesis in range(len(estimates.starts) - 1):
        for estimate in range(estimates.starts[hypothesis], estimates.starts[hypothesis + 1]):
            weight_so_far = 0.0
            for k in span(clusters.starts[hypothesis], clusters.starts[hypothesis + 1]):
                part = clusters.members[k]
                peak = clusters.peak_of_part[part]
                if peak != peaks[estimate] and uses[peak] > 0:
                    continue
                weight_so_far += parts.weights[part]
                share = parts.weights[part] / weight_so_far  # in a running mean
                for a in upto(width):
                    error_a = parts.means[part, a] - estimates.states[estimate, a]
                    for b in upto(width):
                        error_b = parts.means[part, b] - estimates.states[estimate, b]
                        square_error = parts.covariances[part, a, b] + error_a * error_b
                        change = square_error - estimates.covariances[estimate, a, b]
                        estimates.covariances[estimate, a, b] += share * change
