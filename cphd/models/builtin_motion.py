"""The built-in kinds of motion."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from cphd.errors import InputError
from cphd.models.axes import AXES, VELOCITIES
from cphd.models.clock import Interval
from cphd.models.motion import SteppedMotion
from cphd.models.noise import Deviations, VaryingDeviations, covariance_of, deviations
from cphd.models.part import NonNegative, Number, Positive
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats
from cphd.numerics.orbit import propagate

Dimensions = Annotated[int, Field(ge=1, le=3)]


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


def _straight_line(dimensions: int, dt: float) -> Floats:
    """The matrix of x' = x + dt v."""
    return np.eye(2 * dimensions) + dt * np.eye(2 * dimensions, k=dimensions)


def _turned(states: Floats, dt: float) -> Floats:
    """States (n, 5) of x, y, vx, vy and a turn rate, after an interval."""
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


class ConstantVelocity(SteppedMotion):
    """Straight lines, disturbed by a random acceleration that is constant between two scans.

    Along each axis, x' = x + dt v + dt^2 a / 2 and v' = v + dt a, where a is Gaussian.

    Parameters
    ----------
    noise_std : float, sequence, dict or callable
        The standard deviation of the acceleration, in length / time^2: one for all axes, or one for each, in
        order or by the name of its position column. A function ``f(states[, dt[, time]])`` gives them for
        each state, as (n, axes).
    dimensions : int, default 2
        The number of axes, from 1 to 3.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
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
    noise_std: VaryingDeviations
    dimensions: Dimensions = 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: the positions and then the velocities, as in x, y, vx, vy."""
        return AXES[: self.dimensions] + VELOCITIES[: self.dimensions]

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        matrix = _straight_line(self.dimensions, interval.duration)
        return Transition.linear(matrix, _acceleration_noise(noise_std, self.dimensions, interval))


class RandomWalk(SteppedMotion):
    """Brownian motion: x' = x + noise, whose variance grows in proportion to the interval.

    Parameters
    ----------
    noise_std : float, sequence, dict or callable
        The standard deviation of the displacement in one step, in units of length: one for all axes, or one
        for each, in order or by name. A function ``f(states[, dt[, time]])`` gives them for each state, as
        (n, axes); if it takes dt, they are those of that whole interval.
    dimensions : int, default 2
        The number of axes, from 1 to 3.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
    kind : str, default "random_walk"
        Names this class in a model file.
    """

    _has_noise_per_step: ClassVar[bool] = True

    kind: Literal["random_walk"] = "random_walk"
    noise_std: VaryingDeviations
    dimensions: Dimensions = 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: as many of x, y and z as there are dimensions."""
        return AXES[: self.dimensions]

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        covariance = covariance_of("noise_", noise_std, None, self.columns)
        return Transition.linear(np.eye(self.dimensions), covariance * interval.steps)


class CoordinatedTurn(SteppedMotion):
    """Circular arcs in the plane, at a turn rate that is part of the state.

    The turn rate is in radians per unit of time, and anticlockwise.

    Parameters
    ----------
    noise_std : float, sequence, dict or callable
        The standard deviation of the acceleration, in length / time^2: one for all axes, or one for each, in
        order or by the name of its position column. A function ``f(states[, dt[, time]])`` gives them for
        each state, as (n, axes).
    turn_rate_std : float
        The standard deviation of the turn rate's change per unit of time, in radians / time^2.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
    kind : str, default "coordinated_turn"
        Names this class in a model file.
    """

    kind: Literal["coordinated_turn"] = "coordinated_turn"
    noise_std: VaryingDeviations
    turn_rate_std: NonNegative

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: x, y, vx, vy and turn_rate."""
        return ("x", "y", "vx", "vy", "turn_rate")

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        dt = interval.duration
        covariance = np.zeros((5, 5))
        covariance[:4, :4] = _acceleration_noise(noise_std, 2, interval)
        covariance[4, 4] = (self.turn_rate_std * dt) ** 2 * ((interval.held or dt) / dt)
        return Transition(lambda states: _turned(states, dt), covariance)


