"""The sensors' biases: registration along the tracks, which are made again until the biases settle."""

from collections.abc import Callable, Sequence

from cphd.diagnostics.registration import Bias, Registration, SensorColumn
from cphd.fitting.filter_runs import FilterRuns
from cphd.fitting.fit_result import STANDARD_ERRORS, EstimateRow
from cphd.fitting.parameters import is_under, rounded
from cphd.models.compiled import CompiledModel
from cphd.models.model import Model
from cphd.tracking.tracks import Tracks

_MOST_ROUNDS = 6
_MOST_SCANS = 5000
_SETTLED = 0.3  # standard errors
_DETERMINED = 0.5  # standard deviations of the noise: a bias that is known so well cannot harm the tracks


def fit_biases(
    runs: FilterRuns,
    tracks_under: Callable[[Model], Tracks],
    model: Model,
    start: Model,
    fixed: Sequence[str],
) -> tuple[Model, list[EstimateRow]]:
    """Estimate the biases that the model states, and those that its sensors clearly need."""
    compiled = runs.compiled(model)
    if len(compiled.sensors) < 2 or compiled.non_gaussian_parts():
        return model, []
    keys = _keys(compiled)
    held = [column for column, key in keys.items() if is_under(key, fixed)]
    if len(held) == len(keys):
        return model, []
    stated = [column for column in _stated(model) if column not in held]
    fitted, changes = _registered(runs, tracks_under, model, stated, held)
    if len(changes) > len(stated) and runs.log_likelihood(fitted) < runs.log_likelihood(model):
        # Two targets abreast, each seen by one sensor, can pass for one. Then nothing is added.
        fitted, changes = _registered(runs, tracks_under, model, stated, held=list(keys))

    rows = []
    for column, change in changes.items():
        value = _stated(fitted)[column]
        margin = STANDARD_ERRORS * change.error
        is_determined = bool(margin < max(0.2 * abs(value), _DETERMINED * change.noise_std))
        first_value = _stated(start).get(column, 0.0)
        rows.append(
            EstimateRow(keys[column], first_value, value, value - margin, value + margin, is_determined)
        )
    return fitted, rows


def _registered(
    runs: FilterRuns,
    tracks_under: Callable[[Model], Tracks],
    model: Model,
    stated: list[SensorColumn],
    held: list[SensorColumn],
) -> tuple[Model, dict[SensorColumn, Bias]]:
    """The model with these biases fitted, and any others but the `held`; and the last change of each."""
    keys = _keys(runs.compiled(model))
    values = _stated(model)
    free = list(stated)
    for _ in range(_MOST_ROUNDS):
        registration = Registration(runs.compiled(model), runs.scans, tracks_under(model), _MOST_SCANS)
        free += registration.biased_columns(free, held)
        changes = dict(zip(free, registration.estimate(free), strict=True))
        values |= {column: values.get(column, 0.0) + each.estimate for column, each in changes.items()}
        tables: dict[str, dict[str, float]] = {}
        for column, value in values.items():
            table, _, name = keys[column].rpartition(".")
            tables.setdefault(table, {})[name] = rounded(value, 6)
        model = model.replace(tables)
        if all(abs(each.estimate) < _SETTLED * each.error for each in changes.values()):
            break
    return model, changes


def _keys(compiled: CompiledModel) -> dict[SensorColumn, str]:
    """The dotted key of every column's bias."""
    keys = {}
    for sensor, table in zip(compiled.sensors, compiled.model._sensors.values(), strict=True):
        names = table._bias_by_name(compiled.model.motion)
        for each in (sensor.table_columns, names):  # a stated name prevails, as it may be x in place of lon
            for name, place in zip(each, table._places("bias", each, compiled.model.motion), strict=True):
                keys[SensorColumn(sensor.index, place)] = f"{sensor.key}.bias.{name}"
    return keys


def _stated(model: Model) -> dict[SensorColumn, float]:
    values = {}
    for index, sensor in enumerate(model._sensors.values()):
        named = sensor._bias_by_name(model.motion)
        for place, value in zip(sensor._places("bias", named, model.motion), named.values(), strict=True):
            values[SensorColumn(index, place)] = value
    return values
