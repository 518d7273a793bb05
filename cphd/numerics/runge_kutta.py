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
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import kernel, upto

Derivative = Callable[[Floats, float], Floats]  # states (n, d) and a time -> (n, d)

_SAFETY = 0.9  # of the step at which the error would just be tolerated
_MOST_GROWTH = 5.0
_MOST_SHRINKAGE = 0.05
_FREE_TRIALS = 200  # beyond `most_steps`, for the short steps about a jump of the derivative
_SHORTEST_STEP = 1e-13  # of the duration
_LEAST_TRAVEL = 1e-3  # of the way that the present speed would cover in the whole duration
_ROUNDING = 1e-14  # of a row's largest value
_TIME_ROUNDING = 1e-15  # of a time: a few units in its last place
_NO_WEIGHTS = np.empty(0)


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
    """dx/dt = derivative(x, t). The derivative may write into its argument, and need not be finite."""

    derivative: Derivative
    judged: Ints  # the columns whose errors count
    constrain: Callable[[Floats], Floats] = np.asarray  # applied after each step; it must change no slope


class Tolerance(NamedTuple):
    """The error that one step may have is the sum of these two."""

    relative: float  # as a part of the way that the states have come
    absolute: Floats  # (judged columns,)


class Solution(NamedTuple):
    """Where an integration ended."""

    states: Floats  # (n, d)
    steps: int
    is_rough: bool = False  # whether the last step's error may be larger than the whole way


class SlopeNotFiniteError(NotFiniteError):
    """The derivative gave NaN or infinity at some of the states (n, d) of a stage."""

    def __init__(self, rows: Sequence[int], states: Floats) -> None:
        super().__init__("the derivative is not finite", rows)
        self.states = states


class _Stepper:
    """One integration in progress. Steps are first tried, and then accepted or tried again."""

    def __init__(
        self, system: System, tableau: _Tableau, states: Floats, start: float, duration: float
    ) -> None:
        self._system = system
        self._tableau = tableau
        self._start = start
        self._duration = duration
        margin = min(_TIME_ROUNDING * (abs(start) + duration), duration / 2)
        self._earliest = start + margin
        self._latest = start + duration - margin
        self._initial = np.ascontiguousarray(states)
        self._slopes = np.empty((len(tableau.error), *states.shape))
        self.states = self._initial
        self.elapsed = 0.0
        self._take_slope(0, 0.0, _NO_WEIGHTS, 0.0)

    def attempt(self, step: float) -> None:
        """Take the slopes of a step."""
        for stage, (part, weights) in enumerate(zip(self._tableau.times, self._tableau.weights, strict=True)):
            self._take_slope(stage + 1, part, weights, step)
        self._trial = _advanced(self.states, self._slopes, self._tableau.weights[-1], step)

    def _take_slope(self, stage: int, part: float, weights: Floats, step: float) -> None:
        # Just inside the interval, so that an input which switches at a scan belongs to one side of it.
        time = min(max(self._start + (self.elapsed + part * step), self._earliest), self._latest)
        slope = self._system.derivative(_advanced(self.states, self._slopes, weights, step), time)
        if not _store_if_finite(slope, self._slopes, stage):
            failed = np.flatnonzero(~np.isfinite(slope).all(axis=1)).tolist()
            raise SlopeNotFiniteError(failed, _advanced(self.states, self._slopes, weights, step))

    def excesses(self, step: float, tolerance: Tolerance) -> Floats:
        """Each row's error (n,) in the step that was attempted, over the one that is tolerated."""
        errors = _advanced(np.zeros(self.states.shape), self._slopes, self._tableau.error, step)
        least_time = _LEAST_TRAVEL * self._duration
        ways = _ways(self._initial, self._trial, self._slopes[0], self._slopes[-1], least_time)
        return _excesses(
            errors, ways, self._trial, self._system.judged, tolerance.relative, tolerance.absolute
        )

    def accept(self, step: float) -> None:
        self.states = self._system.constrain(self._trial)
        self._slopes[0] = self._slopes[-1]
        self.elapsed += step


def in_equal_steps(system: System, states: Floats, start: float, duration: float, steps: int) -> Solution:
    """Integrate states (n, d) from the time `start`, by the classical method."""
    stepper = _Stepper(system, _CLASSICAL, states, start, duration)
    step = duration / steps
    for _ in range(steps - 1):
        stepper.attempt(step)
        stepper.accept(step)
    # An instability grows, so the last step shows it best.
    stepper.attempt(step)
    is_rough = stepper.excesses(step, Tolerance(1.0, np.zeros(len(system.judged)))).max() > 1
    stepper.accept(step)
    return Solution(stepper.states, steps, bool(is_rough))


