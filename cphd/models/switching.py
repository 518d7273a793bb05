"""Jump Markov motion: a target switches between modes, each of which has a motion of its own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cphd.models.builtin_motion import (
    ConstantTurn,
    ConstantVelocity,
    CoordinatedTurn,
    Orbit,
    RandomWalk,
    Stationary,
)
from cphd.models.modes import Modes, sums_to_one
from cphd.models.motion import Motion, SingleMotion
from cphd.models.ode_motion import OdeMotion
from cphd.models.own_motion import FunctionMotion, LinearMotion
from cphd.models.part import InvalidKeyError, Probability, by_kind, require_plain_name, require_size
from cphd.models.transition import Affine, DivisionNoise, Transition, VaryingNoise
from cphd.numerics.arrays import Floats

SINGLE_MOTIONS = (
    ConstantVelocity,
    RandomWalk,
    CoordinatedTurn,
    ConstantTurn,
    Stationary,
    Orbit,
    LinearMotion,
    FunctionMotion,
    OdeMotion,
)
_Mode = Annotated[SingleMotion, BeforeValidator(by_kind(*SINGLE_MOTIONS))]
_Row = Annotated[tuple[Probability, ...], AfterValidator(sums_to_one)]
_SQUARINGS = 40  # of a transition matrix: far past the time in which any chain forgets its start


class SwitchingMotion(Motion):
    """Targets that switch between kinds of motion, by a Markov chain [1]_.

    In each step a target first switches, and then moves by its new mode. With the identity as `transition`,
    modes are classes of target. Estimates and tracks get the further columns mode and p_NAME.

    Parameters
    ----------
    modes : dict of str to motion
        The K motions by name. All must have the same columns, and need no `survival_probability`.
    transition : array_like, shape (K, K)
        Row i has the probabilities that a target in the i-th mode is in each mode one step later.
    survival_probability : float, profile or callable, optional
        The probability that a target survives one step. `ByMode`, `Radial`, `FieldOfView`, `BlindZone` or
        ``f(states[, time])``, from (n, d) to (n,), makes it depend on the mode or the state. A model
        requires it.
    bounds : dict of str to (float, float), optional
        The least and the most that some columns can be. A state that would pass a bound is put on it.
    kind : str, default "switching"
        Names this class in a model file.

    References
    ----------
    .. [1] S. A. Pasha, B.-N. Vo, H. D. Tuan and W.-K. Ma, "A Gaussian Mixture PHD Filter for Jump Markov
       System Models", IEEE Transactions on Aerospace and Electronic Systems 45, 919-936, 2009.

    Examples
    --------
    >>> from cphd import ConstantTurn, ConstantVelocity, SwitchingMotion
    >>> straight = ConstantVelocity(noise_std=0.5)
    >>> motion = SwitchingMotion(
    ...     modes={"straight": straight, "left": ConstantTurn(turn_rate=0.1, noise_std=1)},
    ...     transition=[[0.95, 0.05], [0.1, 0.9]],
    ...     survival_probability=0.99,
    ... )
    >>> motion.columns
    ('x', 'y', 'vx', 'vy')
    """

    kind: Literal["switching"] = "switching"
    modes: Annotated[dict[str, _Mode], Field(min_length=1)]
    transition: tuple[_Row, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = tuple(self.modes)
        require_size("transition", self.transition, names)
        for index, row in enumerate(self.transition):
            require_size(f"transition.{index}", row, names)
        taken = {"mode", *(f"p_{name}" for name in names)}.intersection(self.columns)
        if taken:
            raise InvalidKeyError(("modes", f"'{taken.pop()}' is needed for the modes; rename that column"))
        for name, motion in self.modes.items():
            self._check_mode(name, motion)
        return self

    def _check_mode(self, name: str, motion: Motion) -> None:
        key = f"modes.{name}"
        require_plain_name(key, name)
        for what in ("_columns", "position_columns", "velocity_columns"):
            own = getattr(motion, what)
            wanted = getattr(self._first, what)
            if own != wanted:
                words = what.strip("_").replace("_", " ")
                first = next(iter(self.modes))
                cause = f"its {words} are ({', '.join(own)}), but those of {first} are ({', '.join(wanted)})"
                raise InvalidKeyError((key, cause))
        if motion.survival_probability not in (None, self.survival_probability):
            cause = 'remove it; to let survival differ, give the switching motion\'s as kind = "by_mode"'
            raise InvalidKeyError((f"{key}.survival_probability", cause))
        if motion.bounds not in (None, self.bounds):
            raise InvalidKeyError(
                (f"{key}.bounds", "all modes share the switching motion's; move them there")
            )

    @property
    def _first(self) -> Motion:
        return next(iter(self.modes.values()))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the state's columns, which all modes share."""
        return self._first._columns

    @property
    def position_columns(self) -> tuple[str, ...]:
        """The names of the position's columns, which all modes share."""
        return self._first.position_columns

    @property
    def velocity_columns(self) -> tuple[str, ...]:
        """The names of the velocity's columns, which all modes share."""
        return self._first.velocity_columns

    @property
    def _modes(self) -> Modes:
        return Modes(tuple(self.modes), _stationary_law(self.transition))

    @property
    def _motions(self) -> Mapping[str, SingleMotion]:
        bounds = {"bounds": self.bounds}
        return {f"motion.modes.{name}": each.model_copy(update=bounds) for name, each in self.modes.items()}

    def _switching(self, steps: float) -> Floats:
        matrix = _normalised(np.array(self.transition))
        if abs(steps - round(steps)) < 1e-9:
            return np.linalg.matrix_power(matrix, round(steps))
        generator = _generator(self.transition)
        if generator is not None:
            from scipy.linalg import expm

            return _normalised(expm(steps * generator))
        # No chain in continuous time has this matrix, so a part of a step is taken for a chance of one.
        whole, part = divmod(steps, 1)
        return np.linalg.matrix_power(matrix, int(whole)) @ ((1 - part) * np.eye(len(matrix)) + part * matrix)


