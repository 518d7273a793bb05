"""Motion and sensor from a filterpy filter that a user already has."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.models.functions import FilterpyFunction
from cphd.models.motion import FunctionMotion, LinearMotion, Motion
from cphd.models.profiles import Varying
from cphd.models.sensors import FULL_TURN, AngleUnit, FunctionSensor, LinearSensor, Sensor
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import SigmaPoints

_STEPS = ("predict", "predict_x", "update", "compute_process_sigmas", "cross_variance")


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

    One call of its `predict` is one step of the model's clock. An ExtendedKalmanFilter does not store its
    measurement function, so pass it as `hx`. filterpy's functions take one state at a time, and are called
    in a loop; a vectorised FunctionMotion or FunctionSensor is much faster.
    """
    if not all(hasattr(source, name) for name in ("Q", "R")) or not (
        hasattr(source, "F") or hasattr(source, "fx")
    ):
        raise InputError(
            f"from_filterpy needs a linear, extended or unscented Kalman filter, not {type(source)}"
        )
    periods = np.array([FULL_TURN.get(angle_unit, 0.0) * (name in angles) for name in detection_columns])
    _refuse_custom_parts(source, len(state_columns), periods)
    rule = SigmaPoints.of(source.points_fn, source.points_fn.n) if hasattr(source, "points_fn") else None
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
        function = FilterpyFunction(source.fx, (-1,), rule, _own_step(source))
        motion = FunctionMotion(function=function, **moving)
    else:
        motion = LinearMotion(transition=np.atleast_2d(source.F).tolist(), **moving)

    measure = hx or getattr(source, "hx", None)
    if measure is None:
        if not hasattr(source, "H") or not np.any(source.H):
            raise InputError("from_filterpy: this filter stores no H; pass its measurement function as hx")
        if angles:
            raise InputError("from_filterpy: angles need a measurement function; pass one as hx")
        return motion, LinearSensor(matrix=np.atleast_2d(source.H).tolist(), **sensing)
    sensor = FilterpyFunction(measure, np.shape(source.x), rule)
    return motion, FunctionSensor(function=sensor, angles=tuple(angles), angle_unit=angle_unit, **sensing)


def _square(noise: Any, size: int) -> Floats:
    """filterpy adds its Q and R as they stand, so a number fills the whole matrix."""
    return np.full((size, size), noise, float) if np.size(noise) == 1 else np.asarray(noise, dtype=float)


def _own_step(source: Any) -> float:
    """The dt that the filter gives its fx. It has no public attribute, so a copy is made to predict."""
    twin, given = copy.copy(source), []
    vars(twin).update(
        {name: value.copy() for name, value in vars(twin).items() if isinstance(value, np.ndarray)}
    )

    def note(state: Floats, dt: float) -> Floats:
        given.append(dt)
        return state

    twin.fx, twin.P = note, np.eye(len(source.P))
    twin.predict()
    return float(given[0])


def _refuse_custom_parts(source: Any, width: int, periods: Floats) -> None:
    """What a model cannot express must not be dropped silently."""
    for name in _STEPS:
        if hasattr(source, name) and not getattr(
            inspect.getmodule(getattr(source, name)), "__name__", ""
        ).startswith("filterpy."):
            raise InputError(
                f"from_filterpy: this filter has its own {name}; use FunctionMotion and FunctionSensor"
            )
    if getattr(source, "alpha", 1) != 1:
        raise InputError(
            "from_filterpy: a fading memory, alpha, is no model of motion; set it to 1 and raise Q"
        )
    wraps = "name the angles among the detection columns in `angles`, with their `angle_unit`"
    never = "state columns never wrap here, so remove it and let angles grow"
    for name, expected, cure in (
        ("residual_z", lambda a, b: wrap(a - b, periods), wraps),
        ("residual_x", np.subtract, never),
        ("state_add", np.add, never),
    ):
        function, size = getattr(source, name, None), len(periods) if name == "residual_z" else width
        probes = np.outer(
            [0.3, -2.0, 5.0, -200.0, 400.0], np.ones(size)
        )  # both sides of half a turn, in any unit
        if function not in (None, np.subtract, np.add) and not all(
            np.allclose(np.ravel(function(a.copy(), a / 10)), expected(a, a / 10)) for a in probes
        ):
            raise InputError(
                f"from_filterpy: this filter's {name} is not what the model would compute; {cure}"
            )
    for name, wrapping, cure in (("z_mean", periods.any(), wraps), ("x_mean", False, never)):
        if getattr(source, name, None) is not None and not wrapping:
            raise InputError(f"from_filterpy: this filter has its own {name}_fn; {cure}")
