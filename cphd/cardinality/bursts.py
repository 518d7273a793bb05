"""The CPHD update for a negative binomial number of false detections.

Such a number is Poisson, with its rate times a variable x ~ Gamma(shape r, mean 1). So the posterior is a
mixture of Poisson updates over x. Given x, the likelihood of m detections is exp(-rate x) times a polynomial
of degree m in x, which Gauss-Laguerre quadrature with m / 2 + 1 nodes integrates exactly.

That polynomial has no negative coefficient, so its logarithm is convex in log x. Chords between the nodes
that were evaluated therefore bound it at the others, and those that cannot matter are left out.
"""

from functools import lru_cache

import numpy as np

from cphd.cardinality.distribution import TAIL, Cardinality
from cphd.cardinality.update import Update, update
from cphd.numerics.arrays import Floats

_NEGLIGIBLE = 40.0  # in log weight, below the heaviest node
_NODE_BATCH = 8  # the number of nodes is a multiple of it, so that few rules are ever made


def update_in_bursts(
    predicted: Cardinality,
    miss: float,
    log_explained: Floats,
    log_clutter: Floats,
    clutter_rate: float,
    shape: float,
) -> tuple[Update, float]:
    """As `update`, for the gamma shape r; and the posterior mean of x."""
    node_count = _NODE_BATCH * (len(log_explained) // (2 * _NODE_BATCH) + 1)
    nodes, log_weights = _gauss_laguerre(node_count, shape)
    factors = nodes / (shape + clutter_rate)  # x
    log_factors = np.log(factors)
    log_weights = log_weights - shape * np.log1p(clutter_rate / shape)  # log E[exp(-rate x)]

    updates: dict[int, Update] = {}
    log_polynomial = np.full(node_count, np.nan)
    waiting = [0, node_count - 1]
    while waiting:
        for node in waiting:
            updates[node] = update(predicted, miss, log_explained, log_clutter + log_factors[node], 0.0)
            if updates[node].log_likelihood == -np.inf:  # then it is so at every rate
                return updates[node], 1.0
            log_polynomial[node] = updates[node].log_likelihood
        is_known = ~np.isnan(log_polynomial)
        bounds = log_weights + np.interp(log_factors, log_factors[is_known], log_polynomial[is_known])
        highest = int(np.where(is_known, -np.inf, bounds).argmax())
        may_matter = not is_known[highest] and bounds[highest] > bounds[is_known].max() - _NEGLIGIBLE
        waiting = [highest] if may_matter else []

    used = list(updates)
    mixed, shares = _mixture(predicted, list(updates.values()), (log_weights + log_polynomial)[used])
    return mixed, float(shares @ factors[used])


def _mixture(predicted: Cardinality, updates: list[Update], log_masses: Floats) -> tuple[Update, Floats]:
    """Of updates that have these parts of the likelihood; and their shares."""
    log_likelihood = float(np.logaddexp.reduce(log_masses))
    shares = np.exp(log_masses - log_likelihood)
    probabilities = np.zeros(len(predicted.probabilities))
    for share, each in zip(shares, updates, strict=True):
        first = each.posterior.offset - predicted.offset
        probabilities[first : first + len(each.posterior.probabilities)] += (
            share * each.posterior.probabilities
        )
    (held,) = (probabilities > TAIL).nonzero()
    window = slice(held[0], held[-1] + 1)
    log_gains = np.array([each.log_gain for each in updates])
    mixed = Update(
        posterior=Cardinality(predicted.offset + int(held[0]), probabilities[window]),
        missed=float(shares @ [each.missed for each in updates]),
        origins=np.minimum(shares @ np.array([each.origins for each in updates]), 1.0),
        log_likelihood=log_likelihood,
        log_gain=float(np.logaddexp.reduce(log_masses - log_likelihood + log_gains)),
        surprise=float((probabilities[held] / predicted.probabilities[held]).max()),
    )
    return mixed, shares


@lru_cache(maxsize=256)
def _gauss_laguerre(count: int, shape: float) -> tuple[Floats, Floats]:
    """The nodes and log weights for the density of Gamma(shape, scale 1).

    scipy's weights overflow for a large shape, and underflow at far nodes. Here a weight is 1 / sum p_k^2,
    over the orthonormal polynomials, whose recurrence is rescaled at each step.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    degrees = np.arange(count)
    diagonal = 2.0 * degrees + shape
    couplings = np.sqrt(degrees * (degrees + shape - 1))
    nodes = np.maximum(eigvalsh_tridiagonal(diagonal, couplings[1:]), 1e-300)
    previous = np.zeros(count)
    current = np.ones(count)
    log_sums = np.zeros(count)
    for degree in range(count - 1):
        following = ((nodes - diagonal[degree]) * current - couplings[degree] * previous) / couplings[
            degree + 1
        ]
        growth = np.hypot(1, following)  # of the root of the sum of squares, which is kept at 1
        log_sums += 2 * np.log(growth)
        previous = current / growth
        current = following / growth
    return nodes, -log_sums