def _normalised(matrix: Floats) -> Floats:
    positive = np.maximum(matrix, 0)
    return np.asarray(positive / positive.sum(axis=1, keepdims=True))


@lru_cache(maxsize=16)
def _stationary_law(transition: Any) -> Floats:
    """If there are several, the one that is reached from equal probabilities."""
    lazy = (np.eye(len(transition)) + np.array(transition)) / 2  # it has the same laws, and does not cycle
    for _ in range(_SQUARINGS):
        lazy = _normalised(lazy @ lazy)
    return lazy.mean(axis=0)


@lru_cache(maxsize=16)
def _generator(transition: Any) -> Floats | None:
    """The rates of the chain in continuous time that has this matrix over one step, if there is one."""
    from scipy.linalg import logm

    matrix = _normalised(np.array(transition))
    if not np.linalg.det(matrix) > 1e-12:
        return None
    rates = logm(matrix)
    off_diagonal = rates[~np.eye(len(matrix), dtype=bool)]
    return rates if np.isrealobj(rates) and off_diagonal.min(initial=0.0) > -1e-9 else None


def entering(transition: Transition, modes: Modes, mode: int, switching: Floats) -> Transition:
    """A transition of the user's columns, as one of whole states that leaves targets in this mode.

    `switching` (K,) is the probability that a target takes it, by the mode in which the target is.
    """
    if not modes.width:
        return transition

    def in_mode(function: Any) -> Any:
        def moved(states: Floats, *more: Any) -> Floats:
            indicators = np.broadcast_to(modes.indicators[mode], (len(states), modes.width))
            return np.hstack([function(modes.stripped(states), *more), indicators])

        return None if function is None else moved

    def padded(matrices: Floats) -> Floats:
        return np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, modes.width)] * 2)

    def padded_noise(noise: VaryingNoise) -> VaryingNoise:
        def variances(states: Floats) -> Floats:
            assert noise.variances is not None
            return np.pad(noise.variances(modes.stripped(states)), [(0, 0), (0, modes.width)])

        return VaryingNoise(
            covariances=lambda states: padded(noise.covariances(modes.marginals(states))),
            sampler=in_mode(noise.sampler),
            variances=None if noise.variances is None else variances,
        )

    affine = transition.affine
    return replace(
        transition,
        mean=in_mode(transition.mean),
        covariance=padded(transition.covariance),
        affine=affine and Affine(padded(affine.matrix), np.append(affine.offset, modes.indicators[mode])),
        rough_mean=in_mode(transition.rough_mean),
        sampler=in_mode(transition.sampler),
        varying_noise=transition.varying_noise and padded_noise(transition.varying_noise),
        sigma_points=None,  # a rule of the user's is for fewer columns
        division_noise=transition.division_noise and DivisionNoise(*map(padded, transition.division_noise)),
        mode=mode,
        switching=switching,
    )
