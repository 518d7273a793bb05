"""Motion and sensor from a filterpy filter that a user already has."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.models.motion import FunctionMotion, LinearMotion, Motion
from cphd.models.profiles import Varying
from cphd.models.sensors import AngleUnit, FunctionSensor, LinearSensor, Sensor
from cphd.numerics.arrays import Floats


def from_filterpy(
    source: Any,
    *,
    state_columns: Sequence[str],
    detection_columns: Sequence[str],
    survival_probability: Varying,
    detection_probability: Varying,
    hx: Callable[..., Any] | None = None,
    angles: Sequence[str] = (),
    angle_unit: AngleUnit = "radians",
) -> tuple[Motion, Sensor]:
    """The motion and sensor of a KalmanFilter, ExtendedKalmanFilter or UnscentedKalmanFilter.

    F and Q are taken to be for one step of the model's clock. An ExtendedKalmanFilter does not store its
    measurement function, so pass it as `hx`. filterpy's functions take one state at a time, and are called
    in a loop; a vectorised FunctionMotion or FunctionSensor is much faster.
    """
    if not all(hasattr(source, name) for name in ("Q", "R")) or not (
        hasattr(source, "F") or hasattr(source, "fx")
    ):
        raise InputError(
            f"from_filterpy needs a linear, extended or unscented Kalman filter, not {type(source)}"
        )
    moving: dict[str, Any] = {
        "columns": tuple(state_columns),
        "noise_covariance": _square(source.Q, len(state_columns)),
        "survival_probability": survival_probability,
    }
    sensing: dict[str, Any] = {
        "columns": tuple(detection_columns),
        "noise_covariance": _square(source.R, len(detection_columns)),
        "detection_probability": detection_probability,
    }
    motion: Motion
    if hasattr(source, "fx"):
        fx = source.fx
        motion = FunctionMotion(function=lambda states, dt: [np.ravel(fx(x, dt)) for x in states], **moving)
    else:
        motion = LinearMotion(transition=np.atleast_2d(source.F).tolist(), **moving)

    measure = hx or getattr(source, "hx", None)
    if measure is None:
        if not hasattr(source, "H") or not np.any(source.H):
            raise InputError("from_filterpy: this filter stores no H; pass its measurement function as hx")
        if angles:
            raise InputError("from_filterpy: angles need a measurement function; pass one as hx")
        return motion, LinearSensor(matrix=np.atleast_2d(source.H).tolist(), **sensing)
    shape = np.shape(source.x)  # a row or a column, as the user's function expects

    def sensor(states: Floats) -> list[Floats]:
        return [np.ravel(measure(x.reshape(shape))) for x in states]

    return motion, FunctionSensor(function=sensor, angles=tuple(angles), angle_unit=angle_unit, **sensing)


def _square(noise: Any, size: int) -> Floats:
    """filterpy lets a number stand for that multiple of the identity."""
    return noise * np.eye(size) if np.ndim(noise) == 0 else np.asarray(noise, dtype=float)
