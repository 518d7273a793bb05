"""The errors of the estimates that match a true target: by column, and against their stated covariances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from comparisons.metrics.matching import Points

_LEAST_STD = 1e-9  # of a column's values: what a variance of 0 is taken for
# For each column. An estimate that rests on one particle states no uncertainty, and would swamp any mean.
MOST_NEES = 100


class StateErrors(NamedTuple):
    nees: float  # the mean of e' P^-1 e, which for a consistent filter is the number of columns
    rmse: dict[str, float]  # by column


def state_errors(
    estimates: Points, covariances: Points, truth: Points, columns: Sequence[str]
) -> StateErrors:
    """For n matched pairs: states (n, d) and covariances (n, d, d)."""
    errors = estimates - truth
    # In units of each column's size, so that a drag beside a range does not make P look singular.
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    sizes = np.sqrt(variances + estimates**2 + truth**2) + 1e-150  # (n, d)
    scaled = covariances / sizes[:, :, None] / sizes[:, None] + _LEAST_STD**2 * np.eye(len(columns))
    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    along_axes = np.einsum("nd,nde->ne", errors / sizes, eigenvectors)
    squares = (along_axes**2 / np.maximum(eigenvalues, _LEAST_STD**2)).sum(axis=1)  # (n,)
    nees = np.minimum(squares, MOST_NEES * len(columns)).mean()
    rmse = np.sqrt((errors**2).mean(axis=0))
    return StateErrors(float(nees), dict(zip(columns, rmse.tolist(), strict=True)))
