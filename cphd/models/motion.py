"""How a target moves and whether it survives."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.errors import InputError
from cphd.models.clock import Interval
from cphd.models.functions import CheckedFunction, FilterpyFunction, Function
from cphd.models.noise import Covariance, Deviations, covariance_of, deviations
from cphd.models.part import (
    Columns,
    MatrixRows,
    NonNegative,
    Number,
    Part,
    Positive,
    one_of,
    require_names,
    require_size,
)
from cphd.models.profiles import VaryingProbability
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats
from cphd.numerics.orbit import propagate

AXES = ("x", "y", "z")
VELOCITIES = ("vx", "vy", "vz")
Dimensions = Annotated[int, Field(ge=1, le=3)]


class Motion(Part):
    """What all motion models share. Each also has `columns`, the names of its state."""

    survival_probability: VaryingProbability

    @abstractmethod
    def _transition(self, interval: Interval) -> Transition: ...

    @property
    def _columns(self) -> tuple[str, ...]:
        return tuple(self.columns)  # type: ignore[attr-defined]  # a field in some kinds, else a property

    @property
    def position_columns(self) -> tuple[str, ...]:
        """Those of x, y and z that the state has; else the whole state."""
        return tuple(name for name in AXES if name in self._columns) or self._columns

    @property
    def velocity_columns(self) -> tuple[str, ...]:
        """Those of vx, vy and vz that the state has."""
        return tuple(name for name in VELOCITIES if name in self._columns)


def _acceleration_noise(noise_std: Deviations, dimensions: int, interval: Interval) -> Floats:
    """An acceleration held over the interval: Q = g g' (x) diag(std^2) with g = (dt^2/2, dt): half rank.

    Where intervals are cut by other targets' reports, it is white instead, and as strong over one step.
    """
    dt, variances = interval.duration, deviations("noise_std", noise_std, AXES[:dimensions]) ** 2
    shape = np.outer([dt**2 / 2, dt], [dt**2 / 2, dt])
    if interval.held:
        shape = interval.held * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return (shape[:, None, :, None] * np.diag(variances)[None, :, None]).reshape(2 * dimensions, -1)


class ConstantVelocity(Motion):
    """Straight lines, disturbed by a piecewise-constant acceleration."""

    kind: Literal["constant_velocity"] = "constant_velocity"
    noise_std: Deviations
    dimensions: Dimensions = 2

    @property
    def columns(self) -> tuple[str, ...]:
        return AXES[: self.dimensions] + VELOCITIES[: self.dimensions]

    def _transition(self, interval: Interval) -> Transition:
        dt = interval.duration
        matrix = np.eye(2 * self.dimensions) + dt * np.eye(2 * self.dimensions, k=self.dimensions)
        return Transition.linear(matrix, _acceleration_noise(self.noise_std, self.dimensions, interval))


class RandomWalk(Motion):
    """Brownian motion, with `noise_std` the displacement per step and axis."""

    kind: Literal["random_walk"] = "random_walk"
    noise_std: Deviations
    dimensions: Dimensions = 2

    @property
    def columns(self) -> tuple[str, ...]:
        return AXES[: self.dimensions]

    def _transition(self, interval: Interval) -> Transition:
        covariance = covariance_of("noise_", self.noise_std, None, self.columns)
        return Transition.linear(np.eye(self.dimensions), covariance * interval.steps)


class CoordinatedTurn(Motion):
    """Circular arcs in the plane. The turn rate is in radians per unit of time, anticlockwise."""

    kind: Literal["coordinated_turn"] = "coordinated_turn"
    noise_std: Deviations
    turn_rate_std: NonNegative

    @property
    def columns(self) -> tuple[str, ...]:
        return ("x", "y", "vx", "vy", "turn_rate")

    def _transition(self, interval: Interval) -> Transition:
        dt = interval.duration

        def turn(states: Floats) -> Floats:
            x, y, vx, vy, rate = states.T
            # The chord of the arc is dt sinc(half) long and points half-way round; exact at rate 0.
            half = rate * dt / 2
            cos, sin = np.cos(half), np.sin(half)
            chord = dt * np.divide(sin, half, out=np.ones_like(half), where=half != 0)
            ux, uy = cos * vx - sin * vy, sin * vx + cos * vy
            return np.array(
                [x + chord * ux, y + chord * uy, cos * ux - sin * uy, sin * ux + cos * uy, rate]
            ).T

        covariance = np.zeros((5, 5))
        covariance[:4, :4] = _acceleration_noise(self.noise_std, 2, interval)
        covariance[4, 4] = (self.turn_rate_std * dt) ** 2 * ((interval.held or dt) / dt)
        return Transition(turn, covariance)


class Orbit(Motion):
    """Two-body motion with J2 in an inertial frame. The defaults are the Earth's, in metres and seconds."""

    kind: Literal["orbit"] = "orbit"
    noise_std: Deviations
    mu: Positive = 3.986004418e14
    j2: Number = 1.08262668e-3
    radius: Positive = 6378137.0

    @property
    def columns(self) -> tuple[str, ...]:
        return AXES + VELOCITIES

    def _transition(self, interval: Interval) -> Transition:
        dt = float(interval.duration)

        def orbit(states: Floats) -> Floats:
            moved = propagate(
                np.ascontiguousarray(states.T, dtype=float), dt, self.mu, self.j2, self.radius
            ).T
            if not np.isfinite(moved).all():
                raise InputError("motion: an orbit passes through the centre of the body; check the units")
            return moved

        return Transition(orbit, _acceleration_noise(self.noise_std, 3, interval))


