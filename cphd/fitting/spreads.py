"""How far daughters appear from their parent, and from each other."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from cphd.models.compiled import compile_model
from cphd.models.model import Model
from cphd.models.noise import deviations
from cphd.numerics.arrays import Floats
from cphd.numerics.densities import log_ring
from cphd.numerics.records import take_rows
from cphd.tracking.association import Marginals
from cphd.tracking.batch import BatchAssociation

_FEWEST = 8  # spawns or divisions, below which the spread stays as it is
_LEAST = 0.1  # of a spread that is measured: the least that is put down to its own noise


class Spread(NamedTuple):
    key: str
    setting: Any
    estimate: float  # for the position's columns
    error: float  # of its logarithm


def spread_in(model: Model, key: str) -> float:
    """A model's own value, as `Spread.estimate` gives it."""
    spawn: Any = model.spawn
    std = spawn.components[0].std if "components" in key else getattr(spawn, key.removeprefix("spawn."))
    return float(deviations(key, std, model.state_columns)[compile_model(model).position].mean())


def fit_spreads(hindsight: BatchAssociation, chances: Marginals) -> list[Spread]:
    """For one component that is given by `std`."""
    compiled = hindsight.graph.compiled
    if (
        compiled.model.spawn is None
        or len(compiled.model.spawn.components) > 1
        or compiled.model.spawn.components[0].std is None
    ):
        return []
    return _of_divisions(hindsight, chances) if compiled.division else _of_spawns(hindsight)


def _spread(hindsight: BatchAssociation, key: str, std: Any, variances: Floats, error: float) -> Spread:
    """The position's columns keep their proportions, as do the others. NaN leaves either as it is."""
    compiled = hindsight.graph.compiled
    old = deviations(key, std, compiled.columns)
    new, placed = old.copy(), np.isin(np.arange(len(old)), compiled.position)
    for block in [old > 0] if isinstance(std, float) else [placed & (old > 0), ~placed & (old > 0)]:
        if len(ratios := (variances[block] / old[block] ** 2)[np.isfinite(variances[block])]):
            new[block] *= np.sqrt(ratios.mean())
    rounded = [float(f"{value:.4g}") for value in new]
    setting = (
        rounded[0]
        if isinstance(std, float)
        else dict(zip(compiled.columns, rounded, strict=True))
        if isinstance(std, dict)
        else rounded
    )
    return Spread(key, setting, new[placed].mean(), error)


def _of_spawns(hindsight: BatchAssociation) -> list[Spread]:
    graph, paths, parents = hindsight.graph, hindsight.trajectories, hindsight.parents
    firsts = np.flatnonzero((paths.rows.earlier < 0) & (parents[paths.smoothed.owners] >= 0))
    sources = (
        paths.rows.find(parents[paths.smoothed.owners[firsts]], paths.rows.scans[firsts] - 1)
        if len(firsts)
        else firsts
    )
    daughters, mothers = (paths.smoothed.rows(rows[sources >= 0]) for rows in (firsts, sources))
    if (count := len(daughters.owners)) < _FEWEST:
        return []
    kicks = daughters.means - graph.compiled.one_step.daughters[0].mean(mothers.means)
    doubts = np.einsum("nii->ni", daughters.covariances)
    inherited = np.einsum("nii->ni", mothers.covariances)  # the parent's own error is no part of it
    variances = np.maximum((kicks**2 + doubts - inherited).mean(axis=0), _LEAST * doubts.mean(axis=0))
    position = graph.compiled.position
    known = max(1 - doubts[:, position].mean() / variances[position].mean(), _LEAST)  # the rest was assumed
    assert graph.compiled.model.spawn is not None
    std, error = graph.compiled.model.spawn.components[0].std, (count * len(position)) ** -0.5 / known
    return [_spread(hindsight, "spawn.components.0.std", std, variances, error)]


def _of_divisions(hindsight: BatchAssociation, chances: Marginals) -> list[Spread]:
    compiled, weights = hindsight.graph.compiled, chances.hypotheses[hindsight.hypotheses.seconds >= 0]
    likely = np.flatnonzero(weights > 0.01)
    found, weights, size = (
        take_rows(hindsight.division_candidates, likely),
        weights[likely],
        len(compiled.position),
    )
    if (count := weights.sum()) < _FEWEST or not compiled.measures_position:
        return []
    assert compiled.division is not None
    division, weights, spreads, tails = (
        compiled.division,
        weights / count,
        [],
        hindsight.graph.degrees_of_freedom,
    )

    # The columns that are not seen are judged by the daughters' smoothed states.
    paths, chosen = hindsight.trajectories, hindsight.divisions
    first, second = (
        paths.smoothed.rows(paths.rows.find(hindsight.track_of[nodes], chosen.scans)) for nodes in chosen[1:3]
    )
    doubts = np.einsum("nii->ni", first.covariances + second.covariances) / 4
    opposite, shared = (first.means - second.means) / 2, (first.means + second.means) / 2 - chosen.means

    def with_position(variance: float, kicks: Floats) -> Floats:
        others = (kicks**2 + doubts).mean(axis=0) if len(kicks) >= _FEWEST else np.nan
        return np.where(np.isin(np.arange(len(compiled.columns)), compiled.position), variance, others)

    radius, variance = 0.0, weights @ (found.separations**2).mean(axis=1)
    if division.separation:

        def misfit(logs: Floats) -> float:
            return -weights @ log_ring(
                found.separations, np.exp(logs[0]), np.full(len(weights), np.exp(logs[1])), tails
            )

        start = np.log([np.sqrt(0.8 * size * variance), 0.2 * variance])
        radius, variance = np.exp(minimize(misfit, start, bounds=[(x - 3, x + 2) for x in start]).x)
        error = (variance / count) ** 0.5 / radius * max(1.0, size * variance / radius**2)
        spreads.append(Spread("spawn.separation", float(f"{radius:.4g}"), radius, error))
    # The separation has twice each daughter's own noise, and two detections' noise.
    own = max(
        variance - 2 * np.diag(compiled.primary_sensor.measurement.covariance).mean(), _LEAST * variance
    )
    error = (count * (1 if radius else size)) ** -0.5 * variance / own
    spreads.append(
        _spread(
            hindsight,
            "spawn.components.0.std",
            division.components[0].std,
            with_position(own / 4, opposite),
            error,
        )
    )
    if division.midpoint_std is not None:
        assumed = (deviations("", division.midpoint_std, compiled.columns)[compiled.position] ** 2).mean()
        # By the median: a mean would grow with the few far divisions, and then admit wrong ones.
        squares = (found.midpoint_errors**2).sum(axis=1)
        measured = np.quantile(squares, 0.5, weights=weights, method="inverted_cdf") / chdtri(size, 0.5)
        own = max(assumed + measured - weights @ found.midpoint_variances, _LEAST * measured)
        error = (count * size) ** -0.5 * max(1.0, measured / own)
        spreads.append(
            _spread(hindsight, "spawn.midpoint_std", division.midpoint_std, with_position(own, shared), error)
        )
    return spreads
