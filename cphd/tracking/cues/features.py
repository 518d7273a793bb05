"""Feature-aided association: odds from a user's features, a mother's age and nearness to the scene's edge.

Each such statistic gives a likelihood ratio: its histogram over true events against its histogram over all
candidates, where an event counts by its marginal probability. That assumes no law, takes whole numbers and
ties as they come, and gives bounded odds, so a feature can settle a doubt but cannot overrule the positions.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.tracking.association import CLUTTER, AssociationHypotheses, marginal_probabilities
from cphd.tracking.divisions import Divisions
from cphd.tracking.graph import DetectionGraph

_MOST_BINS = 12
_LEAST_IN_BIN = 15  # true events: fewer would learn noise
_USELESS = 0.1  # the share of cases in which a feature is taken to say nothing, which bounds its veto
_SAME_EVENT = 1  # scans within which two divisions are rival accounts of one
_ROUNDS = 2  # better probabilities give better histograms


def with_feature_odds(
    graph: DetectionGraph, hypotheses: AssociationHypotheses, candidates: Divisions, cycle_lengths: Floats
) -> AssociationHypotheses:
    """The hypotheses, with the odds that are learnt from their own probabilities.

    `candidates` are their divisions, and `cycle_lengths` (candidates, 2) are from `cell_cycles`.
    """
    features = _on_own_scale(graph.nodes.features)
    is_link = hypotheses.is_link
    is_division = hypotheses.is_division
    of_links = features[hypotheses.firsts[is_link]] - features[hypotheses.owners[is_link]]

    mother = features[candidates.mothers]
    first = features[candidates.firsts]
    second = features[candidates.seconds]
    of_divisions = np.hstack([(first + second) / 2 - mother, abs(first - second), mother, cycle_lengths])

    of_nodes = features
    if graph.node_count and graph.compiled.measures_position:
        of_nodes = np.column_stack([features, _distance_from_edge(graph.nodes.points)])
    # Every track starts in the first scan, and ends in the last, whatever its features.
    scans = graph.nodes.scans[:, None]
    of_starts = np.where(scans == 0, np.nan, of_nodes)
    of_ends = np.where(scans == graph.scan_count - 1, np.nan, of_nodes)

    aided = hypotheses
    for _ in range(_ROUNDS):
        marginals = marginal_probabilities(aided)
        log_odds = hypotheses.log_odds.copy()
        log_odds[is_link] += _log_likelihood_ratios(of_links, marginals.hypotheses[is_link])
        log_odds[is_division] += _log_likelihood_ratios(of_divisions, marginals.hypotheses[is_division])
        aided = hypotheses._replace(
            log_odds=log_odds,
            log_starts=hypotheses.log_starts + _log_likelihood_ratios(of_starts, marginals.starts),
            log_ends=hypotheses.log_ends + _log_likelihood_ratios(of_ends, marginals.ends),
        )
    return aided


def cell_cycles(candidates: Divisions, accepted: Divisions, track_of: Ints) -> Floats:
    """(candidates, 2): the mother's age, and the wait until a daughter divides; in scans, or NaN if unknown.

    Cells divide at about one age, which the model's constant probability does not know. The ages are read
    from the last round's tracks and its `accepted` divisions.
    """
    size = track_of.max(initial=0) + 2  # the last entry serves CLUTTER
    born = np.full(size, np.nan)
    divides = np.full(size, np.nan)
    mother_of = np.full(size, CLUTTER)
    divides[track_of[accepted.mothers]] = accepted.scans
    for daughters in (track_of[accepted.firsts], track_of[accepted.seconds]):
        born[daughters] = accepted.scans
        mother_of[daughters] = track_of[accepted.mothers]

    # An accepted division that is only another account of the candidate is looked past.
    mothers = track_of[candidates.mothers]
    mothers = np.where(candidates.scans - born[mothers] <= _SAME_EVENT, mother_of[mothers], mothers)
    waits = divides[track_of[np.stack([candidates.firsts, candidates.seconds])]] - candidates.scans
    waits[waits <= _SAME_EVENT] = np.nan
    return np.column_stack([candidates.scans - born[mothers], np.fmin(waits[0], waits[1])])


def _on_own_scale(features: Floats) -> Floats:
    """Columns that are never negative, such as sizes, change by factors, so their logarithms are taken."""
    values = features.copy()
    for column in values.T:
        if (column > 0).any() and not (column < 0).any():
            column[:] = np.log(np.maximum(column, column[column > 0].min() / 2))
    return values


def _distance_from_edge(points: Floats) -> Floats:
    """Of each point (n, m) from the box around them all, as a fraction of its width."""
    inward = np.minimum(points - points.min(axis=0), points.max(axis=0) - points)
    return (inward / np.maximum(np.ptp(points, axis=0), 1e-300)).min(axis=1)


def _log_likelihood_ratios(statistics: Floats, probabilities: Floats) -> Floats:
    """(n,), for candidates with these statistics (n, s), each of which is true with this probability."""
    ratios = np.zeros(statistics.shape)
    for column, values in enumerate(statistics.T):
        known = np.flatnonzero(np.isfinite(values))
        ratios[known, column] = _log_histogram_ratios(values[known], probabilities[known])
    # Statistics that say the same thing must not count twice: each is divided by its squared correlations.
    centred = ratios - ratios.mean(axis=0) if len(ratios) else ratios
    units = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    redundancy = ((units.T @ units) ** 2).sum(axis=1)
    return ratios @ (1 / np.maximum(redundancy, 1))


def _log_histogram_ratios(values: Floats, probabilities: Floats) -> Floats:
    true_count = probabilities.sum()
    bins = min(_MOST_BINS, int(true_count / _LEAST_IN_BIN))
    if bins < 2:
        return np.zeros(len(values))
    # The bins hold equal shares of the two histograms together.
    weights = probabilities / true_count + 1 / len(values)
    edges = np.quantile(values, np.arange(1, bins) / bins, weights=weights, method="inverted_cdf")
    bin_of = np.searchsorted(edges, values)
    among_all = np.bincount(bin_of) / len(values)
    among_true = (np.bincount(bin_of, probabilities) + bins * among_all) / (true_count + bins)
    return np.log(_USELESS + (1 - _USELESS) * among_true[bin_of] / among_all[bin_of])
