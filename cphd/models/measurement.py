"""A sensor fitted to a state space: all that filters and simulators ask of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cphd.models.noise import noise_factor
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import SigmaPoints

TimedFunction = Callable[[Floats, float], Floats]


@dataclass(frozen=True)
class MeasurementModel:
    """z = measure(x, time) + noise, with Gaussian noise unless `log_likelihood` says otherwise."""

    columns: tuple[str, ...]
    measure: TimedFunction  # states (n, d) -> (n, m)
    covariance: Floats  # (m, m); beside a log-likelihood, the Gaussian stand-in for its noise
    periods: Floats  # (m,), 0 where the column is no angle
    seen: tuple[int, ...]  # the state columns on which `measure` depends
    locate: TimedFunction | None = None  # detections (n, m) -> their seen state columns
    matrix: Floats | None = None  # H (m, d), where measure(x) = H x
    place: Callable[[float], Floats] | None = None  # where the sensor is at a time
    log_likelihood: Callable[[Floats, Floats, float], Floats] | None = None  # row by row: detections, states
    sampler: Callable[[Floats, float, np.random.Generator], Floats] | None = None
    sigma_points: SigmaPoints | None = None  # in place of the default rule

    @cached_property
    def factor(self) -> Floats:
        """G (m, rank) with G G' = covariance."""
        return noise_factor(self.covariance)

    @cached_property
    def volume(self) -> float:
        """Of one cell of resolution: the square root of the noise's determinant."""
        return float(np.sqrt(abs(np.linalg.det(self.covariance))))

    def describe(self, point: Floats) -> str:
        """One detection in words, such as "x = 3, y = 4"."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.columns, point, strict=True))

    def sample(self, states: Floats, time: float, rng: np.random.Generator) -> Floats:
        """Draw one detection of each state."""
        if self.sampler is not None:
            return wrap(self.sampler(states, time, rng), self.periods)
        noise = rng.standard_normal((len(states), self.factor.shape[1])) @ self.factor.T
        return wrap(self.measure(states, time) + noise, self.periods)
