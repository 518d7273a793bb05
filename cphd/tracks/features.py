"""Measurements beside the position, such as an area, as evidence for links and divisions.

How a feature changes along true links is compared with how it differs among all candidates, in a histogram
of each. That assumes no law, takes whole numbers and ties as they come, and gives bounded odds, so a feature
can settle a doubt but cannot overrule the positions.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints

_MOST_BINS, _LEAST_IN_BIN = 12, 15  # fewer cases in a bin would learn noise
_USELESS = 0.1  # the share of cases in which a feature is taken to say nothing, which bounds its veto


def on_own_scale(features: Floats) -> Floats:
    """Columns that are never negative, such as sizes, change by factors."""
    values = features.copy()
    for column in values.T:
        if (column > 0).any() and not (column < 0).any():
            column[:] = np.log(np.maximum(column, column[column > 0].min() / 2))
    return values


def link_changes(values: Floats, before: Ints, after: Ints) -> Floats:
    return values[after] - values[before]


def division_changes(values: Floats, mothers: Ints, firsts: Ints, seconds: Ints) -> Floats:
    """From the mother to her daughters' mean; between the daughters; and the mother's own value."""
    mother, first, second = values[mothers], values[firsts], values[seconds]
    return np.hstack([(first + second) / 2 - mother, abs(first - second), mother])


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
