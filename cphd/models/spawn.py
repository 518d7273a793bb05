"""How many daughters a target has in one step, and where they appear."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from cphd.models.clock import Interval
from cphd.models.functions import CheckedFunction, Function
from cphd.models.noise import Covariance, Deviations, covariance_of
from cphd.models.part import (
    InvalidKeyError,
    MatrixRows,
    NonNegative,
    Part,
    Positive,
    Probability,
    Vector,
    full_key,
    one_of,
    require_size,
)
from cphd.models.profiles import VaryingProbability, VaryingRate
from cphd.models.transition import DivisionNoise, Transition
from cphd.numerics.arrays import Ints


def _transition(value: Any) -> Any:
    if not isinstance(value, str):
        return TypeAdapter(MatrixRows).validate_python(value)
    if value != "motion":
        raise ValueError(f'must be a matrix or "motion", not {value!r}')
    return value


class SpawnComponent(Part):
    """A daughter appears at transition x + offset + noise, where x is its parent's state a scan earlier.

    The transition is a matrix (by default the identity), "motion" for the motion model's own, or
    function(states, dt). On particles, sampler(states, dt, rng) may draw the daughters instead.
    """

    std: Deviations | None = None
    covariance: Covariance | None = None
    weight: Positive = 1.0
    offset: Vector | None = None
    transition: Annotated[MatrixRows | Literal["motion"], PlainValidator(_transition)] | None = None
    function: Function | None = None
    sampler: Function | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        one_of(self, "std", "covariance")
        if self.transition is not None and self.function is not None:
            raise InvalidKeyError(("function", "give either a function or a transition"))
        return self

    def _transition(self, columns: tuple[str, ...], motion: Transition, interval: Interval) -> Transition:
        dt, width = interval.duration, len(columns)
        covariance = covariance_of("", self.std, self.covariance, columns)
        require_size("offset", self.offset, columns)
        offset = np.zeros(width) if self.offset is None else np.array(self.offset)
        if self.function is not None:
            function = CheckedFunction(full_key("function"), self.function, width)
            transition = Transition(lambda states: function(states, dt) + offset, covariance)
        elif self.transition != "motion":
            matrix = np.eye(width) if self.transition is None else np.array(self.transition)
            require_size("transition", matrix, columns)
            require_size("transition.0", matrix[0], columns)
            transition = Transition.linear(matrix, covariance, offset)
        elif motion.affine is not None:
            transition = Transition.linear(motion.affine.matrix, covariance, motion.affine.offset + offset)
        else:
            transition = Transition(lambda states: motion.mean(states) + offset, covariance)
        if self.sampler is None:
            return transition
        draw = CheckedFunction(full_key("sampler"), self.sampler, width, required=3)
        return replace(transition, sampler=lambda states, rng: draw(states, dt, rng))


class Spawn(Part):
    """What all spawn models share: a mixture over where each daughter appears."""

    components: Annotated[tuple[SpawnComponent, ...], Field(min_length=1)]


class BernoulliSpawn(Spawn):
    """One daughter, with a probability."""

    kind: Literal["bernoulli"] = "bernoulli"
    probability: VaryingProbability


class PoissonSpawn(Spawn):
    """A Poisson number of daughters."""

    kind: Literal["poisson"] = "poisson"
    rate: VaryingRate


class ZeroInflatedPoissonSpawn(Spawn):
    """With a probability, a Poisson number of daughters."""

    kind: Literal["zero_inflated_poisson"] = "zero_inflated_poisson"
    probability: VaryingProbability
    rate: VaryingRate


class TabulatedSpawn(Spawn):
    """k daughters with probability probabilities[k]."""

    kind: Literal["tabulated"] = "tabulated"
    probabilities: tuple[Probability, ...]

    @model_validator(mode="after")
    def _sums_to_one(self) -> Self:
        if abs(sum(self.probabilities) - 1) > 1e-6:
            raise InvalidKeyError(("probabilities", f"must sum to 1, not {sum(self.probabilities):.9g}"))
        return self


class Division(Spawn):
    """With a probability, a mother is replaced by two daughters on either side of her.

    They appear at m + e and m - e. The midpoint m is a component's transition of the mother, plus noise of
    `midpoint_std`, by default the motion's own. e is the component's noise, plus half of `separation` in a
    random direction of the position.
    """

    kind: Literal["division"] = "division"
    probability: VaryingProbability
    separation: NonNegative = 0.0
    midpoint_std: Deviations | None = None

    @model_validator(mode="after")
    def _symmetric(self) -> Self:
        for index, component in enumerate(self.components):
            for key in ("offset", "sampler"):
                if getattr(component, key) is not None:
                    cause = "a division has none, as its daughters mirror each other; use separation and std"
                    raise InvalidKeyError((f"components.{index}.{key}", cause))
        return self

    def _halves(
        self, columns: tuple[str, ...], position: Ints, motion: Transition, component: Transition
    ) -> Transition:
        """One daughter alone, as a Gaussian with her exact mean and covariance."""
        shared = motion.covariance
        if self.midpoint_std is not None:
            shared = covariance_of("midpoint_", self.midpoint_std, None, columns)
        apart = component.covariance.copy()
        apart[position, position] += self.separation**2 / (4 * len(position))
        return replace(
            component, covariance=shared + apart, division_noise=DivisionNoise(shared, component.covariance)
        )


SPAWNS = (BernoulliSpawn, PoissonSpawn, ZeroInflatedPoissonSpawn, TabulatedSpawn, Division)
