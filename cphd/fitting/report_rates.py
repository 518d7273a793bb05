"""Fitting targets that report at their own times, by expectation-maximisation with hard associations.

Noise levels are fitted as for scans. Reports, births, deaths and false reports are Poisson processes, so each
rate is a number of events along the best tracks, over the time in which they could have happened.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cphd.fitting.filter_runs import FilterRuns, detection_count
from cphd.fitting.fit_result import Fit, parameter_table
from cphd.fitting.noise_levels import fit_noise_levels
from cphd.fitting.parameters import VAGUE_ERROR, Parameter, free_parameters, largest_change, model_with
from cphd.models.model import Model
from cphd.tracking.association import CLUTTER
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.initiation import NO_PARENT

_MOST_ITERATIONS = 5
_NOISE_STEPS = 3  # in each iteration
_SETTLED = 0.1  # an iteration's largest change in a logarithm or a logit
_LONGEST_SILENCE = 5.0  # times its own usual gap: a target that is unheard for longer is not there
_PRIOR_EVENTS = 0.5  # Jeffreys's prior, so that what was never seen is not called impossible
_HIGHEST_DEATH_RATE = 20.0  # in a step


class _PoissonCount(NamedTuple):
    events: float
    exposure: float  # the steps, or the steps of all targets together, in which they happened

    def coordinate(self, parameter: Parameter) -> float:
        """Of the rate; or for the survival probability, of no death in one step."""
        rate = (self.events + _PRIOR_EVENTS) / self.exposure
        if parameter.is_probability:
            return parameter.coordinate(np.exp(-min(rate, _HIGHEST_DEATH_RATE)))
        return parameter.coordinate(rate)

    @property
    def error(self) -> float:
        """Of that coordinate."""
        return (self.events + _PRIOR_EVENTS) ** -0.5


def fit_reports(
    runs: FilterRuns, start: Model, fixed: Sequence[str], most_iterations: int = _MOST_ITERATIONS
) -> Fit:
    """Spawning, and births of several kinds, are left as they are."""
    free = free_parameters(start, fixed)
    model = start
    coordinates: dict[str, float] = {}
    for _ in range(most_iterations):
        batch = runs.associate(model, runs.records(model))

        levels = [parameter for parameter in free_parameters(model, fixed) if parameter.is_noise_level]
        noises = fit_noise_levels(batch, model, levels, _NOISE_STEPS, runs.rounding)
        previous = coordinates
        coordinates = dict(noises.coordinates)
        errors = noises.errors | dict.fromkeys(noises.vanishing, VAGUE_ERROR)

        counts = _count_events(batch, detection_count(runs.scans))
        rates = [parameter for parameter in free if parameter.role in counts]
        for rate in rates:
            coordinates[rate.key] = counts[rate.role].coordinate(rate)
            errors[rate.key] = counts[rate.role].error

        fitted = [parameter for parameter in free if parameter.is_noise_level] + rates
        model = model_with(model, fitted, coordinates)
        if largest_change(previous, coordinates) < _SETTLED:
            break
    table = parameter_table(fitted, coordinates, errors)
    return Fit(model, table, runs.log_likelihood(model), runs.log_likelihood(start))


def _count_events(batch: BatchAssociation, detections: int) -> dict[str, _PoissonCount]:
    """By role, for the parameters that these tracks can determine. Times are in steps from the start."""
    graph = batch.graph
    clock = graph.compiled.clock
    scan_times = (graph.times - clock.before(graph.times[0])) / clock.step
    node_times = scan_times[graph.nodes.scans]
    duration = scan_times[-1]

    members = np.flatnonzero(batch.track_of != CLUTTER)
    reports = np.bincount(batch.track_of[members])  # (tracks,)
    first_times = node_times[batch.trajectories.rows.first_nodes]
    last_times = np.zeros(len(reports))
    np.maximum.at(last_times, batch.track_of[members], node_times[members])
    lifetimes = last_times - first_times
    usual_gaps = np.where(reports > 1, lifetimes / np.maximum(reports - 1, 1), np.inf)

    has_no_parent = batch.parents == NO_PARENT
    came_late = first_times > _LONGEST_SILENCE * usual_gaps
    left_early = duration - last_times > _LONGEST_SILENCE * usual_gaps
    counts = {
        "sensor.report_rate": _PoissonCount((reports - 1).sum(), lifetimes.sum()),
        "clutter.rate": _PoissonCount(detections - reports.sum(), duration),
        "motion.survival_probability": _PoissonCount(left_early.sum(), lifetimes.sum()),
    }
    if len(graph.compiled.model.birth) == 1:
        counts["birth.0.rate"] = _PoissonCount((has_no_parent & came_late).sum(), duration)
    if len(graph.compiled.model.initial) == 1:
        counts["initial.0.rate"] = _PoissonCount((has_no_parent & ~came_late).sum(), 1.0)
    return {role: count for role, count in counts.items() if count.exposure > 0}
