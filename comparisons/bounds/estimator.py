"""The Bayes estimate under OSPA's loss: the state that minimises the mean of min(distance, cut-off)^order.

Where a posterior has several peaks, neither its mean nor its highest peak does that, so a filter could beat a
bound that reported either.
"""

import numpy as np
from scipy.spatial.distance import cdist

from cphd.numerics.arrays import Floats, Ints

_STARTS = 32  # particles, of which the best starts the search
_ITERATIONS = 8


def bayes_estimate(weights: Floats, states: Floats, position: Ints, cutoff: float, order: int) -> Floats:
    """From weights (n,) and states (n, d), by Weiszfeld's algorithm on the particles within the cut-off."""
    shares = weights / weights.sum()
    quantiles = (np.arange(_STARTS) + 0.5) / _STARTS
    starts = np.vstack([shares @ states, states[np.searchsorted(np.cumsum(shares), quantiles)]])
    places = states[:, position]
    losses = np.minimum(cdist(starts[:, position], places), cutoff) ** order @ shares
    estimate = starts[losses.argmin()]
    for _ in range(_ITERATIONS):
        distances = np.linalg.norm(places - estimate[position], axis=1)
        pulls = (distances > 0) & (distances < cutoff) & (shares > 0)
        if pulls.any():
            estimate = np.average(
                states[pulls], axis=0, weights=shares[pulls] * distances[pulls] ** (order - 2)
            )
    return estimate
