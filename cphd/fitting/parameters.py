"""Which numbers of a model can be fitted, and the unbounded coordinate on which each is estimated.

A point is an array of coordinates, and has a meaning only beside the list of parameters for which it was
made. Two models may have different parameters, so whatever passes from one to another goes by key.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatch
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.models.model import Model
from cphd.models.part import suggestion
from cphd.models.switching import SwitchingMotion
from cphd.numerics.arrays import Floats

# Parameters are listed by their roles: see `role_of`.
_PROBABILITIES = (
    "motion.survival_probability",
    "sensor.detection_probability",
    "spawn.probability",
    "birth.*.existence",
)
_POSITIVE_NUMBERS = (
    "motion.noise_std",
    "motion.diffusion_std",
    "motion.turn_rate_std",
    "sensor.noise_std",
    "sensor.report_rate",
    "clutter.rate",
    "spawn.rate",
    "birth.*.rate",
    "initial.*.rate",
)
_MATRICES = ("motion.noise_covariance", "sensor.noise_covariance")  # of which only the scale is fitted
_NOISE_LEVELS = (
    "motion.noise_std",
    "motion.diffusion_std",
    "motion.turn_rate_std",
    "sensor.noise_std",
    *_MATRICES,
)
_TRANSITION = "motion.transition"  # of which only a switching motion's is fitted
_PROFILE_LEVELS = ("peak", "inside", "outside")  # the keys that are fitted in a value that varies with state

# Beyond these coordinates a value would round to 0, 1 or infinity, and so stop being a parameter.
_LARGEST_LOGIT = 30.0
_LARGEST_LOGARITHM = 700.0

VAGUE_ERROR = 5.0  # the standard error of a coordinate on which the data say nothing
VAGUE_INFORMATION = 1 / VAGUE_ERROR**2  # added to an information matrix, it keeps that invertible


class Parameter(NamedTuple):
    """One number of a model; or a matrix, which is represented by its largest entry."""

    key: str
    start: float  # its value in the model from which it was taken
    is_probability: bool
    shape: Floats | None = None  # the matrix over its largest entry

    @property
    def role(self) -> str:
        return role_of(self.key)

    @property
    def is_noise_level(self) -> bool:
        return is_under(self.role, _NOISE_LEVELS)

    @property
    def start_coordinate(self) -> float:
        return self.coordinate(self.start)

    def coordinate(self, value: float) -> float:
        """The logit of a probability, and the logarithm of anything else."""
        return math.log(value / (1 - value) if self.is_probability else value)

    def value(self, coordinate: float) -> float:
        """The inverse of `coordinate`. It is always positive, and a probability is always below 1."""
        limit = _LARGEST_LOGIT if self.is_probability else _LARGEST_LOGARITHM
        odds = math.exp(min(max(coordinate, -limit), limit))
        return odds / (1 + odds) if self.is_probability else odds

    def setting(self, coordinate: float) -> Any:
        """What goes into the model: six figures of the value or, near 1, of its complement."""
        value = self.value(coordinate)
        is_near_one = self.is_probability and value > 0.999
        setting = 1 - rounded(1 - value, 6) if is_near_one else rounded(value, 6)
        return setting if self.shape is None else (setting * self.shape).tolist()


def rounded(value: float, figures: int) -> float:
    """To so many significant figures, so that a model file is easy to read."""
    return float(f"{value:.{figures}g}")


def role_of(key: str) -> str:
    """The key that the same number has in a model with [sensor] and [clutter], and with no modes."""
    key = re.sub(r"^motion\.modes\.[^.]+\.", "motion.", key)
    key = re.sub(r"^sensors\.[^.]+\.clutter\.", "clutter.", key)
    return re.sub(r"^sensors\.[^.]+\.", "sensor.", key)


def is_under(key: str, names: Iterable[str]) -> bool:
    """Whether one of the names is this dotted key, or a table above it."""
    return any(f"{key}.".startswith(f"{name}.") for name in names)


def start_point(parameters: Sequence[Parameter]) -> Floats:
    return np.array([parameter.start_coordinate for parameter in parameters])


def by_key(parameters: Sequence[Parameter], numbers: Floats) -> dict[str, float]:
    """A number for each parameter, such as its coordinate or its error."""
    return {parameter.key: float(number) for parameter, number in zip(parameters, numbers, strict=True)}


def model_at(model: Model, parameters: Sequence[Parameter], point: Floats) -> Model:
    """The model with these parameters moved to a point."""
    return model_with(model, parameters, by_key(parameters, point))


def model_with(model: Model, parameters: Sequence[Parameter], coordinates: Mapping[str, float]) -> Model:
    """The model with these parameters moved to the coordinates under their keys."""
    changes = {each.key: each.setting(coordinates[each.key]) for each in parameters}
    switches = {key: changes.pop(key) for key in list(changes) if is_under(key, [_TRANSITION])}
    if switches:
        changes[_TRANSITION] = _transition_with(model, switches)
    for key, clutter in map(model._clutter_of, model._sensors):
        if clutter and clutter.variance and f"{key}.rate" in changes:  # it must stay above the rate
            rate = changes[f"{key}.rate"]
            changes[f"{key}.variance"] = max(rounded(clutter.variance * rate / clutter.rate, 6), rate)
    return model.replace(changes)


def _transition_with(model: Model, switches: Mapping[str, float]) -> list[list[float]]:
    """The matrix with these entries, by key. Each row's diagonal takes what the others leave."""
    assert isinstance(model.motion, SwitchingMotion)
    matrix = np.array(model.motion.transition)
    for key, probability in switches.items():
        row, column = map(int, key.split(".")[-2:])
        matrix[row, column] = probability
        matrix[row, row] = 0.0
        matrix[row, row] = round(max(1 - matrix[row].sum(), 0.0), 12)
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True)).round(12).tolist()


