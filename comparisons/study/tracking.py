"""The scores of one filter's tracks in one run."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from comparisons.metrics.distances import set_distances
from comparisons.metrics.lineage import TrackRows, edge_scores, matched_rows
from comparisons.study.cases import Case


def track_scores(
    table: pd.DataFrame, case: Case, columns: Sequence[str], cutoff: float
) -> tuple[np.ndarray, float, float]:
    """Each scan's OSPA, edge F1 and division F1. They are NaN where the truth cannot tell."""
    count, truth = len(case.scans.first_scans), case.truth
    if truth is None:
        return np.full(count, np.nan), np.nan, np.nan
    scans, positions = (
        pd.Index(case.scans.labels[case.scans.first_scans]).get_indexer(table["time"]),
        table[list(columns)].to_numpy(),
    )
    true = list(truth.select(columns))
    ours = np.split(positions, np.searchsorted(scans, np.arange(1, count)))
    errors = set_distances(ours, true, cutoff)["ospa_position"]
    if truth.ids is None or truth.parents is None:
        return errors, np.nan, np.nan
    found = _rows(scans, positions, table["id"].to_numpy(), table["parent"].to_numpy(np.int64, na_value=0))
    real = _rows(
        np.repeat(np.arange(count), list(map(len, true))),
        *map(np.concatenate, (true, truth.ids, truth.parents)),
    )
    scores = edge_scores(found, real, matched_rows(found, real, real.usual_radius(cutoff)))
    return errors, scores.get("edge_f1", np.nan), scores.get("division_f1", np.nan)


def _rows(scans: np.ndarray, positions: np.ndarray, ids: np.ndarray, parents: np.ndarray) -> TrackRows:
    codes, known = pd.factorize(ids)
    mothers = pd.Index(known).get_indexer(parents)
    return TrackRows(scans, positions, codes, mothers, mothers)
