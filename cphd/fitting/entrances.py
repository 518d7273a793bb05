"""Entrances: births that gather in a few places, whose targets would else seem each other's daughters."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from cphd.fitting.evidence import EVIDENCE
from cphd.fitting.parameters import rounded
from cphd.models.document import changed
from cphd.models.model import Model
from cphd.numerics.arrays import Floats
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.smoothing import NO_ROW

_MOST_ENTRANCES = 4
_FEWEST_ENTERING = 8  # tracks, for each entrance
_ENTRANCE_ITERATIONS = 30


class Entrances(NamedTuple):
    guess: Model
    gain: float  # in log-likelihood, as far as the tracks without them can tell


def with_entrances(batch: BatchAssociation, model: Model, volume: float) -> Entrances | None:
    """Gaussian births beside the uniform one, if tracks gather where they begin."""
    compiled = batch.graph.compiled
    rows = batch.trajectories.rows
    first_rows = np.flatnonzero((rows.earlier == NO_ROW) & (rows.scans > 0))
    states = compiled.modes.marginals(batch.trajectories.smoothed.rows(first_rows))
    size = len(compiled.position)
    places = states.means[:, :size]
    least_variances = np.einsum("nii->ni", states.covariances).mean(axis=0) if len(places) else np.zeros(0)
    best = None
    best_gain = EVIDENCE
    for count in range(1, min(_MOST_ENTRANCES, len(places) // _FEWEST_ENTERING) + 1):
        shares, log_odds = _gaussians_beside_uniform(places, least_variances[:size], count, volume)
        gain = log_odds - count * (size + 0.5) * np.log(len(places))  # the Bayesian information criterion
        if gain > best_gain:
            best = shares
            best_gain = gain
    if best is None:
        return None

    uniform = changed(model, {})["birth"][0]
    births = [uniform | {"rate": rounded(uniform["rate"] * max(best[:, -1].mean(), 0.01), 3)}]
    for shares in best.T[:-1]:
        if shares.sum() > 1:
            mean = np.average(states.means, axis=0, weights=shares)
            variances = np.average((states.means - mean) ** 2, axis=0, weights=shares) + least_variances
            birth = {
                "kind": "gaussian",
                "rate": rounded(uniform["rate"] * shares.mean(), 3),
                "mean": [rounded(value, 8) for value in mean],
                "std": [rounded(value, 3) for value in np.sqrt(variances)],
            }
            births.append(birth | {key: uniform[key] for key in ["modes"] if key in uniform})
    return Entrances(model.replace({"birth": births}), best_gain)


def _gaussians_beside_uniform(
    places: Floats, least_variances: Floats, count: int, volume: float
) -> tuple[Floats, float]:
    """By expectation-maximisation: each place's shares (n, count + 1), and the log odds of them all.

    The Gaussians start from the densest places, each away from those before. The last part is uniform.
    """
    variances = np.tile(places.var(axis=0) / 16 + least_variances, (count, 1))
    sample = places[:: 1 + len(places) // 500]
    kernels = np.exp(-(((sample[:, None] - sample) ** 2) / variances[0]).sum(axis=2) / 2)
    left = np.ones(len(sample))
    means = np.empty_like(variances)
    for index in range(count):
        densest = (left * (kernels @ left)).argmax()
        means[index] = sample[densest]
        left *= 1 - kernels[densest] ** 0.25
    weights = np.full(count + 1, 1 / (count + 1))
    for _ in range(_ENTRANCE_ITERATIONS):
        squares = (places[:, None] - means) ** 2  # (n, count, axes)
        log_densities = -(squares / variances + np.log(2 * np.pi * variances)).sum(axis=2) / 2
        log_parts = np.column_stack([log_densities + np.log(volume), np.zeros(len(places))]) + np.log(weights)
        log_odds = logsumexp(log_parts, axis=1)
        shares = np.exp(log_parts - log_odds[:, None])
        totals = shares.sum(axis=0) + 1e-9
        weights = totals / totals.sum()
        means = shares[:, :-1].T @ places / totals[:-1, None]
        variances = np.einsum("nk,nka->ka", shares[:, :-1], squares) / totals[:-1, None] + least_variances
    return shares, float(log_odds.sum())