def to_tolerance(
    system: System,
    states: Floats,
    start: float,
    duration: float,
    tolerance: Tolerance,
    most_steps: float,
    longest_step: float = math.inf,
) -> Solution:
    """Integrate states (n, d) from the time `start`, in steps whose error is within the tolerance.

    Raises `TooStiffError` as soon as the pace shows that `most_steps` will not do.
    """
    stepper = _Stepper(system, _DORMAND_PRINCE, states, start, duration)
    steps_left = _steps_within(duration, longest_step)
    step = duration / steps_left
    taken = 0
    trials = 0
    while True:
        failure = None
        trials += 1
        try:
            stepper.attempt(step)
            excesses = stepper.excesses(step, tolerance)
        except FunctionFailedError as error:  # too long a step can leave the derivative's domain
            failure = error
            excesses = np.full(len(states), np.inf)
        excess = excesses.max()
        if excess <= 1:
            stepper.accept(step)
            taken += 1
            if steps_left == 1:
                return Solution(stepper.states, taken)

        # The error grows as step^5. Equal steps then fill the rest, so that none is wasted on a sliver.
        growth = min(max(_SAFETY * max(excess, 1e-10) ** -0.2, _MOST_SHRINKAGE), _MOST_GROWTH)
        is_behind = trials > _FREE_TRIALS + most_steps * stepper.elapsed / duration
        if is_behind or step < _SHORTEST_STEP * duration:
            raise failure or TooStiffError(
                "too stiff", np.flatnonzero(excesses >= excess / 10).tolist(), step
            )
        steps_left = _steps_within(duration - stepper.elapsed, min(growth * step, longest_step))
        step = (duration - stepper.elapsed) / steps_left


def _steps_within(duration: float, longest_step: float) -> int:
    """The fewest equal steps that are no longer than this, but for rounding."""
    return max(1, math.ceil(duration / longest_step - 1e-9))


@kernel
def _advanced(states: Matrix, slopes: Matrices, weights: Floats, step: float) -> Floats:
    """states (n, d) + step sum_k weights[k] slopes[k]"""
    result = states.copy()
    flat = result.ravel()  # the same memory with one axis, so that each term is a single loop
    for stage, weight in enumerate(weights):
        if weight != 0:
            slope = slopes[stage].ravel()
            for i in upto(len(flat)):
                flat[i] += step * weight * slope[i]
    return result


@kernel
def _store_if_finite(slope: Matrix, slopes: Matrices, stage: int) -> bool:
    """Copy a slope (n, d) to its stage, and tell whether it is all finite."""
    source = slope.ravel()
    stored = slopes[stage].ravel()
    is_finite = True
    for i in upto(len(source)):
        stored[i] = source[i]
        is_finite &= abs(source[i]) < np.inf
    return is_finite


@kernel
def _ways(initial: Matrix, states: Matrix, first: Matrix, last: Matrix, least_time: float) -> Floats:
    """How far each value (n, d) has come, with a little more for the speed at either end of this step."""
    ways = np.empty(states.shape)
    for i in upto(len(states)):
        for a in upto(states.shape[1]):
            speed = max(abs(first[i, a]), abs(last[i, a]))
            ways[i, a] = abs(states[i, a] - initial[i, a]) + least_time * speed
    return ways


@kernel
def _excesses(
    errors: Matrix, ways: Matrix, states: Matrix, judged: Ints, relative: float, absolute: Floats
) -> Floats:
    """The largest ratio in each row (n,) of an error to its tolerance.

    Unlike a part of the value, a part of the way depends on neither the origin nor the units. A row may be at
    a turning point, so the mean way of all rows is added to its own.
    """
    count = len(states)
    floors = np.full(count, 1e-300)
    for column in judged:
        for i in upto(count):
            floors[i] = max(floors[i], _ROUNDING * abs(states[i, column]))
    excesses = np.zeros(count)
    for k, column in enumerate(judged):
        mean_way = 0.0
        for i in upto(count):
            mean_way += ways[i, column] / count
        for i in upto(count):
            ratio = abs(errors[i, column]) / (
                relative * (ways[i, column] + mean_way) + absolute[k] + floors[i]
            )
            excesses[i] = max(excesses[i], ratio) if ratio < np.inf else np.inf  # NaN counts as infinite
    return excesses
