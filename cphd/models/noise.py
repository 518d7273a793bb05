"""Covariances as users give them: standard deviations or a matrix, singular ones included."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PlainValidator

from cphd.models.by_mode import ByMode, is_by_mode, parsed_by_mode
from cphd.models.functions import load_function, names_function
from cphd.models.part import InvalidKeyError, MatrixRows, require_names, require_size
from cphd.numerics.arrays import Floats

_ROUNDING = 1e-9  # of a correlation: what a matrix typed to ten digits can be off by
_LEAST_EIGENVALUE = 1e-13  # of a correlation matrix: a direction with less has no noise


def _correlation(covariance: Floats) -> tuple[Floats, Floats]:
    """Standard deviations and correlation matrix, so that rank is judged whatever the units."""
    std = np.sqrt(np.diag(covariance))
    safe = np.where(std > 0, std, 1.0)
    return std, covariance / np.outer(safe, safe)


def _valid_covariance(rows: Any) -> Any:
    matrix = np.array(rows)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"a covariance must be square, not {matrix.shape[0]} by {matrix.shape[1]}")
    if (np.diag(matrix) < 0).any():
        raise ValueError("a covariance cannot have a negative variance on its diagonal")
    _, correlation = _correlation(matrix)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_ROUNDING):
        raise ValueError("a covariance must be symmetric")
    if np.linalg.eigvalsh(correlation).min() < -_ROUNDING:
        raise ValueError("a covariance must be positive semi-definite, but this has a negative eigenvalue")
    return rows


def _deviation(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        hint = (
            "; a sensor takes a column of the detections under noise_columns"
            if isinstance(value, str)
            else ""
        )
        raise ValueError(f"a standard deviation must be a finite number, 0 or more, not {value!r}{hint}")
    return float(value)


def _by_column(value: Any, parse: Callable[[Any], float]) -> Any:
    if isinstance(value, Mapping):
        return {str(name): parse(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(parse, value))
    return parse(value)


def _deviations(value: Any) -> Any:
    return _by_column(value, _deviation)


def _varying_deviations(value: Any) -> Any:
    return load_function(value) if names_function(value) else _deviations(value)


def _sensor_deviations(value: Any) -> Any:
    return parsed_by_mode(value, _varying_deviations) if is_by_mode(value) else _varying_deviations(value)


def _offset(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise ValueError(f"must be finite numbers, not {value!r}")
    return float(value)


Covariance = Annotated[MatrixRows, AfterValidator(_valid_covariance)]
# One number for every column, a list in column order, or a table by column name.
Deviations = Annotated[float | tuple[float, ...] | dict[str, float], PlainValidator(_deviations)]
Offsets = Annotated[
    float | tuple[float, ...] | dict[str, float], PlainValidator(lambda value: _by_column(value, _offset))
]
# Or else a function of the state.
VaryingDeviations = Annotated[
    float | tuple[float, ...] | dict[str, float] | Callable[..., Any], PlainValidator(_varying_deviations)
]
# Or else one of those for each mode.
SensorDeviations = Annotated[
    float | tuple[float, ...] | dict[str, float] | Callable[..., Any] | ByMode,
    PlainValidator(_sensor_deviations),
]


def deviations(key: str, std: Any, columns: tuple[str, ...]) -> Floats:
    """One standard deviation per column."""
    if isinstance(std, dict):
        require_names(key, std, columns)
        missing = [name for name in columns if name not in std]
        if missing:
            raise InvalidKeyError((key, f"needs a value for {', '.join(missing)}"))
        return np.array([std[name] for name in columns])
    if isinstance(std, tuple):
        require_size(key, std, columns)
    return np.broadcast_to(np.asarray(std, dtype=float), len(columns)).copy()


def covariance_of(prefix: str, std: Any, covariance: Any, columns: tuple[str, ...]) -> Floats:
    """The matrix meant by the keys `{prefix}std` or `{prefix}covariance`."""
    if covariance is None:
        return np.diag(deviations(f"{prefix}std", std, columns) ** 2)
    require_size(f"{prefix}covariance", covariance, columns)
    matrix = np.array(covariance)
    return (matrix + matrix.T) / 2


def noise_factor(covariance: Floats) -> Floats:
    """G (d, rank) with G G' = covariance: noise is G times standard normals, and needs no density."""
    std, correlation = _correlation(covariance)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _LEAST_EIGENVALUE
    return np.ascontiguousarray(std[:, None] * vectors[:, kept] * np.sqrt(values[kept]))
