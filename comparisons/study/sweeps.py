"""Parameter sweeps: which settings vary, and whether each changes the world, the filters or both."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.models.document import parse_toml

Sweep = Mapping[str, Iterable[Any]] | Sequence[str] | str

MAX_CONFIGURATIONS = 200  # worlds times filters; past this no table or figure can be read


@dataclass(frozen=True)
class Axis:
    """One swept setting."""

    key: str  # as the user wrote it
    path: str  # in the model
    values: tuple[Any, ...]
    in_world: bool
    in_filter: bool
    backend: str | None  # the only backend that reads it


def read_axes(sweep: Sweep | None, backends: Sequence[str], known_backends: Iterable[str]) -> list[Axis]:
    """The swept settings, checked against the study's backends and against each other."""
    if isinstance(sweep, str):
        sweep = [sweep]
    pairs = sweep.items() if isinstance(sweep, Mapping) else map(_parse, sweep or ())
    axes = [_axis(key, values, set(known_backends)) for key, values in pairs]
    for axis in axes:
        if axis.backend and axis.backend not in backends:
            raise InputError(f"--sweep {axis.key} changes nothing: add {axis.backend} to --backends.")
    for a, b in itertools.combinations(axes, 2):
        if a.path == b.path and ((a.in_world and b.in_world) or (a.in_filter and b.in_filter)):
            raise InputError(f"--sweep {a.key} and --sweep {b.key} set the same thing. Give it once.")
    return axes


def grid(axes: Iterable[Axis]) -> list[list[tuple[Axis, Any]]]:
    """Every combination of values; without axes, the one empty combination."""
    choices = [[(axis, value) for value in axis.values] for axis in axes]
    return [list(point) for point in itertools.product(*choices)]


def _axis(key: str, given: Iterable[Any], known_backends: set[str]) -> Axis:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"The sweep of {key} needs a list of values, such as [{given!r}].")
    given = itertools.islice(given, MAX_CONFIGURATIONS + 1)
    values = tuple(v.tolist() if isinstance(v, np.generic | np.ndarray) else v for v in given)
    if len(values) > MAX_CONFIGURATIONS:
        raise InputError(
            f"--sweep {key} has too many values: the limit is {MAX_CONFIGURATIONS} configurations."
        )
    if not values:
        raise InputError(f"--sweep {key} has no values. Give at least one.")
    for index, value in enumerate(values):
        if value in values[:index]:
            raise InputError(f"--sweep {key} repeats the value {value!r}. Give each value once.")
    scope, _, path = key.partition(".")
    if scope not in ("world", "filter"):
        scope = ""
        path = key
    section = path.partition(".")[0]
    backend = section if section in known_backends else None
    filter_setting = backend is not None or section == "cardinality"
    if scope == "world" and filter_setting:
        raise InputError(f"--sweep {key}: {path} is a setting of the filter. Leave out 'world.'.")
    if scope and section == "time":
        raise InputError(f"--sweep {key}: the world and the filters share one clock. Sweep {path}.")
    in_world = scope != "filter" and not filter_setting
    in_filter = scope != "world"
    return Axis(key, path, values, in_world, in_filter, backend)


def _parse(text: str) -> tuple[str, list[Any]]:
    """Split KEY=VALUE,VALUE. The values are TOML, or else bare words."""
    key, _, values = text.partition("=")
    if not key.strip() or not values.strip():
        raise InputError(f"--sweep {text}: write KEY=VALUE,VALUE, such as smc.particles=500,2000.")
    try:
        return key.strip(), parse_toml(f"values = [{values}]")["values"]
    except ValueError:
        if set(values) & set("[]{}"):
            raise InputError(
                f"--sweep {text}: write lists and tables as in the model file, such as [5,5],[10,10]."
            ) from None
        return key.strip(), [_word(word.strip()) for word in values.split(",") if word.strip()]


def _word(word: str) -> Any:
    """A value that may lack its quotes. TOML has no null, so `none` stands for leaving the key out."""
    if word in ("true", "false", "none"):
        return {"true": True, "false": False, "none": None}[word]
    for number in (int, float):
        try:
            return number(word)
        except ValueError:
            continue
    return word.strip("\"'")
