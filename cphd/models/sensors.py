"""Sensors that are linear or a user's function. Those that measure angles are in `radars`."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.models.axes import AXES
from cphd.models.builtin_motion import Orbit
from cphd.models.by_mode import ByMode
from cphd.models.checked_function import CheckedDeviations, CheckedFunction
from cphd.models.clock import JITTER, Instant, Time
from cphd.models.clutter import Clutter
from cphd.models.earth import GEODETIC
from cphd.models.functions import FilterpyFunction, Function
from cphd.models.measurement import MeasurementModel, TimedFunction
from cphd.models.motion import Motion
from cphd.models.noise import Covariance, Offsets, SensorDeviations, covariance_of
from cphd.models.part import (
    Columns,
    InvalidKeyError,
    MatrixRows,
    Number,
    Part,
    Positive,
    full_key,
    inside,
    one_of,
    require_names,
    require_size,
)
from cphd.models.profiles import VaryingProbability
from cphd.models.signatures import (
    LIKELIHOOD,
    OF_DETECTIONS,
    OF_STATES,
    SENSOR_SAMPLER,
    Signature,
    require_states_then_time,
)
from cphd.numerics.arrays import Bools, Floats

AngleUnit = Literal["radians", "degrees"]
FULL_TURN = {"radians": 2 * np.pi, "degrees": 360.0}
_EAST_FIRST = [1, 0, 2]  # the places of x, y and z among lat, lon and alt


class Schedule(Part):
    """When a sensor scans. A scan with no detection is then evidence against the targets that it covers.

    The sensor also scans wherever it has a row. On a clock that is not regular, a schedule adds no scans.

    Parameters
    ----------
    every : int, default 1
        The number of steps from one of its scans to the next.
    first : float, date or str, optional
        The time of its first scan. By default its scans are counted from one step after the clock's `start`,
        or after time 0 if there is none.
    windows : sequence of (opens, closes), optional
        It scans only between these times or dates, both included. By default it is always on.
    """

    every: Annotated[int, Field(ge=1)] = 1
    first: Instant | None = None
    windows: tuple[tuple[Instant, Instant], ...] | None = None

    def _includes(self, times: Floats, clock: Time) -> Bools:
        """(K,): whether the sensor scans at each of these times (K,)."""
        slack = JITTER * clock.step
        first = (clock.start or 0.0) + clock.step if self.first is None else self.first
        is_due = np.rint((times - first) / clock.step) % self.every == 0
        if self.first is not None:
            is_due &= times >= first - slack
        if self.windows is None:
            return is_due
        in_a_window = np.zeros_like(is_due)
        for opens, closes in self.windows:
            in_a_window |= (times >= opens - slack) & (times <= closes + slack)
        return is_due & in_a_window


class Sensor(Part):
    """What all sensors share. `clutter` and `schedule` are for those under [sensors]."""

    detection_probability: VaryingProbability | None = None
    noise_std: SensorDeviations | None = None
    noise_covariance: Covariance | None = None
    noise_columns: dict[str, str] | None = None
    bias: Offsets | None = None
    report_rate: Positive | None = None
    clutter: Clutter | None = None
    schedule: Schedule | None = None

    @model_validator(mode="after")
    def _has_noise(self) -> Self:
        one_of(self, "detection_probability", "report_rate")
        one_of(self, "noise_std", "noise_covariance")
        is_varying = callable(self.noise_std) or isinstance(self.noise_std, ByMode)
        if self.noise_columns and (is_varying or getattr(self, "log_likelihood", None)):
            cause = (
                "needs a constant Gaussian noise for blank cells; give noise_std as numbers, or remove this"
            )
            raise InvalidKeyError(("noise_columns", cause))
        return self

    def _detection_columns(self, motion: Motion) -> tuple[str, ...]:
        return getattr(self, "columns", None) or motion.position_columns

    @property
    def _further_columns(self) -> tuple[str, ...]:
        """The headings of the detections' columns that give a row's noise, and then of those of its pose."""
        poses = getattr(self, "pose_columns", None) or {}
        return tuple(dict.fromkeys([*(self.noise_columns or {}).values(), *poses.values()]))

    @abstractmethod
    def _measurement(self, motion: Motion, recorded: Floats | None = None) -> MeasurementModel:
        """`recorded` is this sensor's entry in `RecordedPoses`, if it has one."""

    def _places(self, key: str, names: Iterable[str], motion: Motion) -> list[int]:
        """Those of the named columns in a measurement."""
        columns = self._detection_columns(motion)
        require_names(key, names, columns)
        return [columns.index(name) for name in names]

    def _bias_by_name(self, motion: Motion) -> dict[str, float]:
        columns = self._detection_columns(motion)
        if isinstance(self.bias, tuple):
            require_size("bias", self.bias, columns)
            return dict(zip(columns, self.bias, strict=True))
        return dict.fromkeys(columns, self.bias) if isinstance(self.bias, float) else self.bias or {}

    def _noise(self, columns: tuple[str, ...]) -> Floats:
        """The covariance (m, m); 0 if the noise depends on the state or the mode."""
        noise_std = 0.0 if callable(self.noise_std) or isinstance(self.noise_std, ByMode) else self.noise_std
        return covariance_of("noise_", noise_std, self.noise_covariance, columns)

    def _noise_function(self, motion: Motion) -> TimedFunction | None:
        """The standard deviations (n, m) of the noise, if they depend on the state."""
        if not callable(self.noise_std):
            return None
        require_states_then_time("noise_std", self.noise_std)
        width = len(self._detection_columns(motion))
        return CheckedDeviations(full_key("noise_std"), self.noise_std, OF_STATES, width, motion._bounds)

    def _whole_measurement(self, motion: Motion, recorded: Floats | None = None) -> MeasurementModel:
        """With its bias and noise that may vary, and of states that have the columns of their mode."""
        modes = motion._modes
        plain = replace(self._measurement(motion, recorded), noise_std=self._noise_function(motion))
        named = self._bias_by_name(motion)
        bias = np.zeros(len(plain.columns))
        bias[self._places("bias", named, motion)] = list(named.values())
        measurement = plain.biased(bias).beside(modes)
        if not isinstance(self.noise_std, ByMode):
            return measurement
        variances = []
        values = modes.in_order("noise_std.values", self.noise_std.values)
        for name, own in zip(modes.names, values, strict=True):
            with inside(f"noise_std.values.{name}"):
                variances.append(
                    self.model_copy(update={"noise_std": own})._whole_measurement(motion).variances
                )
        return replace(
            measurement, noise_std=lambda states, time: modes.mean_of(variances, states, time) ** 0.5
        )

    def _linear_measurement(self, columns: tuple[str, ...], matrix: Floats) -> MeasurementModel:
        """z = H x + noise, for H (m, d). A detection fixes the columns that H reads, if it is invertible."""
        seen = np.flatnonzero(matrix.any(axis=0))
        invertible = len(seen) == len(columns) == np.linalg.matrix_rank(matrix)
        inverse = np.linalg.inv(matrix[:, seen]) if invertible else None
        return MeasurementModel(
            columns=columns,
            measure=lambda states, _: states @ matrix.T,
            covariance=self._noise(columns),
            periods=np.zeros(len(columns)),
            seen=tuple(seen.tolist()),
            locate=None if inverse is None else lambda points, _: points @ inverse.T,
            matrix=matrix,
        )


