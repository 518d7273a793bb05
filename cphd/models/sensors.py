"""Sensors that are linear or a user's function. Those that measure angles are in `radars`."""

from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.models.clock import JITTER, Instant, Time
from cphd.models.clutter import Clutter
from cphd.models.earth import GEODETIC
from cphd.models.functions import CheckedFunction, FilterpyFunction, Function
from cphd.models.measurement import MeasurementModel
from cphd.models.motion import AXES, Motion, Orbit
from cphd.models.noise import Covariance, Deviations, covariance_of
from cphd.models.part import (
    Columns,
    InvalidKeyError,
    MatrixRows,
    Number,
    Part,
    Positive,
    full_key,
    one_of,
    require_names,
    require_size,
)
from cphd.models.profiles import VaryingProbability
from cphd.numerics.arrays import Bools, Floats

AngleUnit = Literal["radians", "degrees"]
FULL_TURN = {"radians": 2 * np.pi, "degrees": 360.0}


class Schedule(Part):
    """When a sensor looks: at every so many scans from the time `first`, and only within the `windows`."""

    every: Annotated[int, Field(ge=1)] = 1
    first: Instant | None = None
    windows: tuple[tuple[Instant, Instant], ...] | None = None

    def _includes(self, times: Floats, clock: Time) -> Bools:
        slack, first = (
            JITTER * clock.step,
            (clock.start or 0.0) + clock.step if self.first is None else self.first,
        )
        due = (np.rint((times - first) / clock.step) % self.every == 0) & (
            (times >= first - slack) | (self.first is None)
        )
        within = [
            (times >= opens - slack) & (times <= closes + slack) for opens, closes in self.windows or ()
        ]
        return due if self.windows is None else due & np.any([np.zeros_like(due), *within], axis=0)


class Sensor(Part):
    """What all sensors share. `clutter` and `schedule` are for those under [sensors]."""

    detection_probability: VaryingProbability | None = None
    noise_std: Deviations | None = None
    noise_covariance: Covariance | None = None
    report_rate: Positive | None = None
    clutter: Clutter | None = None
    schedule: Schedule | None = None

    @model_validator(mode="after")
    def _has_noise(self) -> Self:
        one_of(self, "detection_probability", "report_rate")
        one_of(self, "noise_std", "noise_covariance")
        return self

    def _detection_columns(self, motion: Motion) -> tuple[str, ...]:
        return getattr(self, "columns", None) or motion.position_columns

    @abstractmethod
    def _measurement(self, motion: Motion) -> MeasurementModel: ...

    def _noise(self, columns: tuple[str, ...]) -> Floats:
        return covariance_of("noise_", self.noise_std, self.noise_covariance, columns)

    def _linear_sensing(self, columns: tuple[str, ...], matrix: Floats) -> MeasurementModel:
        seen = np.flatnonzero(matrix.any(axis=0))
        invertible = len(seen) == len(columns) == np.linalg.matrix_rank(matrix)
        inverse = np.linalg.inv(matrix[:, seen]) if invertible else None
        return MeasurementModel(
            columns,
            lambda states, _: states @ matrix.T,
            self._noise(columns),
            np.zeros(len(columns)),
            tuple(seen.tolist()),
            None if inverse is None else lambda points, _: points @ inverse.T,
            matrix,
        )


class PositionSensor(Sensor):
    """Measures some state columns directly: by default the position."""

    kind: Literal["position"] = "position"
    columns: Columns | None = None

    def _measurement(self, motion: Motion) -> MeasurementModel:
        columns, state = self.columns or motion.position_columns, motion._columns
        require_names("columns", columns, state)
        return self._linear_sensing(columns, np.eye(len(state))[[state.index(name) for name in columns]])


class GeodeticSensor(Sensor):
    """Reports lat and lon in degrees and, if the motion has a z, alt. Its noise is in metres.

    Targets move in a plane about `origin`, a latitude and longitude: by default amid the clutter's region.
    """

    kind: Literal["geodetic"] = "geodetic"
    origin: tuple[Annotated[float, Field(ge=-90, le=90)], Number] | None = None

    def _detection_columns(self, motion: Motion) -> tuple[str, ...]:
        return GEODETIC[: len(motion.position_columns)]

    def _measurement(self, motion: Motion) -> MeasurementModel:
        axes, state = motion.position_columns, motion._columns
        if axes not in (AXES[:2], AXES) or isinstance(motion, Orbit):
            raise InvalidKeyError(("kind", "geodetic needs a motion over the ground, in x, y and perhaps z"))
        return self._linear_sensing(axes, np.eye(len(state))[[state.index(name) for name in axes]])

    def _noise(self, columns: tuple[str, ...]) -> Floats:
        """A table may name x, y and z; all else is in the order of the detections, where north is first."""
        if isinstance(self.noise_std, dict) and set(self.noise_std) <= set(columns):
            return super()._noise(columns)
        order = [1, 0, 2][: len(columns)]
        return super()._noise(GEODETIC[: len(columns)])[order][:, order].copy()


class LinearSensor(Sensor):
    """z = matrix x + noise."""

    kind: Literal["linear"] = "linear"
    columns: Columns
    matrix: MatrixRows

    def _measurement(self, motion: Motion) -> MeasurementModel:
        require_size("matrix", self.matrix, self.columns)
        require_size("matrix.0", self.matrix[0], motion._columns)
        return self._linear_sensing(self.columns, np.array(self.matrix))


class FunctionSensor(Sensor):
    """z = function(states[, time]) + noise.

    On particles, log_likelihood(detections, states[, time]) may replace the Gaussian noise, and
    sampler(states, time, rng) draws such detections in simulations. Uniform birth needs
    inverse(detections[, time]), which gives the state columns named by `sees`.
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

    def _measurement(self, motion: Motion) -> MeasurementModel:
        state, width = motion._columns, len(self.columns)
        require_names("angles", self.angles, self.columns)
        require_names("sees", self.sees or (), state)
        if self.inverse is not None and self.sees is None:
            raise InvalidKeyError(("sees", "name the state columns that `inverse` returns"))
        if self.sampler is not None and self.log_likelihood is None:
            raise InvalidKeyError(("log_likelihood", "is needed to weigh the noise that `sampler` draws"))
        seen = tuple(state.index(name) for name in self.sees or state)
        return MeasurementModel(
            self.columns,
            CheckedFunction(full_key("function"), self.function, width),
            self._noise(self.columns),
            np.array([FULL_TURN[self.angle_unit] * (name in self.angles) for name in self.columns]),
            seen,
            locate=CheckedFunction(full_key("inverse"), self.inverse, len(seen)) if self.inverse else None,
            log_likelihood=CheckedFunction(
                full_key("log_likelihood"), self.log_likelihood, None, required=2, log=True
            )
            if self.log_likelihood
            else None,
            sampler=CheckedFunction(full_key("sampler"), self.sampler, width, required=3)
            if self.sampler
            else None,
            sigma_points=self.function.sigma_points if isinstance(self.function, FilterpyFunction) else None,
        )
