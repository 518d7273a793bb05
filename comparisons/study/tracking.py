"""The scores of one filter's tracks in one run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from comparisons.metrics.distances import set_distances
from comparisons.metrics.lineage import TrackRows, edge_scores, matched_rows, parent_scores
from comparisons.study.cases import Case


class TrackScores(NamedTuple):
    """Each is NaN where the truth cannot tell."""

    ospa: np.ndarray  # (K,), in position
    edge_f1: float = np.nan
    division_f1: float = np.nan
    parent_f1: float = np.nan


def track_scores(table: pd.DataFrame, case: Case, columns: Sequence[str], cutoff: float) -> TrackScores:
    """Score a table of tracks on these position columns."""
    count = len(case.scans.first_scans)
    truth = case.truth
    if truth is None:
        return TrackScores(np.full(count, np.nan))
    scans = time_indices(table, case)
    positions = table[list(columns)].to_numpy()
    true = list(truth.select(columns))
    ours = np.split(positions, np.searchsorted(scans, np.arange(1, count)))
    errors = set_distances(ours, true, cutoff)["ospa_position"]
    if truth.ids is None or truth.parents is None:
        return TrackScores(errors)

    found = _rows(scans, positions, table["id"].to_numpy(), table["parent"].to_numpy(np.int64, na_value=0))
    true_scans = np.repeat(np.arange(count), [len(rows) for rows in true])
    real = _rows(true_scans, np.concatenate(true), np.concatenate(truth.ids), np.concatenate(truth.parents))
    matches = matched_rows(found, real, real.usual_radius(cutoff))
    scores = edge_scores(found, real, matches) | parent_scores(found, real, matches)
    return TrackScores(errors, **{name: scores[name] for name in TrackScores._fields if name in scores})


def time_indices(table: pd.DataFrame, case: Case) -> np.ndarray:
    """Of each row of a table of tracks: the number of its time."""
    return pd.Index(case.scans.labels[case.scans.first_scans]).get_indexer(table["time"])


def _rows(scans: np.ndarray, positions: np.ndarray, ids: np.ndarray, parents: np.ndarray) -> TrackRows:
    """With ids and parents numbered from 0, and -1 for no parent."""
    codes, known = pd.factorize(ids)
    mothers = pd.Index(known).get_indexer(parents)
    return TrackRows(scans, positions, codes, mothers, mothers)
