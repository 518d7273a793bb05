"""What a report needs to say about where its numbers came from."""

import os
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

_PACKAGES = ("cphd", "numpy", "scipy", "numba", "pandas")


def environment() -> dict[str, str]:
    """The versions and the kind of machine on which the study starts."""
    return {
        **{package: version(package) for package in _PACKAGES},
        "Python": platform.python_version(),
        "started on": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
    }


def python_call(scenario: Any, options: Mapping[str, Any]) -> str:
    """The call as text. Objects made in Python stand as <Type>; study.json holds their values."""
    given = [
        f"{name}={_literal(value)}"
        for name, value in options.items()
        if value is not None and value is not False
    ]
    return f"comparisons.compare({', '.join([_literal(scenario), *given])})"


def _literal(value: Any) -> str:
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 1):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple) and not any(isinstance(item, np.ndarray) for item in value):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, str | int | float | range | None):
        return repr(value)
    return f"<{type(value).__name__}>"
