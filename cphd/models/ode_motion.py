"""Motion in continuous time: a differential equation with noise, and the choice of its substeps."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.errors import FunctionFailedError, NotFiniteError, TrackingWarning
from cphd.models.bounds import StateBounds
from cphd.models.checked_function import CheckedDeviations, CheckedFunction
from cphd.models.clock import Interval
from cphd.models.functions import Function
from cphd.models.motion import OwnState
from cphd.models.noise import VaryingDeviations, deviations
from cphd.models.part import full_key
from cphd.models.signatures import OF_STATES, require_states_then_time
from cphd.models.transition import Transition, VaryingNoise
from cphd.numerics.arrays import Floats
from cphd.numerics.diffusion import Diffusion, draw_paths, lyapunov_system, moments_in, with_no_noise
from cphd.numerics.gaussians import Gaussians, averaged
from cphd.numerics.runge_kutta import (
    SlopeNotFiniteError,
    Solution,
    System,
    Tolerance,
    TooStiffError,
    in_equal_steps,
    to_tolerance,
)

# One substep's estimated error may be a part of the way that the states have come, plus a part of the noise
# that the interval adds in any case. The true error is about ten times smaller than the estimate.
_OF_WAY = 1e-6
_OF_NOISE = 1e-4
_ROUGHLY_OF_NOISE = 2e-2  # for drawn paths, daughters, and measures of nonlinearity
_OF_VARIANCE = 1e-4  # of the way, in the Lyapunov equation
_ROUNDING = 1e-9  # of a state's largest variance
_HOPELESS_STEP = 1e-8  # of a step of the clock: nobody would wait for so many substeps
_MOST_SUBSTEPS = 2000  # in one step of the clock, beyond which a system counts as too stiff
# Drawn paths get a pair of substeps for each that a few trial states need at this looser tolerance.
_OF_VARIANCE_IN_TRIAL = 1e-2
_TRIAL_STATES = 8
_VARIANCE_ERROR = 0.005  # what drawn paths may lose by holding a state's diffusion for a substep
_MOST_PAIRS_FOR_DIFFUSION = 50  # of substeps, in one step of the clock
_FEWEST_PAIRS_IN_TIME = 3  # likewise, for a diffusion that depends on the time


class OdeMotion(OwnState):
    """Motion by your own differential equation, with noise along the way: dx = f(x, t) dt + g(x, t) dW.

    It is integrated for you, over any interval. Each column has a Wiener process W of its own, and the noise
    is Ito's. Each function may also be given as "file.py:name", or be compiled with numba.

    Parameters
    ----------
    derivative : callable or str
        ``f(states[, time])``, which gives dx/dt (n, d) for states (n, d).
    columns : sequence of str
        The names of the d state columns. None may be time, id, parent or weight.
    diffusion_std : float, sequence, dict or callable
        The standard deviation g of the noise, in the state's units per root of unit time: one for all
        columns, or one for each, in order or by name. A function ``g(states[, time])`` gives them for each
        state, as (n, d). With 0 there is no noise.
    substeps : int, optional
        The number of equal steps of the classical Runge-Kutta method in one step of the clock. By default
        they are chosen from an error estimate, by the method of Dormand and Prince [1]_. That can overlook an
        input that lasts less than half a step of the clock, so give `substeps` if there is one.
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
    kind : str, default "ode"
        Names this class in a model file.

    References
    ----------
    .. [1] J. R. Dormand and P. J. Prince, "A family of embedded Runge-Kutta formulae", Journal of
       Computational and Applied Mathematics 6, 19-26, 1980.

    Examples
    --------
    A pendulum that is driven by a known torque, and by a random one:

    >>> import numpy as np
    >>> from cphd import OdeMotion
    >>> def driven(states, time):
    ...     angle, rate = states.T
    ...     return np.column_stack([rate, 0.3 * np.cos(time) - np.sin(angle)])
    >>> motion = OdeMotion(
    ...     derivative=driven,
    ...     columns=["angle", "rate"],
    ...     diffusion_std={"angle": 0, "rate": 0.05},
    ...     survival_probability=0.999,
    ... )
    >>> motion.kind
    'ode'
    """

    kind: Literal["ode"] = "ode"
    derivative: Function
    diffusion_std: VaryingDeviations
    substeps: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _takes_states_and_time(self) -> Self:
        require_states_then_time("derivative", self.derivative)
        require_states_then_time("diffusion_std", self.diffusion_std)
        return self

    def _transition(self, interval: Interval) -> Transition:
        width = len(self.columns)
        bounds = self._bounds
        drift = CheckedFunction(full_key("derivative"), self.derivative, OF_STATES, width, bounds)
        depends_on_time = drift.takes("time")
        diffusion: Diffusion
        if callable(self.diffusion_std):
            diffusion = CheckedDeviations(
                full_key("diffusion_std"), self.diffusion_std, OF_STATES, width, bounds
            )
            depends_on_time |= diffusion.takes("time")
            rough_covariance = np.zeros((width, width))
        else:
            diffusion = deviations("diffusion_std", self.diffusion_std, self.columns)
            rough_covariance = np.diag(diffusion**2 * interval.duration)

        equation = _Equation(
            drift, diffusion, width, bounds, interval, self.substeps, full_key("substeps"), depends_on_time
        )
        noise = None
        if callable(diffusion) or diffusion.any():
            variances = equation.rough_variances if callable(diffusion) else None
            noise = VaryingNoise(equation.noise_covariances, equation.sample, variances)
        return Transition(
            equation.mean,
            rough_covariance,
            rough_mean=equation.rough_mean,
            varying_noise=noise,
            depends_on_time=depends_on_time,
        )


@dataclass(frozen=True, eq=False)
class _Equation:
    """The stochastic differential equation over one interval."""

    drift: CheckedFunction
    diffusion: Diffusion
    width: int
    bounds: StateBounds
    interval: Interval
    substeps: int | None  # in one step of the clock
    substeps_key: str
    depends_on_time: bool

    @property
    def _clock_step(self) -> float:
        return self.interval.duration / self.interval.steps

    def mean(self, states: Floats) -> Floats:
        """Where states (n, d) go with no noise."""
        return self._flow(_OF_NOISE, states, self.interval.start, self.interval.duration)

    def rough_mean(self, states: Floats) -> Floats:
        return self._flow(_ROUGHLY_OF_NOISE, states, self.interval.start, self.interval.duration)

    def noise_covariances(self, states: Gaussians) -> Floats:
        """(n, d, d), of the noise that has gathered by the interval's end."""

        def gathered(points: Floats) -> Floats:
            rows = self._lyapunov(points, _OF_VARIANCE).states
            if self.substeps is not None:
                self._require_variances(points, moments_in(rows, self.width).covariances)
            return rows[:, self.width :]

        # With a constant diffusion, the noise changes far less across a Gaussian than the path does.
        rows = averaged(gathered, states) if callable(self.diffusion) else gathered(states.means)
        return rows.reshape(-1, self.width, self.width)

    def rough_variances(self, states: Floats) -> Floats:
        """(n, d), were the states to stand still."""
        return self._diffusion_variances(states, self.interval.start) * self.interval.duration

    def sample(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Where states (n, d) go along drawn paths."""
        if not len(states):
            return states.copy()
        interval = self.interval
        if self.substeps is None:
            pairs = max(self._pairs_of_substeps(states), self._fewest_pairs)
        else:
            pairs = math.ceil(self._substeps_in(interval.duration) / 2)
        flow = partial(self._flow, _ROUGHLY_OF_NOISE)
        return draw_paths(flow, self.diffusion, states, interval.start, interval.duration, pairs, rng)

    @property
    def _fewest_pairs(self) -> int:
        """One pair would meet a diffusion that cycles with the clock only at its zeros."""
        if isinstance(self.diffusion, CheckedFunction) and self.diffusion.takes("time"):
            return math.ceil(_FEWEST_PAIRS_IN_TIME * self.interval.steps)
        return 1

    @cached_property
    def _system(self) -> System:
        return System(self.drift.unchecked, np.arange(self.width), self.bounds.clip)

    @cached_property
    def _lyapunov_system(self) -> System:
        return lyapunov_system(self.drift.unchecked, self.diffusion, self.width)

    def _diffusion_variances(self, states: Floats, time: float) -> Floats:
        assert callable(self.diffusion)
        return self.diffusion(states, time) ** 2

    def _flow(self, of_noise: float, states: Floats, start: float, duration: float) -> Floats:
        # Over a long interval, the system may forget the noise of all but its last part.
        span = min(self.interval.duration, self._clock_step)
        noise = np.zeros(self.width) if callable(self.diffusion) else self.diffusion * span**0.5
        tolerance = Tolerance(_OF_WAY, of_noise * noise)
        return self._solve(self._system, self.bounds.clip(states), start, duration, tolerance).states

    def _lyapunov(self, states: Floats, of_variance: float) -> Solution:
        tolerance = Tolerance(of_variance, np.zeros(2 * self.width))
        rows = with_no_noise(self.bounds.clip(states))
        return self._solve(
            self._lyapunov_system, rows, self.interval.start, self.interval.duration, tolerance
        )

    def _require_variances(self, states: Floats, covariances: Floats) -> None:
        """Equal steps overshoot where the derivative is steep."""
        variances = np.einsum("nii->ni", covariances)
        failed = np.flatnonzero(variances.min(axis=1) < -_ROUNDING * variances.max(axis=1)).tolist()
        if failed:
            raise NotFiniteError(
                f"{self.drift.key}: from {states[failed[0]].tolist()} the noise's variance comes out "
                f"negative; raise {self.substeps_key}",
                failed,
            )

    def _pairs_of_substeps(self, states: Floats) -> int:
        """For drawn paths. It is fixed before any noise is drawn, as a choice that saw it would bias it."""
        most_for_diffusion = math.ceil(_MOST_PAIRS_FOR_DIFFUSION * self.interval.steps)
        chosen = np.arange(0, len(states), math.ceil(len(states) / _TRIAL_STATES))
        try:
            trial = self._lyapunov(states[chosen], _OF_VARIANCE_IN_TRIAL)
            if not callable(self.diffusion):
                return trial.steps
            # Holding g for each of k substeps loses about var(g) / (2 k E g^2) of the noise's variance.
            end = self.interval.start + self.interval.duration
            noisy = moments_in(trial.states, self.width)
            squares = averaged(lambda points: self._diffusion_variances(points, end), noisy)
            means = averaged(lambda points: self._diffusion_variances(points, end) ** 0.5, noisy)
        except TooStiffError as error:
            error.rows = chosen[error.rows].tolist()
            raise
        except FunctionFailedError:  # at a point that no drawn path need reach
            return max(most_for_diffusion, _MOST_PAIRS_FOR_DIFFUSION)
        variation = ((squares - means**2) / np.maximum(squares, 1e-300)).mean(axis=0).max()
        return max(trial.steps, min(math.ceil(variation / (4 * _VARIANCE_ERROR)), most_for_diffusion))

    def _substeps_in(self, duration: float) -> int:
        """For a part of the interval, by the given number."""
        assert self.substeps is not None
        steps = self.interval.steps * duration / self.interval.duration
        return max(1, math.ceil(self.substeps * steps - 1e-6))

    def _solve(
        self, system: System, rows: Floats, start: float, duration: float, tolerance: Tolerance
    ) -> Solution:
        if not len(rows):
            return Solution(rows.copy(), 0)
        with np.errstate(all="ignore"):  # a trial step may overflow
            if self.substeps is None:
                return self._solve_to_tolerance(system, rows, start, duration, tolerance)
            return self._solve_in_equal_steps(system, rows, start, duration)

    def _solve_to_tolerance(
        self, system: System, rows: Floats, start: float, duration: float, tolerance: Tolerance
    ) -> Solution:
        steps = max(self.interval.steps, 1.0) * duration / self.interval.duration
        most = _MOST_SUBSTEPS * steps
        # No error estimate can see an input that comes and goes between two stages.
        longest = self._clock_step if self.depends_on_time else math.inf
        try:
            return to_tolerance(system, rows, start, duration, tolerance, most, longest)
        except SlopeNotFiniteError as error:
            cure = "If the solution blows up or leaves the function's domain, set motion.bounds"
            raise NotFiniteError(f"{self._not_finite(error)}. {cure}", error.rows) from None
        except TooStiffError as error:
            state = rows[error.rows[0], : self.width].tolist()
            if error.step < _HOPELESS_STEP * self._clock_step:
                raise NotFiniteError(
                    f"{self.drift.key}: from {state} at time {start:.15g} the solution blows up, reaches the "
                    "edge of the function's domain, or is far too stiff. If the function is right, set "
                    "motion.bounds to the range that targets can reach",
                    error.rows,
                ) from None
            # The classical method is stable over shorter steps, and the noise's variance moves twice as fast.
            enough = math.ceil(4 * self._clock_step / error.step)
            raise TooStiffError(
                f"{self.drift.key}: the system is too stiff to integrate from {state} at time {start:.15g}, "
                f"as it needs steps of {error.step:.2g}. Replace its fastest columns "
                f"by their equilibria; or set {self.substeps_key}, which for a stiff system must be about "
                f"{enough:,} or more. A derivative that jumps needs far fewer",
                error.rows,
                error.step,
            ) from None

    def _not_finite(self, error: SlopeNotFiniteError) -> str:
        state = error.states[error.rows[0], : self.width].tolist()
        return f"{self.drift.key}: the function is not finite at or next to {state}"

    def _solve_in_equal_steps(self, system: System, rows: Floats, start: float, duration: float) -> Solution:
        advice = f"raise {self.substeps_key}, or leave it out to have them chosen"
        try:
            solution = in_equal_steps(system, rows, start, duration, self._substeps_in(duration))
        except SlopeNotFiniteError as error:
            message = f"{self._not_finite(error)}. If the system is too stiff for its substeps, {advice}"
            raise NotFiniteError(message, error.rows) from None
        if solution.is_rough:
            warnings.warn(
                f"{self.substeps_key}: for some states a substep's error is larger than their whole move, so "
                f"the system may be too stiff for so few; {advice}",
                TrackingWarning,
                stacklevel=1,
            )
        return solution