class _OwnState(Motion):
    """A motion model whose state the user names, with noise given per step."""

    columns: Columns
    noise_std: Deviations | None = None
    noise_covariance: Covariance | None = None
    position: Columns | None = None
    velocity: Columns | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        one_of(self, "noise_std", "noise_covariance")
        require_names("position", self.position or (), self.columns)
        require_names("velocity", self.velocity or (), self.columns)
        return self

    @property
    def position_columns(self) -> tuple[str, ...]:
        return self.position or super().position_columns

    @property
    def velocity_columns(self) -> tuple[str, ...]:
        return self.velocity or super().velocity_columns

    def _noise_per_step(self) -> Floats:
        return covariance_of("noise_", self.noise_std, self.noise_covariance, self.columns)


class LinearMotion(_OwnState):
    """x' = transition x + noise, for one step."""

    kind: Literal["linear"] = "linear"
    transition: MatrixRows

    def _transition(self, interval: Interval) -> Transition:
        require_size("transition", self.transition, self.columns)
        require_size("transition", self.transition[0], self.columns)
        steps = round(interval.steps)
        if steps < 1 or abs(interval.steps - steps) > 1e-6:
            raise InputError(
                f"motion: linear matrices hold for whole steps, but two scans are {interval.steps:g} steps "
                'apart; use a built-in kind, or kind = "function", which is given the interval'
            )
        step, noise = np.array(self.transition), self._noise_per_step()
        matrix, covariance = step, noise
        for _ in range(steps - 1):
            matrix, covariance = step @ matrix, step @ covariance @ step.T + noise
        return Transition.linear(matrix, covariance)


class FunctionMotion(_OwnState):
    """x' = function(states, dt) + noise. On particles, sampler(states, dt, rng) may draw x' instead."""

    kind: Literal["function"] = "function"
    function: Function
    sampler: Function | None = None

    def _transition(self, interval: Interval) -> Transition:
        dt, width, rule = interval.duration, len(self.columns), None
        if isinstance(self.function, FilterpyFunction) and self.function.step is not None:
            dt, rule = self.function.step * interval.steps, self.function.sigma_points
        mean = CheckedFunction("motion.function", self.function, width)
        move = Transition(
            lambda states: mean(states, dt), self._noise_per_step() * interval.steps, sigma_points=rule
        )
        if self.sampler is None:
            return move
        draw = CheckedFunction("motion.sampler", self.sampler, width, required=3)
        return replace(move, sampler=lambda states, rng: draw(states, interval.duration, rng))


MOTIONS = (ConstantVelocity, RandomWalk, CoordinatedTurn, Orbit, LinearMotion, FunctionMotion)
