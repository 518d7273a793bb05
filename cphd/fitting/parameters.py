"""Which numbers of a model can be fitted, and the unbounded scale on which each is searched."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatch
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.models.model import Model
from cphd.models.part import suggestion
from cphd.numerics.arrays import Floats

_PROBABILITIES = (
    "motion.survival_probability",
    "sensor.detection_probability",
    "spawn.probability",
    "birth.*.existence",
)
_POSITIVE = (
    "motion.noise_std",
    "motion.turn_rate_std",
    "sensor.noise_std",
    "sensor.report_rate",
    "clutter.rate",
    "spawn.rate",
    "birth.*.rate",
    "initial.*.rate",
)
# These keep their shape, and only their scale is fitted.
_SCALED = ("motion.noise_covariance", "sensor.noise_covariance")
_LEVELS = ("peak", "inside", "outside")  # of a profile
VAGUE = 1 / 5**2  # information that keeps a matrix invertible where the data say nothing


class Parameter(NamedTuple):
    """One number; or a matrix, represented by its largest entry."""

    key: str
    start: float
    is_probability: bool
    shape: Any = None  # the matrix over its largest entry

    def coordinate(self, value: float) -> float:
        """The logit of a probability, else the logarithm."""
        return math.log(value / (1 - value) if self.is_probability else value)

    def value(self, coordinate: float) -> float:
        odds = math.exp(min(coordinate, 700))
        return odds / (1 + odds) if self.is_probability else odds

    def setting(self, coordinate: float) -> Any:
        """What goes into the model, to six figures."""
        value = self.value(coordinate)
        rounded = (
            1 - float(f"{1 - value:.6g}") if self.is_probability and value > 0.999 else float(f"{value:.6g}")
        )
        return rounded if self.shape is None else (rounded * self.shape).tolist()


def model_at(model: Model, parameters: Sequence[Parameter], point: Floats) -> Model:
    return model.replace({p.key: p.setting(x) for p, x in zip(parameters, point, strict=True)})


def is_fixed(key: str, fixed: Iterable[str]) -> bool:
    return any(f"{key}.".startswith(f"{name}.") for name in fixed)


def as_of_a_lone_sensor(key: str) -> str:
    return re.sub(r"^sensors\.[^.]+\.", "sensor.", key).replace("sensor.clutter", "clutter")


def _entries(value: Any) -> Iterable[tuple[Any, Any]]:
    return value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()


def _parameters(key: str, value: Any) -> Iterator[Parameter]:
    kind = as_of_a_lone_sensor(key)
    is_probability = any(fnmatch(kind, pattern) for pattern in _PROBABILITIES)
    if kind in _SCALED:
        if largest := float(np.max(value)):
            yield Parameter(key, largest, False, np.array(value) / largest)
    elif is_probability or any(fnmatch(kind, pattern) for pattern in _POSITIVE):
        profile = isinstance(value, dict) and "kind" in value
        entries = [
            (f"{key}.{name}", entry) for name, entry in _entries(value) if not profile or name in _LEVELS
        ]
        for name, entry in entries or [(key, value)]:
            # 0, and a probability of 1, say what cannot happen, and are left alone.
            if isinstance(entry, float) and 0 < entry < (1 if is_probability else math.inf):
                yield Parameter(name, entry, is_probability)
    else:
        for name, entry in _entries(value):
            yield from _parameters(f"{key}.{name}".lstrip("."), entry)


def free_parameters(model: Model, fixed: Sequence[str]) -> list[Parameter]:
    """The parameters that are not `fixed`, by their own key or that of a table above them."""
    tables = model.describe()
    parameters = list(_parameters("", tables))
    keys = [parameter.key for parameter in parameters]
    for table, sensor in model._sensors.items():
        if sensor.__dict__.get("log_likelihood") is not None:  # the covariance is then only a guide
            parameters = [
                parameter for parameter in parameters if not parameter.key.startswith(f"{table}.noise")
            ]
    if model.motion.__dict__.get("sampler") is not None:
        parameters = [parameter for parameter in parameters if not parameter.key.startswith("motion.noise")]
    for name in fixed:
        entry: Any = tables
        for step in name.split("."):
            entry = {str(key): value for key, value in _entries(entry)}.get(step)
        if entry is None:
            raise InputError(f"cannot fix '{name}': the model has no such key; {suggestion(name, keys)}")
    return [parameter for parameter in parameters if not is_fixed(parameter.key, fixed)]
