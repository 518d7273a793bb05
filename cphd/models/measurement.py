"""A sensor fitted to a state space: all that filters and simulators ask of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cphd.models.modes import Modes
from cphd.models.noise import noise_factor
from cphd.models.platform import Pose
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians, SigmaPoints, averaged, diagonal_matrices

TimedFunction = Callable[[Floats, float], Floats]


class TypicalNoise(NamedTuple):
    """A sensor's noise, for choices that need only its rough size. It is exact if it does not vary."""

    covariance: Floats  # (m, m)
    volume: float  # of one cell of resolution: the square root of the determinant

    @classmethod
    def of(cls, covariance: Floats) -> "TypicalNoise":
        return cls(covariance, float(np.sqrt(abs(np.linalg.det(covariance)))))


@dataclass(frozen=True)
class MeasurementModel:
    """z = measure(x, time) + noise, with Gaussian noise unless `log_likelihood` says otherwise."""

    columns: tuple[str, ...]
    measure: TimedFunction  # states (n, d) -> (n, m)
    covariance: Floats  # (m, m); beside a log-likelihood, the Gaussian stand-in for its noise; 0 if it varies
    periods: Floats  # (m,), 0 where the column is no angle
    seen: tuple[int, ...]  # the state columns that `locate` gives or, without it, that `measure` reads
    also_read: tuple[int, ...] = ()  # by `measure`, as a range rate reads the velocity
    locate: TimedFunction | None = None  # detections (n, m) -> their seen state columns
    # The same, if that takes the other columns of their states too, as a slant range takes the height.
    locate_given: Callable[[Floats, Floats, float], Floats] | None = None
    rate_count: int = 0  # the last columns, which `locate` does not use
    matrix: Floats | None = None  # H (m, d), where measure(x) = H x + bias
    bias: Floats | None = None  # (m,), which all the functions here include
    pose: Callable[[float], Pose] | None = None  # of the sensor at a time
    pose_size: int = 0  # the axes of that pose that count
    log_likelihood: Callable[[Floats, Floats, float], Floats] | None = None  # row by row: detections, states
    sampler: Callable[[Floats, float, np.random.Generator], Floats] | None = None
    sigma_points: SigmaPoints | None = None  # in place of the default rule
    noise_std: TimedFunction | None = None  # states (n, d) -> (n, m), in place of `covariance`

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether a Kalman update is exact."""
        return self.matrix is not None and self.noise_std is None

    @property
    def read(self) -> tuple[int, ...]:
        """The state columns on which `measure` depends."""
        return (*self.seen, *self.also_read)

    @property
    def locating_width(self) -> int:
        """The number of a detection's first columns that `locate` uses."""
        return len(self.columns) - self.rate_count

    def place(self, time: float) -> Floats:
        """Where a sensor that has a pose is."""
        assert self.pose is not None
        return self.pose(time).place[: self.pose_size]

    def locate_offsets(self, offsets: Floats, time: float) -> Floats:
        """The changes in the seen columns that move a linear sensor's detections by `offsets` (n, m)."""
        assert self.locate is not None
        return self.locate(offsets if self.bias is None else offsets + self.bias, time)

    def excess_of(self, row_noises: Floats) -> Floats:
        """What rows with these covariances have beyond `covariance`, as (n, m, m). NaN has nothing."""
        size = len(self.columns)
        return np.nan_to_num(row_noises[:, :size, :size] - self.covariance)

    def biased(self, bias: Floats) -> "MeasurementModel":
        """The same sensor, if it adds `bias` (m,) to all that it reports."""
        if not bias.any():
            return self

        def adding(function: Any) -> Any:
            return function and (lambda *arguments: function(*arguments) + bias)

        def removing(function: Any) -> Any:
            return function and (lambda points, *more: function(points - bias[: points.shape[1]], *more))

        return replace(
            self,
            bias=bias,
            measure=adding(self.measure),
            sampler=adding(self.sampler),
            locate=removing(self.locate),
            locate_given=removing(self.locate_given),
            log_likelihood=removing(self.log_likelihood),
        )

    def noises(self, states: Floats, time: float) -> Floats:
        """The noise's covariance at each state (n, m, m), or one (1, m, m) for all."""
        if self.noise_std is None:
            return self.covariance[None]
        return diagonal_matrices(self.noise_std(states, time) ** 2)

    def variances(self, states: Floats, time: float) -> Floats:
        """Those (n, m) of the noise at each state."""
        return np.zeros((len(states), 1)) + np.einsum("nii->ni", self.noises(states, time))

    def beside(self, modes: Modes) -> "MeasurementModel":
        """The same sensor, for states that also have the columns of their mode."""
        if not modes.width:
            return self

        def stripping(function: Any, place: int = 0) -> Any:
            def call(*arguments: Any) -> Floats:
                return np.asarray(
                    function(*arguments[:place], modes.stripped(arguments[place]), *arguments[place + 1 :])
                )

            return None if function is None else call

        return replace(
            self,
            measure=stripping(self.measure),
            matrix=None if self.matrix is None else np.pad(self.matrix, [(0, 0), (0, modes.width)]),
            log_likelihood=stripping(self.log_likelihood, place=1),
            sampler=stripping(self.sampler),
            sigma_points=None,  # a rule of the user's is for fewer columns
            noise_std=stripping(self.noise_std),
        )

    def mean_noises(self, states: Gaussians, time: float) -> Floats:
        """`noises`, averaged over each Gaussian."""
        noise_std = self.noise_std
        if noise_std is None:
            return self.covariance[None]
        return diagonal_matrices(averaged(lambda points: noise_std(points, time) ** 2, states))

    def draw_noise(self, states: Floats, time: float, rng: np.random.Generator) -> Floats:
        """Gaussian noise (n, m) for a detection of each state."""
        if self.noise_std is None:
            return rng.standard_normal((len(states), self.factor.shape[1])) @ self.factor.T
        return rng.standard_normal((len(states), len(self.columns))) * self.noise_std(states, time)

    @cached_property
    def factor(self) -> Floats:
        """G (m, rank) with G G' = covariance."""
        return noise_factor(self.covariance)

    def describe(self, point: Floats) -> str:
        """One detection in words, such as "x = 3, y = 4"."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.columns, point, strict=True))

    def sample(self, states: Floats, time: float, rng: np.random.Generator) -> Floats:
        """Draw one detection of each state."""
        if self.sampler is not None:
            return wrap(self.sampler(states, time, rng), self.periods)
        noise = self.draw_noise(states, time, rng)
        return wrap(self.measure(states, time) + noise, self.periods)
