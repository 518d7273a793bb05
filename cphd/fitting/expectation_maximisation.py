"""Expectation-maximisation, with the data association as the missing data.

The expectation step runs the filter, and then batch association and smoothing. The maximisation step is in
three independent parts: `event_rates`, `noise_levels` and `daughter_spread`. The modes that inference
proposes add `mode_counts`.

This maximises the likelihood of the tracks. The CPHD's own likelihood gives a missed target too little
weight, so it favours a low detection probability, and explains long moves as deaths and births.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cphd.fitting.daughter_spread import SpreadEstimate, fit_daughter_spread, stated_spread, widened_spreads
from cphd.fitting.event_rates import EventLikelihood
from cphd.fitting.filter_runs import FilterRuns, detection_count
from cphd.fitting.fit_result import Fit, parameter_table
from cphd.fitting.mode_counts import ModeEstimates, count_modes, is_of_modes
from cphd.fitting.noise_levels import NoiseEstimates, fit_noise_levels
from cphd.fitting.parameters import (
    VAGUE_ERROR,
    Parameter,
    free_coordinates,
    free_parameters,
    is_under,
    largest_change,
    model_with,
)
from cphd.models.compiled import CompiledModel
from cphd.models.model import Model
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.graph import DEGREES_OF_FREEDOM

_MOST_ITERATIONS = 12  # a start that is three times off needs about five
_HEAVY_TAILS = DEGREES_OF_FREEDOM
_LIGHT_TAILS = 200.0  # degrees of freedom: as good as Gaussian
# The work of one maximisation step. More would be spent on tracks that are about to change.
_NOISE_STEPS = 3
_LAST_NOISE_STEP = 0.1  # in a logarithm: the next would be about a tenth of it
_RATE_STEPS = 3
_SETTLED_COORDINATE = 0.02  # an iteration's change in every logarithm and logit
# A fit in which daughters are a smaller share of the new tracks restarts, with this share of its births, and
# with the daughters' spread times each of these.
_FEW_DAUGHTERS = 0.3
_FEW_BIRTHS = 0.2
_WIDENINGS = (1.0, 2.0, 4.0, 8.0)
_WORSE = 20.0  # a fall in the log-likelihood that is more than its jitter from one set of tracks to the next


class Iteration(NamedTuple):
    """One expectation step and one maximisation step. Its three models have the same free parameters."""

    start: Model  # that the first iteration of its sequence was given
    given: Model  # that this one was given
    improved: Model
    batch: BatchAssociation  # under the given model
    log_likelihood: float  # of the detections over all associations, under the given model
    events: EventLikelihood
    noises: NoiseEstimates
    modes: ModeEstimates
    spreads: list[SpreadEstimate]


def can_fit(compiled: CompiledModel) -> bool:
    """Whether Gaussian tracks from one sensor, with constant probabilities and no modes, describe it."""
    return (
        len(compiled.sensors) == 1
        and compiled.has_constant_probabilities
        and not compiled.modes.names
        and not compiled.non_gaussian_parts()
        and (compiled.locates_position or not compiled.has_nonlinear_sensor)
    )


def fit_model(runs: FilterRuns, start: Model, fixed: Sequence[str]) -> Fit:
    """The whole fit of a user's model."""
    last = converge(runs, start, start, fixed, _MOST_ITERATIONS)
    if _has_lost_spawning(last, fixed):
        # Daughters that lie beyond their guessed spread pass for births, and the spread is then never learnt.
        restarts = [iterate(runs, start, guess, fixed) for guess in _with_wider_daughters(last, fixed)]
        restarts = [iterate(runs, start, each.improved, fixed) for each in restarts]
        best = max(restarts, key=lambda each: each.log_likelihood)
        restarted = converge(runs, start, best.improved, fixed, _MOST_ITERATIONS, best)
        if restarted.log_likelihood > last.log_likelihood:
            last = restarted
    return summarise(runs, last, fixed, trust_start=True)


def _spawning_parameters(model: Model, fixed: Sequence[str]) -> list[Parameter]:
    return [each for each in free_parameters(model, fixed) if is_under(each.key, ["spawn"])]


def _has_lost_spawning(last: Iteration, fixed: Sequence[str]) -> bool:
    """Whether spawning is fitted, but explains few of the tracks that begin during the run."""
    batch = last.batch
    return bool(
        _spawning_parameters(last.start, fixed)
        and batch.daughter_count < _FEW_DAUGHTERS * batch.later_start_count
    )


def _with_wider_daughters(last: Iteration, fixed: Sequence[str]) -> Iterator[Model]:
    """The fit so far, with spawning as it was first guessed, few births, and daughters ever further out."""
    changes: dict[str, Any] = {each.key: each.start for each in _spawning_parameters(last.start, fixed)}
    for each in free_parameters(last.improved, fixed):
        if is_under(each.key, ["birth"]) and not each.is_probability:
            changes[each.key] = each.start * _FEW_BIRTHS
    for factor in _WIDENINGS:
        yield last.improved.replace(changes | widened_spreads(last.start, factor, fixed))