def _selection_matrix(columns: tuple[str, ...], state: tuple[str, ...]) -> Floats:
    """H (m, d), which picks these columns out of the state."""
    return np.eye(len(state))[[state.index(name) for name in columns]]


def angle_periods(columns: Sequence[str], angles: Sequence[str], unit: str) -> Floats:
    """(m,): a full turn for each of the columns that is an angle, and 0 for the others."""
    return np.array([FULL_TURN[unit] if name in angles else 0.0 for name in columns])


class PositionSensor(Sensor):
    """A sensor that measures some state columns directly, with Gaussian noise.

    Parameters
    ----------
    columns : sequence of str, optional
        The m state columns that it measures: by default the position.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in the detections' units: one for all m columns, or one for each,
        in order or by name. A function ``f(states[, time])`` gives them for each state, as (n, m), and
        `ByMode` for each mode. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "position"
        Names this class in a model file.
    """

    kind: Literal["position"] = "position"
    columns: Columns | None = None

    def _measurement(self, motion: Motion, recorded: Floats | None = None) -> MeasurementModel:
        columns = self._detection_columns(motion)
        require_names("columns", columns, motion._columns)
        return self._linear_measurement(columns, _selection_matrix(columns, motion._columns))


class GeodeticSensor(Sensor):
    """A sensor that reports lat and lon in degrees on WGS84 and, if the motion has a z, alt in metres.

    States are in metres east (x) and north (y) of `origin`, on the azimuthal equidistant plane. The motion
    must be one over the ground, in x, y and perhaps z.

    Parameters
    ----------
    origin : (float, float), optional
        The latitude and longitude, in degrees, where x and y are 0: by default the middle of the clutter's
        region.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in metres: one for all columns, or one for each in the order
        north, east, up, or by the names lat, lon, alt or x, y, z. Give either this or `noise_covariance`,
        which is in square metres and in that order. A function ``f(states[, time])`` gives them for each
        state, as (n, m) and in that order.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "geodetic"
        Names this class in a model file.
    """

    kind: Literal["geodetic"] = "geodetic"
    origin: tuple[Annotated[float, Field(ge=-90, le=90)], Number] | None = None

    def _detection_columns(self, motion: Motion) -> tuple[str, ...]:
        return GEODETIC[: len(motion.position_columns)]

    def _measurement(self, motion: Motion, recorded: Floats | None = None) -> MeasurementModel:
        axes = motion.position_columns
        if axes not in (AXES[:2], AXES) or any(isinstance(each, Orbit) for each in motion._motions.values()):
            raise InvalidKeyError(("kind", "geodetic needs a motion over the ground, in x, y and perhaps z"))
        return self._linear_measurement(axes, _selection_matrix(axes, motion._columns))

    def _places(self, key: str, names: Iterable[str], motion: Motion) -> list[int]:
        """A table may name x, y and z too."""
        axes = motion.position_columns
        geodetic = [GEODETIC[_EAST_FIRST[axes.index(name)]] if name in axes else name for name in names]
        return [_EAST_FIRST[place] for place in super()._places(key, geodetic, motion)]

    def _noise(self, columns: tuple[str, ...]) -> Floats:
        """A table may name x, y and z; all else is in the order of the detections, where north is first."""
        if isinstance(self.noise_std, dict) and set(self.noise_std) <= set(columns):
            return super()._noise(columns)
        order = _EAST_FIRST[: len(columns)]
        return super()._noise(GEODETIC[: len(columns)])[order][:, order].copy()

    def _noise_function(self, motion: Motion) -> TimedFunction | None:
        north_first = super()._noise_function(motion)
        order = _EAST_FIRST[: len(motion.position_columns)]
        return None if north_first is None else lambda states, time: north_first(states, time)[:, order]


