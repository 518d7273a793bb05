"""Fitting the numbers of a given model, by the method that suits it.

That is `expectation_maximisation` wherever it can fit the model, or `report_rates` if its targets report at
their own times. Any other model goes to `likelihood_search`, with `detection_probability` beside it.
The `biases` and the `clutter_variance` are estimated apart from the rest, before it and again after it.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd

from cphd.errors import InputError, TrackingWarning
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.fitting import expectation_maximisation
from cphd.fitting.biases import fit_biases
from cphd.fitting.clutter_variance import fit_clutter_variances
from cphd.fitting.detection_probability import DetectionEstimates, fit_detection_probability
from cphd.fitting.filter_runs import FilterRuns, Progress, RunFilter, detection_count
from cphd.fitting.fit_result import EstimateRow, Fit, parameter_table
from cphd.fitting.likelihood_search import maximise_likelihood
from cphd.fitting.parameters import free_parameters, is_under, model_with
from cphd.fitting.report_rates import fit_reports
from cphd.fitting.resolution import rounding_of
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.models.scan_model import NO_SENSOR
from cphd.tracking.tracks import Tracks

MakeTracks = Callable[[CompiledModel, DetectionSeries, list[FilterRecord]], Tracks]


def fit(
    model: Model,
    scans: DetectionSeries,
    run_filter: RunFilter,
    make_tracks: MakeTracks,
    fixed: Sequence[str],
    progress: Progress | None,
) -> Fit:
    """Estimate all parameters but the `fixed`. The two functions are those of a backend."""
    has_levels = bool(free_parameters(model, fixed))
    runs = FilterRuns(run_filter, scans, progress, rounding_of(compile_model(model), scans.points))

    def tracks_under(trial: Model) -> Tracks:
        return make_tracks(runs.compiled(trial), scans, runs.records(trial))

    def fit_apart(trial: Model) -> tuple[Model, list[EstimateRow]]:
        trial, biases = fit_biases(runs, tracks_under, trial, model, fixed)
        trial, variances = fit_clutter_variances(runs, trial, model, fixed)
        return trial, biases + variances

    improved, rows = fit_apart(model)
    if not (has_levels or rows):
        raise InputError("nothing is left to fit: every noise level, probability and rate is fixed")
    tables = []
    if has_levels:
        levels = _fit_levels(runs, tracks_under, improved, fixed)
        improved = _with_fixed_variances(levels.model, model, fixed)
        if not rows:
            return replace(levels, model=improved)
        tables.append(levels.parameters)
    improved, rows = fit_apart(improved)
    table = pd.concat([*tables, pd.DataFrame(rows)], ignore_index=True)
    return Fit(improved, table, runs.log_likelihood(improved), runs.log_likelihood(model))


def _with_fixed_variances(fitted: Model, start: Model, fixed: Sequence[str]) -> Model:
    """A clutter's variance follows its rate during a fit. One that is fixed returns, as far as it can."""
    changes = {}
    for sensor_key in start._sensors:
        key, first = start._clutter_of(sensor_key)
        _, clutter = fitted._clutter_of(sensor_key)
        if first and clutter and first.variance and is_under(f"{key}.variance", fixed):
            changes[f"{key}.variance"] = max(first.variance, clutter.rate)
    return fitted.replace(changes) if changes else fitted


def _fit_levels(
    runs: FilterRuns, tracks_under: Callable[[Model], Tracks], model: Model, fixed: Sequence[str]
) -> Fit:
    """The noise levels, probabilities and rates."""
    compiled = compile_model(model)
    scans = runs.scans
    if not expectation_maximisation.can_fit(compiled):
        return _fit_by_search(runs, tracks_under, model, fixed)
    if len(scans.times) < 2 or not detection_count(scans):
        raise InputError(f"{len(scans.times)} scans are too few to fit, or hold no detection")
    _warn_of_schedule(model, scans, fixed)
    if compiled.report_rate:
        return fit_reports(runs, model, fixed)
    return expectation_maximisation.fit_model(runs, model, fixed)


def _warn_of_schedule(model: Model, scans: DetectionSeries, fixed: Sequence[str]) -> None:
    """Name the parameters that a lone sensor's schedule biases. The others allow for it."""
    compiled = compile_model(model)
    sensor = compiled.primary_sensor
    if sensor.schedule is None:
        return
    if sensor.report_rate:
        keys = [f"{sensor.key}.report_rate", f"{sensor.key}.clutter.rate", "motion.survival_probability"]
        cause = "the times that it leaves out are taken for the targets' own silence"
    elif compiled.division and NO_SENSOR in scans.sensor_indices:
        keys = ["spawn.probability"]
        cause = "divisions in the scans that it leaves out are often missed"
    else:
        return
    biased = [parameter.key for parameter in free_parameters(model, fixed) if parameter.key in keys]
    if biased:
        message = f"{sensor.key}.schedule: {cause}, so the fit may put {', '.join(biased)} too low"
        warnings.warn(f"{message}; fix what you know", TrackingWarning, 4)


def _fit_by_search(
    runs: FilterRuns, tracks_under: Callable[[Model], Tracks], start: Model, fixed: Sequence[str]
) -> Fit:
    """Maximise the filter's likelihood.

    That favours a low detection probability, which is therefore taken from the tracks, both before the search
    and after it.
    """
    free = free_parameters(start, fixed)
    of_detection = [each for each in free if is_under(each.role, ["sensor.detection_probability"])]
    searched = [each for each in free if not is_under(each.role, ["sensor.detection_probability"])]
    if not of_detection:
        search = maximise_likelihood(runs, start, searched)
        table = parameter_table(free, search.coordinates, search.errors)
        return Fit(search.model, table, search.log_likelihood, search.start_log_likelihood)

    def along_tracks(model: Model) -> DetectionEstimates:
        return fit_detection_probability(model, runs.scans, tracks_under(model), of_detection)

    model = model_with(start, of_detection, along_tracks(start).coordinates)
    coordinates: dict[str, float] = {}
    errors: dict[str, float] = {}
    if searched:
        search = maximise_likelihood(runs, model, searched)
        model = search.model
        coordinates = search.coordinates
        errors = search.errors
    detection = along_tracks(model)
    model = model_with(model, of_detection, detection.coordinates)
    table = parameter_table(free, coordinates | detection.coordinates, errors | detection.errors)
    return Fit(model, table, runs.log_likelihood(model), runs.log_likelihood(start))
