"""Which method fits a given model."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.fitting.outcome import Fit, table_of
from cphd.fitting.parameters import as_of_a_lone_sensor, free_parameters, is_fixed, model_at
from cphd.fitting.reports import fit_reports
from cphd.fitting.rounds import MOST_ROUNDS, Fitter, Progress, countable
from cphd.fitting.search import maximise
from cphd.fitting.sightings import counted
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.numerics.arrays import Floats
from cphd.tracking.tracks import Tracks

Run = Callable[[Model, DetectionSeries], list[FilterRecord]]
Trace = Callable[[CompiledModel, DetectionSeries, list[FilterRecord]], Tracks]
_DETECTION = "sensor.detection_probability"


def fit(
    model: Model,
    scans: DetectionSeries,
    run: Run,
    trace: Trace,
    fixed: Sequence[str],
    progress: Progress | None,
) -> Fit:
    if not free_parameters(model, fixed):
        raise InputError("nothing is left to fit: every noise level, probability and rate is fixed")
    if not countable(compile_model(model)):
        return _searched(model, scans, run, trace, fixed, progress)
    if len(scans.times) < 2 or not any(map(len, scans.points)):
        raise InputError(f"{len(scans.times)} scans are too few to fit, or hold no detection")
    fitter = Fitter(run, scans, progress)
    if compile_model(model).report_rate:
        return fit_reports(fitter, model, fixed)
    return fitter.concluded(model, fitter.settled(model, fixed, MOST_ROUNDS), fixed, trusted=True)


def _searched(
    model: Model,
    scans: DetectionSeries,
    run: Run,
    trace: Trace,
    fixed: Sequence[str],
    progress: Progress | None,
) -> Fit:
    """By the filter's likelihood; but that favours a low detection probability, which is counted instead."""
    free, likelihoods = free_parameters(model, fixed), partial(_log_likelihoods, run, scans)
    levels = [parameter for parameter in free if is_fixed(as_of_a_lone_sensor(parameter.key), [_DETECTION])]
    if not levels:
        return maximise(model, likelihoods, fixed, progress)

    def recounted(under: Model) -> tuple[Model, pd.DataFrame]:
        point, errors = counted(under, scans, trace(compile_model(under), scans, run(under, scans)), levels)
        return model_at(under, levels, point), table_of(levels, point, errors)

    fitted, tables = recounted(model)[0], []
    if len(levels) < len(free):
        others = maximise(fitted, likelihoods, [*fixed, *(level.key for level in levels)], progress)
        fitted, tables = others.model, [others.parameters]
    fitted, table = recounted(fitted)
    table = pd.concat([*tables, table]).set_index("parameter").loc[[p.key for p in free]].reset_index()
    return Fit(fitted, table, float(likelihoods(fitted).sum()), float(likelihoods(model).sum()))


def _log_likelihoods(run: Run, scans: DetectionSeries, model: Model) -> Floats:
    return np.array([record.scan.log_likelihood for record in run(model, scans)])