def track_log_likelihood(runs: FilterRuns, model: Model) -> float:
    """Of the detections over all associations, as `Iteration.log_likelihood`."""
    batch = runs.associate(model, runs.records(model))
    return EventLikelihood(batch, detection_count(runs.scans), []).log_likelihood()


def iterate(
    runs: FilterRuns, start: Model, model: Model, fixed: Sequence[str], tails: float = _HEAVY_TAILS
) -> Iteration:
    """Improve `model`, which came from `start`. `tails` are the degrees of freedom that score links."""
    batch = runs.associate(model, runs.records(model), tails)

    free = free_parameters(model, fixed)
    noise_levels = [parameter for parameter in free if parameter.is_noise_level]
    modes = count_modes(batch, [parameter for parameter in free if is_of_modes(parameter)])
    rates = [parameter for parameter in free if not (parameter.is_noise_level or is_of_modes(parameter))]
    events = EventLikelihood(batch, detection_count(runs.scans), rates)
    noises = fit_noise_levels(batch, model, noise_levels, _NOISE_STEPS, runs.rounding, _LAST_NOISE_STEP)
    spreads = [each for each in fit_daughter_spread(batch, events.marginals) if not is_under(each.key, fixed)]

    improved = model_with(model, free, noises.coordinates | modes.coordinates | events.maximise(_RATE_STEPS))
    improved = improved.replace({spread.key: spread.setting for spread in spreads})
    return Iteration(start, model, improved, batch, events.log_likelihood(), events, noises, modes, spreads)


def converge(
    runs: FilterRuns,
    start: Model,
    model: Model,
    fixed: Sequence[str],
    most_iterations: int,
    previous: Iteration | None = None,
) -> Iteration:
    """Iterate with heavy tails until the fit settles, and again with Gaussian tails if the data prefer them.

    Heavy tails make a rough start safe, but where the model is right they take clutter for detections.
    If `model` proves much worse than the `previous` iteration's, the fit goes on from that one instead, even
    if it has other parameters.
    """
    heavy = _repeat(runs, start, model, fixed, _HEAVY_TAILS, most_iterations, previous)
    if heavy.batch.graph.compiled.modes.width:  # modes were chosen because no one Gaussian serves
        return heavy
    light = iterate(runs, heavy.start, heavy.improved, fixed, _LIGHT_TAILS)
    if light.log_likelihood < heavy.log_likelihood:
        return heavy
    return _repeat(runs, light.start, light.improved, fixed, _LIGHT_TAILS, most_iterations, light)


def _repeat(
    runs: FilterRuns,
    start: Model,
    model: Model,
    fixed: Sequence[str],
    tails: float,
    most_iterations: int,
    previous: Iteration | None,
) -> Iteration:
    for _ in range(most_iterations):
        latest = iterate(runs, start, model, fixed, tails)
        gain = latest.log_likelihood - previous.log_likelihood if previous else np.inf
        if previous and gain < -_WORSE:
            # With too little noise a nonlinear Kalman filter loses its way, and then asks for less still.
            return previous._replace(improved=previous.given)
        change = largest_change(free_coordinates(model, fixed), free_coordinates(latest.improved, fixed))
        if change < _SETTLED_COORDINATE or abs(gain) < runs.settled_gain:
            break
        model = latest.improved
        previous = latest
    return latest


def summarise(runs: FilterRuns, last: Iteration, fixed: Sequence[str], *, trust_start: bool) -> Fit:
    """The fit, with intervals. With `trust_start`, a noise level that heads for 0 keeps its first value."""
    parameters = free_parameters(last.start, fixed)
    coordinates = free_coordinates(last.improved, fixed)
    errors = last.events.standard_errors(coordinates) | last.modes.errors
    clutter = last.batch.graph.compiled.primary_sensor.clutter
    if f"{clutter.key}.rate" in errors:  # those errors are for a Poisson number
        errors[f"{clutter.key}.rate"] *= np.sqrt(1 + clutter.rate / clutter.shape)

    # Noises and spreads were measured as if the tracks were certain, which they are only in part. A noise
    # level with a small say in the n residuals is swayed the more: by its own error times sqrt(2 n).
    doubt = last.events.doubtful_share()
    widening = np.sqrt(1 + 2 * last.noises.residual_count * doubt**2)
    errors |= {key: error * widening for key, error in last.noises.errors.items()}
    for parameter in parameters:
        if parameter.key in last.noises.vanishing:
            errors[parameter.key] = VAGUE_ERROR
            if trust_start:
                coordinates[parameter.key] = parameter.start_coordinate
    model = model_with(last.improved, parameters, coordinates)

    for spread in last.spreads:
        if spread.estimate > 0:
            first_value = stated_spread(last.start, spread.key)
            parameters.append(Parameter(spread.key, first_value, is_probability=False))
            coordinates[spread.key] = np.log(spread.estimate)
            errors[spread.key] = np.hypot(spread.error, doubt)
    table = parameter_table(parameters, coordinates, errors)
    return Fit(model, table, runs.log_likelihood(model), runs.log_likelihood(last.start))
