"""Motion in discrete time, of a state that the user names: by a matrix, or by a function."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from cphd.errors import InputError
from cphd.models.bounds import StateBounds
from cphd.models.checked_function import CheckedFunction
from cphd.models.clock import Interval
from cphd.models.functions import FilterpyFunction, Function
from cphd.models.motion import OwnState, SteppedMotion
from cphd.models.noise import Covariance, VaryingDeviations, covariance_of
from cphd.models.part import MatrixRows, full_key, one_of, require_size
from cphd.models.signatures import MOTION_SAMPLER, OF_INTERVAL, warn_if_time_is_second
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats


class _OwnStep(OwnState, SteppedMotion):
    """With noise that is given per step."""

    _has_noise_per_step: ClassVar[bool] = True

    noise_std: VaryingDeviations | None = None
    noise_covariance: Covariance | None = None

    @model_validator(mode="after")
    def _has_noise(self) -> Self:
        one_of(self, "noise_std", "noise_covariance")
        return self

    def _noise_per_step(self, noise_std: Any) -> Floats:
        return covariance_of("noise_", noise_std, self.noise_covariance, self.columns)


class LinearMotion(_OwnStep):
    """Linear motion of a state that you name: x' = F x + noise, for one step.

    The matrices hold for one step, so scans must be a whole number of steps apart.

    Parameters
    ----------
    transition : array_like, shape (d, d)
        The matrix F.
    columns : sequence of str
        The names of the d state columns. None may be time, id, parent or weight.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise of one step, in the state's units: one for all columns, or one for
        each, in order or by name. A function ``f(states[, dt[, time]])`` gives them for each state, as
        (n, d); if it takes dt, they are those of that whole interval. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (d, d), optional
        The covariance Q of the noise of one step. It may be singular.
    position : sequence of str, optional
        The columns that make the position: by default those of x, y and z that the state has, or else all.
    velocity : sequence of str, optional
        The columns that make the velocity: by default those of vx, vy and vz that the state has.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
    kind : str, default "linear"
        Names this class in a model file.
    """

    kind: Literal["linear"] = "linear"
    transition: MatrixRows

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        require_size("transition", self.transition, self.columns)
        require_size("transition", self.transition[0], self.columns)
        steps = round(interval.steps)
        if steps < 1 or abs(interval.steps - steps) > 1e-6:
            raise InputError(
                f"motion: linear matrices hold for whole steps, but two scans are {interval.steps:g} steps "
                'apart; use a built-in kind, or kind = "function", which is given the interval'
            )
        step = np.array(self.transition)
        noise = self._noise_per_step(noise_std)
        matrix = step
        covariance = noise
        for _ in range(steps - 1):  # F_k = F F_(k-1), and Q_k = F Q_(k-1) F' + Q
            matrix = step @ matrix
            covariance = step @ covariance @ step.T + noise
        return Transition.linear(matrix, covariance)


class FunctionMotion(_OwnStep):
    """Motion by your own function, of a state that you name: x' = f(x, dt, time) + noise.

    Over k steps, the noise's covariance is k times that of one.

    Parameters
    ----------
    function : callable or str
        ``f(states[, dt[, time]])``, which gives the states (n, d) after an interval dt, without noise; or
        "file.py:name" of such a function. The time is that of the states that it is given.
    sampler : callable or str, optional
        ``f(states, dt, rng[, time])``, which draws the next states (n, d) with noise that need not be
        Gaussian. Only particles can run it, and `function` and the Gaussian noise are then a rough guide.
    columns : sequence of str
        The names of the d state columns. None may be time, id, parent or weight.
    noise_std : float, sequence, dict or callable, optional
        The standard deviation of the noise of one step, in the state's units: one for all columns, or one for
        each, in order or by name. A function ``f(states[, dt[, time]])`` gives them for each state, as
        (n, d); if it takes dt, they are those of that whole interval. Give either this or `noise_covariance`.
    noise_covariance : array_like, shape (d, d), optional
        The covariance Q of the noise of one step. It may be singular.
    position : sequence of str, optional
        The columns that make the position: by default those of x, y and z that the state has, or else all.
    velocity : sequence of str, optional
        The columns that make the velocity: by default those of vx, vy and vz that the state has.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the state. A model requires it, but a
        mode of a `SwitchingMotion` has none.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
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

    @model_validator(mode="after")
    def _is_not_given_time(self) -> Self:
        warn_if_time_is_second("motion.function", self.function, OF_INTERVAL)
        warn_if_time_is_second("motion.sampler", self.sampler, MOTION_SAMPLER)
        return self

    def _with_noise(self, noise_std: Any, interval: Interval) -> Transition:
        width = len(self.columns)
        dt = interval.duration
        sigma_points = None
        if isinstance(self.function, FilterpyFunction) and self.function.step is not None:
            dt = self.function.step * interval.steps
            sigma_points = self.function.sigma_points
        mean = CheckedFunction(full_key("function"), self.function, OF_INTERVAL, width, self._bounds)
        transition = Transition(
            mean=lambda states: mean(states, dt, interval.start),
            covariance=self._noise_per_step(noise_std) * interval.steps,
            sigma_points=sigma_points,
            depends_on_time=mean.takes("time"),
        )
        return with_sampler(transition, self.sampler, interval, self._bounds)


def with_sampler(
    transition: Transition, sampler: Function | None, interval: Interval, bounds: StateBounds
) -> Transition:
    """The transition, drawn by the key `sampler` of a motion or of a spawn component if that is given."""
    if sampler is None:
        return transition
    draw = CheckedFunction(full_key("sampler"), sampler, MOTION_SAMPLER, len(transition.covariance), bounds)
    return replace(
        transition,
        sampler=lambda states, rng: draw(states, interval.duration, rng, interval.start),
        depends_on_time=transition.depends_on_time or draw.takes("time"),
    )
