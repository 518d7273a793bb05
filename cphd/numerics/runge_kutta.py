"""Explicit Runge-Kutta integration of one differential equation from many states at once.

Steps are either equal, by the classical fourth-order method, or chosen from the error estimate of Dormand and
Prince's pair of orders 5 and 4 (1980). All rows take the same steps, so that the result is a smooth function
of the state within one call, as sigma points and finite differences need.

scipy's solvers would judge all rows by one mean error, and could not say which rows diverge.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cphd.errors import FunctionFailedError, NotFiniteError
from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.kernel import kernel, upto

Derivative = Callable[[Floats, float], Floats]  # states (n, d) and a time -> (n, d)

_SAFETY = 0.9  # of the step at which the error would just be tolerated
_MOST_GROWTH = 5.0
_MOST_SHRINKAGE = 0.05
_FREE_TRIALS = 200  # beyond `most_steps`, for the short steps about a jump of the derivative
_SHORTEST_STEP = 1e-13  # of the duration
_LEAST_TRAVEL = 1e-3  # of the way that the present speed would cover in the whole duration
_ROUNDING = 1e-14  # of a row's largest value


class _Tableau(NamedTuple):
    """A Butcher tableau whose last stage is the step's result, and so gives the next step's first slope."""

    times: tuple[float, ...]  # of each stage after the first, as parts of the step
    weights: tuple[Floats, ...]  # for each of those stages, of the slopes before it
    error: Floats  # the weights of all slopes in the error estimate


_CLASSICAL = _Tableau(
    times=(1 / 2, 1 / 2, 1, 1),
    weights=(
        np.array([1 / 2]),
        np.array([0, 1 / 2]),
        np.array([0, 0, 1.0]),
        np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    ),
    error=np.array([0, 0, 0, 1 / 6, -1 / 6]),
)
_DORMAND_PRINCE = _Tableau(
    times=(1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1),
    weights=(
        np.array([1 / 5]),
        np.array([3 / 40, 9 / 40]),
        np.array([44 / 45, -56 / 15, 32 / 9]),
        np.array([19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]),
        np.array([9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]),
        np.array([35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]),
    ),
    error=np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]),
)


class TooStiffError(NotFiniteError):
    """Some rows need more steps than are allowed."""

    def __init__(self, message: str, rows: Sequence[int], step: float) -> None:
        super().__init__(message, rows)
        self.step = step  # the length that the error estimate allowed


class System(NamedTuple):
    """dx/dt = derivative(x, t)"""

    derivative: Derivative
    judged: Ints  # the columns whose errors count
    constrain: Callable[[Floats], Floats] = np.asarray  # applied after each step; it must change no slope


class Solution(NamedTuple):
    """Where an integration ended."""

    states: Floats  # (n, d)
    steps: int
    error: float  # the largest estimate for one step, as a part of the way that states had come


class _Stepper:
    """One integration in progress. Steps are first tried, and then accepted or tried again."""

    def __init__(
        self, system: System, tableau: _Tableau, states: Floats, start: float, duration: float
    ) -> None:
        self._system = system
        self._tableau = tableau
        self._start = start
        self._duration = duration
        self._initial = np.ascontiguousarray(states)
        self._slopes = np.empty((len(tableau.error), *states.shape))
        self._slopes[0] = system.derivative(self._initial, start)
        self._trial = self.states = self._initial
        self.elapsed = 0.0

    def attempt(self, step: float) -> Floats:
        """Each row's relative error (n,), were this step taken."""
        slopes = self._slopes
        flat_slopes = slopes.reshape(len(slopes), -1)
        for stage, weights in enumerate(self._tableau.weights):
            self._trial = _advanced(self.states, flat_slopes, weights, step)
            time = self._start + (self.elapsed + self._tableau.times[stage] * step)
            slopes[stage + 1] = self._system.derivative(self._trial, time)
        errors = _advanced(np.zeros_like(self.states), flat_slopes, self._tableau.error, step)
        least_time = _LEAST_TRAVEL * self._duration
        return _relative_errors(
            errors, self._initial, self._trial, slopes[0], slopes[-1], least_time, self._system.judged
        )

    def accept(self, step: float) -> None:
        self.states = self._system.constrain(self._trial)
        self._slopes[0] = self._slopes[-1]
        self.elapsed += step


