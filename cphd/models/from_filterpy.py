"""Motion and sensor from a filterpy filter that a user already has."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.models.functions import FilterpyFunction
from cphd.models.motion import Motion
from cphd.models.own_motion import FunctionMotion, LinearMotion
from cphd.models.profiles import Varying
from cphd.models.sensors import FULL_TURN, AngleUnit, FunctionSensor, LinearSensor, Sensor
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import SigmaPoints

_STEPS = ("predict", "predict_x", "update", "compute_process_sigmas", "cross_variance")
_PROBES = (0.3, -2.0, 5.0, -200.0, 400.0)  # on both sides of half a turn, in radians and in degrees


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
    """Take the motion and the sensor of a filterpy Kalman filter.

    One call of its `predict` is one step of the model's clock. filterpy's functions take one state at a time,
    and are called in a loop; a vectorised `FunctionMotion` or `FunctionSensor` is much faster.

    Parameters
    ----------
    source : KalmanFilter, ExtendedKalmanFilter or UnscentedKalmanFilter
        The filter, with its matrices or functions set. It is not changed.
    state_columns : sequence of str
        Names for the d entries of its state, in its own order.
    detection_columns : sequence of str
        Names for the m entries of its measurement.
    survival_probability : float, profile or callable
        The probability that a target survives one step.
    detection_probability : float, profile or callable
        The probability that a scan detects a target.
    hx : callable, optional
        The measurement function, of one state. An ExtendedKalmanFilter does not store its own, so pass it
        here.
    angles : sequence of str, default ()
        The detection columns that wrap at a full turn. They need a measurement function.
    angle_unit : {"radians", "degrees"}, default "radians"
        The unit of those angles.

    Returns
    -------
    motion : LinearMotion or FunctionMotion
        With the filter's F or fx, and its Q.
    sensor : LinearSensor or FunctionSensor
        With the filter's H or hx, and its R.

    Raises
    ------
    InputError
        If `source` is no such filter, or does something that a model cannot express: it has a control matrix
        B, a fading memory, its own `predict` or `update`, or a residual or mean that does more than wrap the
        `angles`.

    Examples
    --------
    >>> import numpy as np
    >>> from filterpy.kalman import KalmanFilter
    >>> from cphd import Model, from_filterpy
    >>> kalman = KalmanFilter(dim_x=2, dim_z=1)
    >>> kalman.F = np.array([[1.0, 1.0], [0.0, 1.0]])
    >>> kalman.H = np.array([[1.0, 0.0]])
    >>> motion, sensor = from_filterpy(
    ...     kalman,
    ...     state_columns=["x", "vx"],
    ...     detection_columns=["x"],
    ...     survival_probability=0.99,
    ...     detection_probability=0.9,
    ... )
    >>> Model(motion=motion, sensor=sensor).motion.transition
    ((1.0, 1.0), (0.0, 1.0))
    """
    has_noises = hasattr(source, "Q") and hasattr(source, "R")
    has_motion = hasattr(source, "F") or hasattr(source, "fx")
    if not (has_noises and has_motion):
        raise InputError(
            f"from_filterpy needs a linear, extended or unscented Kalman filter, not {type(source)}"
        )
    turn = FULL_TURN.get(angle_unit, 0.0)  # the sensor refuses an unknown unit
    periods = np.array([turn if name in angles else 0.0 for name in detection_columns])
    _refuse_custom_parts(source, len(state_columns), periods)
    rule = SigmaPoints.of(source.points_fn, source.points_fn.n) if hasattr(source, "points_fn") else None
    motion_keys: dict[str, Any] = {
        "columns": tuple(state_columns),
        "noise_covariance": _square(source.Q, len(state_columns)),
        "survival_probability": survival_probability,
    }
    sensor_keys: dict[str, Any] = {
        "columns": tuple(detection_columns),
        "noise_covariance": _square(source.R, len(detection_columns)),
        "detection_probability": detection_probability,
    }
    motion: Motion
    if hasattr(source, "fx"):
        function = FilterpyFunction(source.fx, (-1,), rule, _own_step(source))
        motion = FunctionMotion(function=function, **motion_keys)
    else:
        motion = LinearMotion(transition=np.atleast_2d(source.F).tolist(), **motion_keys)

    measure = hx or getattr(source, "hx", None)
    if measure is None:
        if not hasattr(source, "H") or not np.any(source.H):
            raise InputError("from_filterpy: this filter stores no H; pass its measurement function as hx")
        if angles:
            raise InputError("from_filterpy: angles need a measurement function; pass one as hx")
        return motion, LinearSensor(matrix=np.atleast_2d(source.H).tolist(), **sensor_keys)
    sensor = FilterpyFunction(measure, np.shape(source.x), rule)
    return motion, FunctionSensor(function=sensor, angles=tuple(angles), angle_unit=angle_unit, **sensor_keys)


def _square(noise: Any, size: int) -> Floats:
    """filterpy adds its Q and R as they stand, so a number fills the whole matrix."""
    return np.full((size, size), noise, float) if np.size(noise) == 1 else np.asarray(noise, dtype=float)


def _own_step(source: Any) -> float:
    """The dt that the filter gives its fx. It has no public attribute, so a copy is made to predict."""
    twin = copy.copy(source)
    for name, value in vars(source).items():
        if isinstance(value, np.ndarray):
            vars(twin)[name] = value.copy()
    given = []

    def note(state: Floats, dt: float) -> Floats:
        given.append(dt)
        return state

    twin.fx = note
    twin.P = np.eye(len(source.P))
    twin.predict()
    return float(given[0])


def _is_filterpys_own(method: Callable[..., Any]) -> bool:
    module = inspect.getmodule(method)
    return module is not None and module.__name__.startswith("filterpy.")


def _agree(function: Callable[..., Any], expected: Callable[..., Any], size: int) -> bool:
    """Whether two functions of two vectors (size,) give the same at each of a few probes."""
    for value in _PROBES:
        vector = np.full(size, value)
        if not np.allclose(np.ravel(function(vector.copy(), vector / 10)), expected(vector, vector / 10)):
            return False
    return True


def _refuse_custom_parts(source: Any, width: int, periods: Floats) -> None:
    """What a model cannot express must not be dropped silently."""
    for name in _STEPS:
        if hasattr(source, name) and not _is_filterpys_own(getattr(source, name)):
            raise InputError(
                f"from_filterpy: this filter has its own {name}; use FunctionMotion and FunctionSensor"
            )
    if getattr(source, "alpha", 1) != 1:
        raise InputError(
            "from_filterpy: a fading memory, alpha, is no model of motion; set it to 1 and raise Q"
        )
    if getattr(source, "B", None) is not None and np.any(source.B):
        raise InputError(
            "from_filterpy: this filter has a control matrix B, but does not store its input u. If there is "
            "none, set B to 0. Otherwise do so too, and replace the motion by a FunctionMotion whose "
            "function(states, dt, time) returns states @ F.T + B @ u(time)"
        )
    wraps = "name the angles among the detection columns in `angles`, with their `angle_unit`"
    never = "state columns never wrap here, so remove it and let angles grow"
    for name, expected, size, cure in (
        ("residual_z", lambda a, b: wrap(a - b, periods), len(periods), wraps),
        ("residual_x", np.subtract, width, never),
        ("state_add", np.add, width, never),
    ):
        function = getattr(source, name, None)
        if function not in (None, np.subtract, np.add) and not _agree(function, expected, size):
            raise InputError(
                f"from_filterpy: this filter's {name} is not what the model would compute; {cure}"
            )
    for name, wrapping, cure in (("z_mean", periods.any(), wraps), ("x_mean", False, never)):
        if getattr(source, name, None) is not None and not wrapping:
            raise InputError(f"from_filterpy: this filter has its own {name}_fn; {cure}")
