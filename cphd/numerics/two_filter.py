"""The likelihood of a track's later scans as a function of its state, as in the two-filter smoother.

That likelihood is the smoothed density over the filtered one. In coordinates u where the filtered is N(0, I)
and the smoothed N(b, diag(s)), its logarithm is h' u - u' diag(k) u / 2, with k = 1 / s - 1 and h = b / s.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians, Moments
from cphd.numerics.triangular import factors_of, inverse_factors_of

_LEAST_VARIANCE = 1e-9  # smoothed over filtered: less is rounding error, or a column with no variance


class BackwardLikelihoods(NamedTuple):
    """Of n states with d columns, in the terms at the head of this module."""

    origins: Floats  # (n, d), the filtered means
    to_axes: Floats  # (n, d, d), u = to_axes (x - origin)
    from_axes: Floats  # (n, d, d)
    precisions: Floats  # (n, d, 1), k
    information: Floats  # (n, d, 1), h


def backward_likelihoods(filtered: Gaussians, smoothed: Gaussians) -> BackwardLikelihoods:
    """Row for row. Merging can leave s above 1; it is taken as 1."""
    covariances = np.ascontiguousarray(filtered.covariances)
    whitening = inverse_factors_of(covariances)
    variances, axes = np.linalg.eigh(whitening @ smoothed.covariances @ whitening.mT)
    variances = variances.clip(_LEAST_VARIANCE, 1.0)[:, :, None]  # s
    to_axes = axes.mT @ whitening
    return BackwardLikelihoods(
        origins=filtered.means,
        to_axes=to_axes,
        from_axes=factors_of(covariances) @ axes,
        precisions=1 / variances - 1,
        information=to_axes @ (smoothed.means - filtered.means)[:, :, None] / variances,
    )


def given_later_scans(states: Gaussians, later: BackwardLikelihoods) -> tuple[Moments, Floats]:
    """Each state given the later scans too; and their log-likelihood (n,), up to a constant.

    A state is N(a, A) in u. With r = h - k a and M = I + k A, it becomes N(a + A M^-1 r, A M^-1).
    """
    means = later.to_axes @ (states.means - later.origins)[:, :, None]  # (n, d, 1), a
    covariances = later.to_axes @ states.covariances @ later.to_axes.mT
    gains = np.eye(means.shape[1]) + later.precisions * covariances  # M
    residuals = later.information - later.precisions * means
    covariances = covariances @ np.linalg.inv(gains)
    shifts = covariances @ residuals
    exponents = (later.information - later.precisions * means / 2) * means + residuals * shifts / 2
    log_likelihoods = exponents.sum(axis=(1, 2)) - np.linalg.slogdet(gains).logabsdet / 2

    means = states.means + (later.from_axes @ shifts)[:, :, 0]
    covariances = later.from_axes @ covariances @ later.from_axes.mT
    return Moments(means, (covariances + covariances.mT) / 2), log_likelihoods