def in_equal_steps(system: System, states: Floats, start: float, duration: float, steps: int) -> Solution:
    """Integrate states (n, d) from the time `start`, by the classical method."""
    stepper = _Stepper(system, _CLASSICAL, states, start, duration)
    largest_error = 0.0
    for _ in range(steps):
        largest_error = max(largest_error, stepper.attempt(duration / steps).max())
        stepper.accept(duration / steps)
    return Solution(stepper.states, steps, largest_error)


def to_tolerance(
    system: System, states: Floats, start: float, duration: float, tolerance: float, most_steps: float
) -> Solution:
    """Integrate states (n, d) from the time `start`, in steps whose relative error is within the tolerance.

    Raises `TooStiffError` as soon as the pace shows that `most_steps` will not do.
    """
    stepper = _Stepper(system, _DORMAND_PRINCE, states, start, duration)
    step = duration
    steps_left = 1
    taken = 0
    trials = 0
    while True:
        failure = None
        trials += 1
        try:
            errors = stepper.attempt(step)
        except FunctionFailedError as error:  # too long a step can leave the derivative's domain
            failure = error
            errors = np.full(len(states), np.inf)
        excess = errors.max() / tolerance
        if excess <= 1:
            stepper.accept(step)
            taken += 1
            if steps_left == 1:
                return Solution(stepper.states, taken, tolerance)

        # The error grows as step^5. Equal steps then fill the rest, so that none is wasted on a sliver.
        growth = min(max(_SAFETY * max(excess, 1e-10) ** -0.2, _MOST_SHRINKAGE), _MOST_GROWTH)
        is_behind = trials > _FREE_TRIALS + most_steps * stepper.elapsed / duration
        if is_behind or step < _SHORTEST_STEP * duration:
            worst = np.flatnonzero(errors >= errors.max() / 10).tolist()
            raise failure or TooStiffError("too stiff", worst, step)
        steps_left = max(1, math.ceil((duration - stepper.elapsed) / (growth * step)))
        step = (duration - stepper.elapsed) / steps_left


@kernel
def _advanced(states: Matrix, slopes: Matrix, weights: Floats, step: float) -> Floats:
    """states (n, d) + step sum_k weights[k] slopes[k], where each slope is flattened to (n d,)."""
    change = np.zeros(states.size)
    for stage, weight in enumerate(weights):
        if weight != 0:
            for i in upto(len(change)):
                change[i] += weight * slopes[stage, i]
    flat = states.ravel()
    for i in upto(len(change)):
        change[i] = flat[i] + step * change[i]
    return change.reshape(states.shape)


@kernel
def _relative_errors(
    errors: Matrix,
    initial: Matrix,
    states: Matrix,
    first: Matrix,
    last: Matrix,
    least_time: float,
    judged: Ints,
) -> Floats:
    """The largest error in each row (n,), as a part of how far that column has moved.

    Unlike a part of the value, that depends on neither the origin nor the units. A row may be at a turning
    point, so the mean way of all rows is added to its own. `first` and `last` are the step's outer slopes.
    """
    count = len(states)
    floors = np.full(count, 1e-300)
    for column in judged:
        for i in upto(count):
            floors[i] = max(floors[i], _ROUNDING * abs(states[i, column]))
    relative = np.zeros(count)
    ways = np.empty(count)
    for column in judged:
        total = 0.0
        for i in upto(count):
            speed = max(abs(first[i, column]), abs(last[i, column]))
            ways[i] = abs(states[i, column] - initial[i, column]) + least_time * speed
            total += ways[i]
        for i in upto(count):
            ratio = max(abs(errors[i, column]) - floors[i], 0.0) / (ways[i] + total / count + 1e-300)
            relative[i] = max(relative[i], ratio) if ratio < np.inf else np.inf  # NaN counts as infinite
    return relative
