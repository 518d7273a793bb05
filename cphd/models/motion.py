"""What all kinds of motion share: a state, its bounds, survival, and noise that may depend on the state."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from cphd.models.axes import AXES, VELOCITIES
from cphd.models.bounds import BoundsTable, StateBounds, state_bounds
from cphd.models.checked_function import CheckedDeviations
from cphd.models.clock import Interval
from cphd.models.modes import NO_MODES, Modes
from cphd.models.noise import noise_factor
from cphd.models.part import Columns, Part, full_key, require_names
from cphd.models.profiles import VaryingProbability
from cphd.models.signatures import OF_INTERVAL, warn_if_time_is_second
from cphd.models.transition import Transition, VaryingNoise
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians, averaged


class Motion(Part):
    """What all motion models share. Each also has `columns`, the names of its state."""

    survival_probability: VaryingProbability | None = None  # a model requires it, but a mode has none
    bounds: BoundsTable | None = None

    @property
    @abstractmethod
    def _motions(self) -> Mapping[str, "SingleMotion"]:
        """That of each mode, by its key in the model."""

    @property
    def _modes(self) -> Modes:
        return NO_MODES

    def _switching(self, steps: float) -> Floats:
        """The probabilities (K, K) of going from each mode to each in so many steps."""
        return np.ones((1, 1))

    @property
    def _columns(self) -> tuple[str, ...]:
        return tuple(self.columns)  # type: ignore[attr-defined]  # a field in some kinds, else a property

    @property
    def _bounds(self) -> StateBounds:
        return state_bounds(self.bounds, self._columns)

    @property
    def position_columns(self) -> tuple[str, ...]:
        """The names of the position's columns: those of x, y and z that the state has, or else all."""
        return tuple(name for name in AXES if name in self._columns) or self._columns

    @property
    def velocity_columns(self) -> tuple[str, ...]:
        """The names of the velocity's columns: those of vx, vy and vz that the state has."""
        return tuple(name for name in VELOCITIES if name in self._columns)


class SingleMotion(Motion):
    """A motion that does not switch, and so can be a mode."""

    @property
    def _motions(self) -> Mapping[str, "SingleMotion"]:
        return {"motion": self}

    @abstractmethod
    def _transition(self, interval: Interval) -> Transition: ...


class OwnState(SingleMotion):
    """A motion whose state the user names."""

    columns: Columns
    position: Columns | None = None
    velocity: Columns | None = None

    @model_validator(mode="after")
    def _names_own_columns(self) -> Self:
        require_names("position", self.position or (), self.columns)
        require_names("velocity", self.velocity or (), self.columns)
        return self

    @property
    def position_columns(self) -> tuple[str, ...]:
        """The names in `position`; by default those of x, y and z that the state has, or else all."""
        return self.position or super().position_columns

    @property
    def velocity_columns(self) -> tuple[str, ...]:
        """The names in `velocity`; by default those of vx, vy and vz that the state has."""
        return self.velocity or super().velocity_columns


class SteppedMotion(SingleMotion):
    """A motion that adds its noise at the end of an interval. Its `noise_std` may be a function."""

    # Whether `noise_std` is that of a move in one step. If not, it is that of an acceleration.
    _has_noise_per_step: ClassVar[bool] = False

    noise_std: Any

    @model_validator(mode="after")
    def _noise_is_not_given_time(self) -> Self:
        warn_if_time_is_second("motion.noise_std", self.noise_std, OF_INTERVAL)
        return self

    @abstractmethod
    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        """The transition, were `noise_std` these numbers."""

    def _transition(self, interval: Interval) -> Transition:
        if not callable(self.noise_std):
            return self._with_noise(self.noise_std, interval)
        count = len(self._columns if isinstance(self, OwnState) else self.position_columns)
        function = CheckedDeviations(full_key("noise_std"), self.noise_std, OF_INTERVAL, count, self._bounds)
        quiet = self._with_noise(0.0, interval)
        # A covariance is linear in the variances: Q = Q_0 + sum_k std_k^2 Q_k.
        each = [self._with_noise(tuple(unit), interval).covariance for unit in np.eye(count).tolist()]
        parts = np.array(each) - quiet.covariance
        if self._has_noise_per_step and function.takes("dt"):  # then it gives the whole interval's noise
            parts /= interval.steps
        return replace(
            quiet,
            varying_noise=_varying_noise(quiet, parts, function, interval),
            depends_on_time=quiet.depends_on_time or function.takes("time"),
        )


def _varying_noise(
    quiet: Transition, parts: Floats, noise_std: CheckedDeviations, interval: Interval
) -> VaryingNoise:
    """Adds the covariances `parts` (k, d, d) to a transition, each times the square of a `noise_std`."""

    def deviations(states: Floats) -> Floats:
        return noise_std(states, interval.duration, interval.start)

    def covariances(states: Gaussians) -> Floats:
        squares = averaged(lambda points: deviations(points) ** 2, states)  # (n, k)
        return quiet.covariance + np.einsum("nk,kab->nab", squares, parts)

    def sampler(states: Floats, rng: np.random.Generator) -> Floats:
        drawn = quiet.sample(states, rng)
        for part, scales in zip(parts, deviations(states).T, strict=True):
            factor = noise_factor(part)
            drawn += scales[:, None] * rng.standard_normal((len(states), factor.shape[1])) @ factor.T
        return drawn

    def variances(states: Floats) -> Floats:
        return quiet.covariance.diagonal() + deviations(states) ** 2 @ np.einsum("kaa->ka", parts)

    return VaryingNoise(covariances, sampler, variances)
