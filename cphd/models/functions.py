"""Users' own functions: named in a file, or given in Python."""

import hashlib
import inspect
import re
import sys
import tokenize
import types
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from cphd.errors import InputError
from cphd.models.part import suggestion
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import SigmaPoints

REFERENCE = re.compile(r"(?P<path>.+\.py):(?P<name>\w+)")


@lru_cache(maxsize=64)
def _run_file(path: Path, source: str) -> dict[str, Any]:
    """Run a Python file's text as a module of its own, and return what it defines."""
    module = types.ModuleType(f"_cphd_user_{digest(source)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, str(path), "exec"), module.__dict__)
    except Exception as error:
        raise InputError(f"running {path} failed with {type(error).__name__}: {error}") from error
    return module.__dict__


def digest(text: str) -> str:
    """A short hash, the same in every process."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


class FileFunction:
    """A function in a Python file. It carries the file's text, so it travels to other machines."""

    def __init__(self, path: Path, name: str, source: str) -> None:
        self.path = path
        self.name = name
        self.source = source
        functions = {key: value for key, value in _run_file(path, source).items() if callable(value)}
        if name not in functions:
            raise InputError(f"{path} defines no function '{name}'; {suggestion(name, functions)}")
        self.__wrapped__ = functions[name]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFunction, (self.path, self.name, self.source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FileFunction) and (self.name, self.source) == (other.name, other.source)

    def __hash__(self) -> int:
        return hash((self.name, self.source))

    def __repr__(self) -> str:
        return f"{self.path}:{self.name}"


def load_function(value: Any) -> Any:
    """Let a callable through, and turn "file.py:name" into one by running that file."""
    if callable(value):
        return value
    reference = REFERENCE.fullmatch(value) if isinstance(value, str) else None
    if reference is None:
        raise ValueError(f'must be a function, or "file.py:name" of one, not {value!r}')
    path = Path(reference["path"]).resolve()
    try:
        with tokenize.open(path) as file:
            return FileFunction(path, reference["name"], file.read())
    except (OSError, SyntaxError, UnicodeDecodeError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def names_function(value: Any) -> bool:
    """Whether a value that might also be a number is meant for a function."""
    return callable(value) or (isinstance(value, str) and ":" in value)


Function = Annotated[Callable[..., Any], BeforeValidator(load_function)]


def locate_function(function: Callable[..., Any]) -> tuple[Path, str]:
    """The file and name by which a model file can refer to a function."""
    if isinstance(function, FileFunction):
        return function.path, function.name
    function = getattr(function, "py_func", function)  # of one that numba has compiled
    if inspect.isfunction(function) and function.__qualname__.isidentifier():
        path = Path(function.__code__.co_filename)
        if path.suffix == ".py" and path.is_file() and function.__module__ != "__main__":
            return path.resolve(), function.__name__
    raise InputError(
        f"a model file cannot name {function!r}; define it at the top level of a Python file of its own"
    )


@dataclass(frozen=True, eq=False)
class FilterpyFunction:
    """A function of one state at a time, with what its filterpy filter knew about it."""

    function: Callable[..., Any]
    shape: tuple[int, ...]  # of a state: a row or a column, as the function expects
    sigma_points: SigmaPoints | None
    step: float | None = None  # for a motion, the dt that it is given for one step of the model's clock

    def __call__(self, states: Floats, dt: float = 0.0) -> list[Floats]:
        more = () if self.step is None else (dt,)  # only a motion takes dt
        return [np.ravel(self.function(state.reshape(self.shape), *more)) for state in states]
