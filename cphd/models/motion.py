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
        """The names of the position's columns: those of x, y and z that the state has, or else all."""
        return tuple(name for name in AXES if name in self._columns) or self._columns

    @property
    def velocity_columns(self) -> tuple[str, ...]:
        """The names of the velocity's columns: those of vx, vy and vz that the state has."""
        return tuple(name for name in VELOCITIES if name in self._columns)


def _acceleration_noise(noise_std: Deviations, dimensions: int, interval: Interval) -> Floats:
    """An acceleration held over the interval: Q = g g' (x) diag(std^2) with g = (dt^2/2, dt): half rank.

    Where intervals are cut by other targets' reports, it is white instead, and as strong over one step.
    """
    dt = interval.duration
    variances = deviations("noise_std", noise_std, AXES[:dimensions]) ** 2
    if interval.held:
        one_axis = interval.held * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    else:
        one_axis = np.outer([dt**2 / 2, dt], [dt**2 / 2, dt])
    # The Kronecker product. np.kron is several times slower, and an irregular clock needs one for each scan.
    blocks = one_axis[:, None, :, None] * np.diag(variances)[None, :, None]  # (2, axes, 2, axes)
    return blocks.reshape(2 * dimensions, 2 * dimensions)


class ConstantVelocity(Motion):
    """Straight lines, disturbed by a random acceleration that is constant between two scans.

    Along each axis, x' = x + dt v + dt^2 a / 2 and v' = v + dt a, where a is Gaussian.

    Parameters
    ----------
    noise_std : float, sequence or dict
        The standard deviation of the acceleration, in length / time^2: one for all axes, or one for each, in
        order or by the name of its position column.
    dimensions : int, default 2
        The number of axes, from 1 to 3.
    survival_probability : float, profile or callable
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state.
    kind : str, default "constant_velocity"
        Names this class in a model file.

    Examples
    --------
    >>> from cphd import ConstantVelocity
    >>> motion = ConstantVelocity(noise_std=[0.5, 0.5, 0.1], dimensions=3, survival_probability=0.99)
    >>> motion.columns
    ('x', 'y', 'z', 'vx', 'vy', 'vz')
    """

    kind: Literal["constant_velocity"] = "constant_velocity"
    noise_std: Deviations
    dimensions: Dimensions = 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: the positions and then the velocities, as in x, y, vx, vy."""
        return AXES[: self.dimensions] + VELOCITIES[: self.dimensions]

    def _transition(self, interval: Interval) -> Transition:
        dt = interval.duration
        matrix = np.eye(2 * self.dimensions) + dt * np.eye(2 * self.dimensions, k=self.dimensions)
        return Transition.linear(matrix, _acceleration_noise(self.noise_std, self.dimensions, interval))


class RandomWalk(Motion):
    """Brownian motion: x' = x + noise, whose variance grows in proportion to the interval.

    Parameters
    ----------
    noise_std : float, sequence or dict
        The standard deviation of the displacement in one step, in units of length: one for all axes, or one
        for each, in order or by name.
    dimensions : int, default 2
        The number of axes, from 1 to 3.
    survival_probability : float, profile or callable
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state.
    kind : str, default "random_walk"
        Names this class in a model file.
    """

    kind: Literal["random_walk"] = "random_walk"
    noise_std: Deviations
    dimensions: Dimensions = 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: as many of x, y and z as there are dimensions."""
        return AXES[: self.dimensions]

    def _transition(self, interval: Interval) -> Transition:
        covariance = covariance_of("noise_", self.noise_std, None, self.columns)
        return Transition.linear(np.eye(self.dimensions), covariance * interval.steps)


class CoordinatedTurn(Motion):
    """Circular arcs in the plane, at a turn rate that is part of the state.

    The turn rate is in radians per unit of time, and anticlockwise.

    Parameters
    ----------
    noise_std : float, sequence or dict
        The standard deviation of the acceleration, in length / time^2: one for all axes, or one for each, in
        order or by the name of its position column.
    turn_rate_std : float
        The standard deviation of the turn rate's change per unit of time, in radians / time^2.
    survival_probability : float, profile or callable
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state.
    kind : str, default "coordinated_turn"
        Names this class in a model file.
    """

    kind: Literal["coordinated_turn"] = "coordinated_turn"
    noise_std: Deviations
    turn_rate_std: NonNegative

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: x, y, vx, vy and turn_rate."""
        return ("x", "y", "vx", "vy", "turn_rate")

    def _transition(self, interval: Interval) -> Transition:
        dt = interval.duration

        def turn(states: Floats) -> Floats:
            x, y, vx, vy, rate = states.T
            # The chord of the arc is dt sinc(half) long and points half-way round; exact at rate 0.
            half = rate * dt / 2
            cos = np.cos(half)
            sin = np.sin(half)
            chord = dt * np.divide(sin, half, out=np.ones_like(half), where=half != 0)
            midway_vx = cos * vx - sin * vy
            midway_vy = sin * vx + cos * vy
            final_vx = cos * midway_vx - sin * midway_vy
            final_vy = sin * midway_vx + cos * midway_vy
            return np.array([x + chord * midway_vx, y + chord * midway_vy, final_vx, final_vy, rate]).T

        covariance = np.zeros((5, 5))
        covariance[:4, :4] = _acceleration_noise(self.noise_std, 2, interval)
        covariance[4, 4] = (self.turn_rate_std * dt) ** 2 * ((interval.held or dt) / dt)
        return Transition(turn, covariance)


class Orbit(Motion):
    """Two-body motion with the J2 perturbation, in an inertial frame whose z axis is polar.

    The defaults are the Earth's, in metres and seconds.

    Parameters
    ----------
    noise_std : float, sequence or dict
        The standard deviation of the acceleration, in length / time^2: one for all axes, or one for each, in
        order or by the name of its position column.
    mu : float, default 3.986004418e14
        The body's gravitational parameter, in length^3 / time^2.
    j2 : float, default 1.08262668e-3
        Its second zonal harmonic, which has no unit. With 0 the orbits are Kepler's.
    radius : float, default 6378137.0
        Its equatorial radius, to which `j2` refers, in units of length.
    survival_probability : float, profile or callable
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state.
    kind : str, default "orbit"
        Names this class in a model file.
    """

    kind: Literal["orbit"] = "orbit"
    noise_std: Deviations
    mu: Positive = 3.986004418e14
    j2: Number = 1.08262668e-3
    radius: Positive = 6378137.0

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: x, y, z, vx, vy and vz."""
        return AXES + VELOCITIES

    def _transition(self, interval: Interval) -> Transition:
        dt = float(interval.duration)

        def orbit(states: Floats) -> Floats:
            by_column = np.ascontiguousarray(states.T, dtype=float)  # (6, n)
            moved = propagate(by_column, dt, self.mu, self.j2, self.radius).T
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
        """The names in `position`; by default those of x, y and z that the state has, or else all."""
        return self.position or super().position_columns

    @property
    def velocity_columns(self) -> tuple[str, ...]:
        """The names in `velocity`; by default those of vx, vy and vz that the state has."""
        return self.velocity or super().velocity_columns

    def _noise_per_step(self) -> Floats:
        return covariance_of("noise_", self.noise_std, self.noise_covariance, self.columns)