def largest_change(before: Mapping[str, float], after: Mapping[str, float]) -> float:
    """Between two sets of coordinates. It is infinite if a parameter has come or gone."""
    if before.keys() != after.keys():
        return math.inf
    return max((abs(after[key] - before[key]) for key in after), default=0.0)


def free_coordinates(model: Model, fixed: Sequence[str]) -> dict[str, float]:
    """Where a model's free parameters stand."""
    return {parameter.key: parameter.start_coordinate for parameter in free_parameters(model, fixed)}


def free_parameters(model: Model, fixed: Sequence[str]) -> list[Parameter]:
    """The parameters that are not `fixed`, by their own key or that of a table above them."""
    tables = model.describe()
    parameters = [*_parameters_under("", tables), *_switching_probabilities(model)]
    for name in fixed:
        if not (has_key(tables, name) or name in _bias_keys(model)):
            hint = suggestion(name, [parameter.key for parameter in parameters])
            raise InputError(f"cannot fix '{name}': the model has no such key; {hint}")
    held = [*fixed, *_guiding_noises(model)]
    return [parameter for parameter in parameters if not is_under(parameter.key, held)]


def _bias_keys(model: Model) -> Iterator[str]:
    """A fit may add a bias, so these can be fixed even if the model lacks them."""
    for key, sensor in model._sensors.items():
        yield f"{key}.bias"
        yield from (f"{key}.bias.{name}" for name in sensor._detection_columns(model.motion))


def _switching_probabilities(model: Model) -> Iterator[Parameter]:
    """Those of leaving a mode in which a target can also stay."""
    if isinstance(model.motion, SwitchingMotion):
        for (row, column), probability in np.ndenumerate(model.motion.transition):
            if row != column and probability > 0 and model.motion.transition[row][row] > 0:
                yield Parameter(f"{_TRANSITION}.{row}.{column}", float(probability), is_probability=True)


def _guiding_noises(model: Model) -> list[str]:
    """Where a user's function or the rows give the true noise, the stated one only stands in for it."""
    tables = [
        key
        for key, sensor in model._sensors.items()
        if getattr(sensor, "log_likelihood", None)
        or len(sensor.noise_columns or ()) == len(sensor._detection_columns(model.motion))
    ]
    tables += [key for key, motion in model.motion._motions.items() if getattr(motion, "sampler", None)]
    return [f"{table}.{key}" for table in tables for key in ("noise_std", "noise_covariance")]


def _entries(value: Any) -> dict[str, Any]:
    """Of a table or a list, by the names that they have in a dotted key."""
    if isinstance(value, list):
        return {str(index): entry for index, entry in enumerate(value)}
    return value if isinstance(value, dict) else {}


def has_key(tables: dict[str, Any], key: str) -> bool:
    """Whether a model's tables have this dotted key."""
    entry: Any = tables
    for name in key.split("."):
        entry = _entries(entry).get(name)
    return entry is not None


def _parameters_under(key: str, value: Any) -> Iterator[Parameter]:
    role = role_of(key)
    if role in _MATRICES:
        largest = float(np.max(value))
        if largest:
            yield Parameter(key, largest, is_probability=False, shape=np.array(value) / largest)
    elif any(fnmatch(role, pattern) for pattern in _PROBABILITIES):
        yield from _numbers_under(key, value, is_probability=True)
    elif any(fnmatch(role, pattern) for pattern in _POSITIVE_NUMBERS):
        yield from _numbers_under(key, value, is_probability=False)
    else:
        for name, entry in _entries(value).items():
            yield from _parameters_under(f"{key}.{name}" if key else name, entry)


def _numbers_under(key: str, value: Any, *, is_probability: bool) -> Iterator[Parameter]:
    """The value is one number, a number for each column, or a profile."""
    entries = _entries(value)
    if entries.get("kind") == "by_mode":
        for mode, own in entries["values"].items():
            yield from _numbers_under(f"{key}.values.{mode}", own, is_probability=is_probability)
        return
    if "kind" in entries:
        entries = {name: entry for name, entry in entries.items() if name in _PROFILE_LEVELS}
    numbers = {f"{key}.{name}": entry for name, entry in entries.items()} or {key: value}
    bound = 1 if is_probability else math.inf
    for own_key, number in numbers.items():
        # 0, and a probability of 1, say what cannot happen, and are left alone.
        if isinstance(number, float) and 0 < number < bound:
            yield Parameter(own_key, number, is_probability)
