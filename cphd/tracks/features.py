"""Evidence that the model does not hold: a user's features, a mother's age, and nearness to the scene's edge.

How such a number is spread over true events is compared with how it is over all candidates, in a histogram
of each. That assumes no law, takes whole numbers and ties as they come, and gives bounded odds, so a feature
can settle a doubt but cannot overrule the positions.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.tracks.chains import Events, chances_of
from cphd.tracks.divisions import Divisions
from cphd.tracks.footage import Footage

_MOST_BINS, _LEAST_IN_BIN = 12, 15  # fewer cases in a bin would learn noise
_USELESS = 0.1  # the share of cases in which a feature is taken to say nothing, which bounds its veto
_SAME_EVENT = 1  # scans
_ROUNDS = 2  # better chances give better histograms


def _on_own_scale(features: Floats) -> Floats:
    """Columns that are never negative, such as sizes, change by factors."""
    values = features.copy()
    for column in values.T:
        if (column > 0).any() and not (column < 0).any():
            column[:] = np.log(np.maximum(column, column[column > 0].min() / 2))
    return values


def cycles(found: Divisions, chains: Ints, candidates: Divisions) -> Floats:
    """The scans since the division that gave each candidate's mother, and until her daughters' next; or NaN.

    Cells divide at about one age, which the model's constant probability does not know. Divisions within
    _SAME_EVENT scans are other accounts of the candidate itself, and are looked past.
    """
    born, divides = np.full((2, chains.max(initial=0) + 2), np.nan)
    born[chains[found.firsts]] = born[chains[found.seconds]] = divides[chains[found.mothers]] = found.scans
    mother_of = np.full(len(born), -1)
    mother_of[chains[found.firsts]] = mother_of[chains[found.seconds]] = chains[found.mothers]
    mothers = chains[candidates.mothers]
    mothers = np.where(candidates.scans - born[mothers] <= _SAME_EVENT, mother_of[mothers], mothers)
    waits = np.array(
        [divides[chains[nodes]] - candidates.scans for nodes in (candidates.firsts, candidates.seconds)]
    )
    waits[waits <= _SAME_EVENT] = np.nan
    return np.column_stack([candidates.scans - born[mothers], np.fmin(*waits)])


def log_odds(statistics: Floats, chances: Floats) -> Floats:
    """For candidates with these statistics (n, s), each of which is true with this chance."""
    evidence = np.zeros(statistics.shape)
    for values, odds in zip(statistics.T, evidence.T, strict=True):
        known = np.flatnonzero(np.isfinite(values))
        true = chances[known].sum()
        if (bins := min(_MOST_BINS, int(true / _LEAST_IN_BIN))) < 2:
            continue
        both = chances[known] / true + 1 / len(known)
        edges = np.quantile(values[known], np.arange(1, bins) / bins, weights=both, method="inverted_cdf")
        slots = np.searchsorted(edges, values[known])
        usual = np.bincount(slots) / len(known)
        likely = (np.bincount(slots, chances[known]) + bins * usual) / (true + bins)
        odds[known] = np.log(_USELESS + (1 - _USELESS) * likely[slots] / usual[slots])
    # Statistics that say the same thing must not be counted twice.
    centred = evidence - evidence.mean(axis=0) if len(evidence) else evidence
    units = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    return evidence @ (1 / np.maximum(((units.T @ units) ** 2).sum(axis=1), 1))


def weighed(events: Events, footage: Footage, splits: Divisions, ages: Floats) -> Events:
    """The events, with the odds that are learnt from their own chances."""
    points, scans, count = footage.points, footage.scan_of, len(footage.points)
    values = _on_own_scale(footage.features)
    links = len(events.odds) - len(splits.mothers) - count
    changes = values[events.firsts[:links]] - values[events.owners[:links]]
    mother, first, second = (values[nodes] for nodes in splits[:3])
    halves = np.hstack([(first + second) / 2 - mother, abs(first - second), mother, ages])
    own = values
    if count and footage.world.sees_position:
        inward = np.minimum(points - points.min(axis=0), points.max(axis=0) - points)
        own = np.column_stack([values, (inward / np.maximum(np.ptp(points, axis=0), 1e-300)).min(axis=1)])
    # Every track starts in the first scan, and ends in the last, whatever its features.
    starting, ending = (
        np.where((scans == scan)[:, None], np.nan, own) for scan in (0, len(footage.times) - 1)
    )
    plain = events
    for _ in range(_ROUNDS):
        chances = chances_of(events)
        of_links, of_splits, _ = np.split(chances.choices, [links, links + len(splits.mothers)])
        learnt = np.concatenate([log_odds(changes, of_links), log_odds(halves, of_splits), np.zeros(count)])
        starts, ends = log_odds(starting, chances.starts), log_odds(ending, chances.ends)
        events = plain._replace(
            odds=plain.odds + learnt, starts=plain.starts + starts, ends=plain.ends + ends
        )
    return events