class LinearMotion(_OwnState):
    """Linear motion of a state that you name: x' = F x + noise, for one step.

    The matrices hold for one step, so scans must be a whole number of steps apart.

    Parameters
    ----------
    transition : array_like, shape (d, d)
        The matrix F.
    columns : sequence of str
        The names of the d state columns. None may be time, id, parent or weight.
    noise_std : float, sequence or dict, optional
        The standard deviation of the noise of one step, in the state's units: one for all columns, or one for
        each, in order or by name. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (d, d), optional
        The covariance Q of the noise of one step. It may be singular.
    position : sequence of str, optional
        The columns that make the position: by default those of x, y and z that the state has, or else all.
    velocity : sequence of str, optional
        The columns that make the velocity: by default those of vx, vy and vz that the state has.
    survival_probability : float, profile or callable
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state.
    kind : str, default "linear"
        Names this class in a model file.
    """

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
        step = np.array(self.transition)
        noise = self._noise_per_step()
        matrix = step
        covariance = noise
        for _ in range(steps - 1):  # F_k = F F_(k-1), and Q_k = F Q_(k-1) F' + Q
            matrix = step @ matrix
            covariance = step @ covariance @ step.T + noise
        return Transition.linear(matrix, covariance)


class FunctionMotion(_OwnState):
    """Motion by your own function, of a state that you name: x' = f(x, dt) + noise.

    Over k steps, the noise's covariance is k times that of one.

    Parameters
    ----------
    function : callable or str
        ``f(states[, dt])``, which gives the states (n, d) after a time dt, without noise; or "file.py:name"
        of such a function.
    sampler : callable or str, optional
        ``f(states, dt, rng)``, which draws the next states (n, d) with noise that need not be Gaussian. Only
        particles can run it, and `function` and the Gaussian noise are then a rough guide for them.
    columns : sequence of str
        The names of the d state columns. None may be time, id, parent or weight.
    noise_std : float, sequence or dict, optional
        The standard deviation of the noise of one step, in the state's units: one for all columns, or one for
        each, in order or by name. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (d, d), optional
        The covariance Q of the noise of one step. It may be singular.
    position : sequence of str, optional
        The columns that make the position: by default those of x, y and z that the state has, or else all.
    velocity : sequence of str, optional
        The columns that make the velocity: by default those of vx, vy and vz that the state has.
    survival_probability : float, profile or callable
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state.
    kind : str, default "function"
        Names this class in a model file.

    Examples
    --------
    >>> import numpy as np
    >>> from cphd import FunctionMotion
    >>> def swing(states, dt):
    ...     angle, rate = states.T
    ...     return np.column_stack([angle + rate * dt, rate - np.sin(angle) * dt])
    >>> motion = FunctionMotion(
    ...     function=swing,
    ...     columns=["angle", "rate"],
    ...     position=["angle"],
    ...     noise_std=0.01,
    ...     survival_probability=0.999,
    ... )
    >>> motion.position_columns
    ('angle',)
    """

    kind: Literal["function"] = "function"
    function: Function
    sampler: Function | None = None

    def _transition(self, interval: Interval) -> Transition:
        width = len(self.columns)
        dt = interval.duration
        sigma_points = None
        if isinstance(self.function, FilterpyFunction) and self.function.step is not None:
            dt = self.function.step * interval.steps
            sigma_points = self.function.sigma_points
        mean = CheckedFunction("motion.function", self.function, width)
        covariance = self._noise_per_step() * interval.steps
        transition = Transition(lambda states: mean(states, dt), covariance, sigma_points=sigma_points)
        if self.sampler is None:
            return transition
        draw = CheckedFunction("motion.sampler", self.sampler, width, required=3)
        return replace(transition, sampler=lambda states, rng: draw(states, interval.duration, rng))


MOTIONS = (ConstantVelocity, RandomWalk, CoordinatedTurn, Orbit, LinearMotion, FunctionMotion)
