"""Fitting targets that report at their own times: noises as in other rounds, and rates from their lives."""

from collections.abc import Sequence

import numpy as np

from cphd.fitting.noises import fit_noises
from cphd.fitting.outcome import Fit, table_of
from cphd.fitting.parameters import VAGUE, free_parameters, model_at
from cphd.fitting.rounds import Fitter
from cphd.models.compiled import compile_model
from cphd.models.model import Model
from cphd.tracking.batch import BatchAssociation, associate_and_smooth
from cphd.tracking.long_runs import graph_of

_NOISE_STEPS, _SETTLED = 3, 0.1  # in each round; and its largest change in a logarithm or logit
_SILENT = 5.0  # times its own usual gap: a target that is unheard for longer is not there


def _counts(hindsight: BatchAssociation, detections: int) -> dict[str, tuple[float, float]]:
    """By parameter: a number of events, and the steps or targets' steps in which they happened."""
    graph, members = hindsight.graph, np.flatnonzero(hindsight.track_of >= 0)
    clock, chains = graph.compiled.clock, hindsight.track_of[members]
    steps = (np.array(graph.times) - clock.before(graph.times[0])) / clock.step
    sizes = np.bincount(chains)
    firsts, lasts = steps[graph.nodes.scans[hindsight.trajectories.rows.first_nodes]], np.zeros(len(sizes))
    np.maximum.at(lasts, chains, steps[graph.nodes.scans[members]])
    lived, gaps = (
        float((lasts - firsts).sum()),
        np.where(sizes > 1, (lasts - firsts) / np.maximum(sizes - 1, 1), np.inf),
    )
    spawned = hindsight.parents >= 0
    born = ~spawned & (firsts > _SILENT * gaps)
    return {
        "sensor.report_rate": ((sizes - 1).sum(), lived),
        "clutter.rate": (detections - sizes.sum(), steps[-1]),
        "motion.survival_probability": ((steps[-1] - lasts > _SILENT * gaps).sum(), lived),
        "birth.0.rate": (born.sum(), steps[-1]),
        "initial.0.rate": ((~spawned & ~born).sum(), 1.0),
    }


def fit_reports(fitter: Fitter, start: Model, fixed: Sequence[str], rounds: int = 5) -> Fit:
    """Spawning, and births of several kinds, are left as they are."""
    model, scans, free = start, fitter.scans, free_parameters(start, fixed)
    levels = [parameter for parameter in free if "noise_" in parameter.key or "turn_rate" in parameter.key]
    several = [f"{table}.0.rate" for table in ("birth", "initial") if len(getattr(start, table)) > 1]
    point, totals = np.empty(0), []
    for _ in range(rounds):
        records, total = fitter.filtered(model)
        hindsight = associate_and_smooth(graph_of(compile_model(model), scans, records))
        counts = _counts(hindsight, sum(map(len, scans.points)))
        rates = [p for p in free if p.key in counts and p.key not in several and counts[p.key][1] > 0]
        now = {parameter.key: parameter for parameter in free_parameters(model, fixed)}
        noises = fit_noises(hindsight, model, [now[level.key] for level in levels], _NOISE_STEPS)
        # Half an event is added, so that what was never seen is not called impossible.
        events, exposures = (
            np.array([counts[rate.key] for rate in rates], float).reshape(-1, 2).T + np.c_[[0.5, 0.0]]
        )
        counted = [
            p.coordinate(np.exp(-min(v, 20)) if p.is_probability else v)
            for p, v in zip(rates, events / exposures, strict=True)
        ]
        earlier, point = point, np.append(noises.point, counted)
        model = model_at(model, levels + rates, point)
        totals.append(total)
        if len(earlier) == len(point) and abs(point - earlier).max(initial=0) < _SETTLED:
            break
    errors = np.append(np.where(noises.vanishing, VAGUE**-0.5, noises.errors), events**-0.5)
    return Fit(model, table_of(levels + rates, point, errors), fitter.filtered(model)[1], totals[0])