class LinearSensor(Sensor):
    """A sensor that measures z = H x + noise, with Gaussian noise.

    Parameters
    ----------
    columns : sequence of str
        The names of a detection's m columns.
    matrix : array_like, shape (m, d)
        The matrix H.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in the detections' units: one for all m columns, or one for each,
        in order or by name. A function ``f(states[, time])`` gives them for each state, as (n, m), and
        `ByMode` for each mode. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "linear"
        Names this class in a model file.
    """

    kind: Literal["linear"] = "linear"
    columns: Columns
    matrix: MatrixRows

    def _measurement(self, motion: Motion, recorded: Floats | None = None) -> MeasurementModel:
        require_size("matrix", self.matrix, self.columns)
        require_size("matrix.0", self.matrix[0], motion._columns)
        return self._linear_measurement(self.columns, np.array(self.matrix))


class FunctionSensor(Sensor):
    """A sensor that measures by your own function: z = h(x, time) + noise.

    Each function may also be given as "file.py:name".

    Parameters
    ----------
    function : callable or str
        ``h(states[, time])``, which gives the detections (n, m) of states (n, d), without noise.
    columns : sequence of str
        The names of a detection's m columns.
    angles : sequence of str, default ()
        Those of the columns that wrap at a full turn.
    angle_unit : {"radians", "degrees"}, default "radians"
        The unit of those angles in detections, in their noise and in regions.
    sees : sequence of str, optional
        The state columns that `function` reads: by default all. `inverse` requires it.
    inverse : callable or str, optional
        ``f(detections[, time])``, which gives the columns in `sees` for each detection. Uniform birth needs
        it.
    log_likelihood : callable or str, optional
        ``f(detections, states[, time])``, the normalised log density (n,) of each detection given the state
        in its row. Only particles can run it, and the Gaussian noise is then a rough guide for them.
    sampler : callable or str, optional
        ``f(states, time, rng)``, which draws detections (n, m) from `log_likelihood`, for simulations.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise, in the detections' units: one for all m columns, or one for each,
        in order or by name. A function ``f(states[, time])`` gives them for each state, as (n, m), and
        `ByMode` for each mode. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (m, m), optional
        The covariance R of the noise, in place of `noise_std`.
    noise_columns : dict of str to str, optional
        For any of its columns, the column of the detections that holds each row's own standard deviation.
        The noise above then serves where a cell is blank, and in simulations.
    bias : float, sequence or dict, optional
        What the sensor adds to its columns, in the units and order of `noise_std`. A dict may leave some out.
    detection_probability : float, profile or callable, optional
        The probability that a scan detects a target. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. Give either this or
        `report_rate`.
    report_rate : float, optional
        The mean number of reports from one target in one step, where each reports at its own times. Such a
        sensor must be the model's only one.
    clutter : Clutter, optional
        Its false detections: by default none. Only for a sensor under the model's `sensors`.
    schedule : Schedule, optional
        When it scans. Only for a sensor under the model's `sensors`.
    kind : str, default "function"
        Names this class in a model file.
    """

    kind: Literal["function"] = "function"
    function: Function
    columns: Columns
    angles: tuple[str, ...] = ()
    angle_unit: AngleUnit = "radians"
    sees: Columns | None = None
    inverse: Function | None = None
    log_likelihood: Function | None = None
    sampler: Function | None = None

    def _measurement(self, motion: Motion, recorded: Floats | None = None) -> MeasurementModel:
        state = motion._columns
        width = len(self.columns)
        require_names("angles", self.angles, self.columns)
        require_names("sees", self.sees or (), state)
        if self.inverse is not None and self.sees is None:
            raise InvalidKeyError(("sees", "name the state columns that `inverse` returns"))
        if self.sampler is not None and self.log_likelihood is None:
            raise InvalidKeyError(("log_likelihood", "is needed to weigh the noise that `sampler` draws"))
        seen = tuple(state.index(name) for name in self.sees or state)

        bounds = motion._bounds

        def checked(
            key: str, signature: Signature, width: int | None, **options: Any
        ) -> CheckedFunction | None:
            function = getattr(self, key)
            if function is None:
                return None
            return CheckedFunction(full_key(key), function, signature, width, **options)

        return MeasurementModel(
            columns=self.columns,
            measure=CheckedFunction(full_key("function"), self.function, OF_STATES, width, bounds),
            covariance=self._noise(self.columns),
            periods=angle_periods(self.columns, self.angles, self.angle_unit),
            seen=seen,
            locate=checked("inverse", OF_DETECTIONS, len(seen)),
            log_likelihood=checked("log_likelihood", LIKELIHOOD, None, bounds=bounds, log=True),
            sampler=checked("sampler", SENSOR_SAMPLER, width, bounds=bounds),
            sigma_points=self.function.sigma_points if isinstance(self.function, FilterpyFunction) else None,
        )