class ConstantTurn(SteppedMotion):
    """Circular arcs in the plane at a known rate, with the columns of `ConstantVelocity`.

    It is linear, and serves as a mode of a `SwitchingMotion`.

    Parameters
    ----------
    turn_rate : float
        In radians per unit of time, anticlockwise.
    noise_std : float, sequence, dict or callable
        The standard deviation of the acceleration, in length / time^2: one for all axes, or one for each, in
        order or by the name of its position column. A function ``f(states[, dt[, time]])`` gives them for
        each state, as (n, axes).
    dimensions : int, default 2
        The number of axes: 2, or 3 for a constant velocity along z.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
    kind : str, default "constant_turn"
        Names this class in a model file.
    """

    kind: Literal["constant_turn"] = "constant_turn"
    turn_rate: Number
    noise_std: VaryingDeviations
    dimensions: Annotated[int, Field(ge=2, le=3)] = 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: the positions and then the velocities, as in x, y, vx, vy."""
        return AXES[: self.dimensions] + VELOCITIES[: self.dimensions]

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        dt = interval.duration
        matrix = _straight_line(self.dimensions, dt)
        plane = np.array([0, 1, self.dimensions, self.dimensions + 1])
        unit_states = np.column_stack([np.eye(4), np.full(4, self.turn_rate)])
        matrix[plane[:, None], plane] = _turned(unit_states, dt)[:, :4].T
        return Transition.linear(matrix, _acceleration_noise(noise_std, self.dimensions, interval))


class Stationary(SteppedMotion):
    """Standing still, with the columns of `ConstantVelocity`: the velocity is 0, and the position may wander.

    It serves as a mode of a `SwitchingMotion`. A target that leaves it sets out from rest.

    Parameters
    ----------
    noise_std : float, sequence, dict or callable, default 0.0
        The standard deviation of the displacement in one step, in units of length: one for all axes, or one
        for each, in order or by name. A function ``f(states[, dt[, time]])`` gives them for each state, as
        (n, axes); if it takes dt, they are those of that whole interval.
    dimensions : int, default 2
        The number of axes, from 1 to 3.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
    kind : str, default "stationary"
        Names this class in a model file.
    """

    _has_noise_per_step: ClassVar[bool] = True

    kind: Literal["stationary"] = "stationary"
    noise_std: VaryingDeviations = 0.0
    dimensions: Dimensions = 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: the positions and then the velocities, as in x, y, vx, vy."""
        return AXES[: self.dimensions] + VELOCITIES[: self.dimensions]

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        no_velocity = (0, self.dimensions)
        covariance = covariance_of("noise_", noise_std, None, self.position_columns) * interval.steps
        return Transition.linear(
            np.pad(np.eye(self.dimensions), no_velocity), np.pad(covariance, no_velocity)
        )


class Orbit(SteppedMotion):
    """Two-body motion with the J2 perturbation, in an inertial frame whose z axis is polar.

    The defaults are the Earth's, in metres and seconds.

    Parameters
    ----------
    noise_std : float, sequence, dict or callable
        The standard deviation of the acceleration, in length / time^2: one for all axes, or one for each, in
        order or by the name of its position column. A function ``f(states[, dt[, time]])`` gives them for
        each state, as (n, axes).
    mu : float, default 3.986004418e14
        The body's gravitational parameter, in length^3 / time^2.
    j2 : float, default 1.08262668e-3
        Its second zonal harmonic, which has no unit. With 0 the orbits are Kepler's.
    radius : float, default 6378137.0
        Its equatorial radius, to which `j2` refers, in units of length.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
    kind : str, default "orbit"
        Names this class in a model file.
    """

    kind: Literal["orbit"] = "orbit"
    noise_std: VaryingDeviations
    mu: Positive = 3.986004418e14
    j2: Number = 1.08262668e-3
    radius: Positive = 6378137.0

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns: x, y, z, vx, vy and vz."""
        return AXES + VELOCITIES

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        dt = float(interval.duration)

        def orbit(states: Floats) -> Floats:
            by_column = np.ascontiguousarray(states.T, dtype=float)  # (6, n)
            moved = propagate(by_column, dt, self.mu, self.j2, self.radius).T
            if not np.isfinite(moved).all():
                raise InputError("motion: an orbit passes through the centre of the body; check the units")
            return moved

        return Transition(orbit, _acceleration_noise(noise_std, 3, interval))
