"""How many daughters a target has in one step, and where they appear."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from cphd.models.checked_function import CheckedFunction
from cphd.models.clock import Interval
from cphd.models.functions import Function
from cphd.models.modes import ModeLaw
from cphd.models.noise import Covariance, Deviations, covariance_of
from cphd.models.own_motion import with_sampler
from cphd.models.part import (
    MISSING,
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
from cphd.models.signatures import MOTION_SAMPLER, OF_INTERVAL, warn_if_time_is_second
from cphd.models.transition import DivisionNoise, Transition
from cphd.numerics.arrays import Ints


def _transition(value: Any) -> Any:
    if not isinstance(value, str):
        return TypeAdapter(MatrixRows).validate_python(value)
    if value != "motion":
        raise ValueError(f'must be a matrix or "motion", not {value!r}')
    return value


class SpawnComponent(Part):
    """One way for a daughter to appear: at F x + offset + noise, where x is her parent a scan earlier.

    Parameters
    ----------
    std : float, sequence or dict, optional
        The standard deviation of the noise, in the state's units: one for all columns, or one for each, in
        order or by name. It does not grow with the interval. Give either this or `covariance`.
    covariance : array_like, shape (d, d), optional
        The covariance of the noise. It may be singular.
    weight : float, default 1.0
        This component's share of the daughters, relative to the weights of the others.
    offset : sequence of float, shape (d,), optional
        In the state's units: by default 0.
    transition : array_like of shape (d, d), or "motion", optional
        The matrix F: by default the identity, as in [1]_. With "motion" she moves as her parent does. Fast
        targets need that, or their daughters are left a whole step behind.
    function : callable or str, optional
        ``f(states[, dt[, time]])``, from (n, d) to (n, d), in place of F x; or "file.py:name" of such a
        function. The time is that of the parents' states.
    sampler : callable or str, optional
        ``f(states, dt, rng[, time])``, which draws one daughter (n, d) of each state, in place of the whole
        sum. Only particles can run it, and the other keys are then a rough guide for them.
    modes : dict of str to float, optional
        The probability of each mode of a `SwitchingMotion`; any that is left out has 0. By default she has
        her parent's mode. With the transition "motion", she moves by her own.

    References
    ----------
    .. [1] D. S. Bryant, E. D. Delande, S. Gehly, J. Houssineau, D. E. Clark and B. A. Jones, "Spawning Models
       for the CPHD Filter", arXiv:1507.00033, 2015.
    """

    std: Deviations | None = None
    covariance: Covariance | None = None
    weight: Positive = 1.0
    offset: Vector | None = None
    transition: Annotated[MatrixRows | Literal["motion"], PlainValidator(_transition)] | None = None
    function: Function | None = None
    sampler: Function | None = None
    modes: ModeLaw | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        one_of(self, "std", "covariance")
        if self.transition is not None and self.function is not None:
            raise InvalidKeyError(("function", "give either a function or a transition"))
        warn_if_time_is_second("a spawn component's function", self.function, OF_INTERVAL)
        warn_if_time_is_second("a spawn component's sampler", self.sampler, MOTION_SAMPLER)
        return self

    def _transition(self, columns: tuple[str, ...], motion: Transition, interval: Interval) -> Transition:
        width = len(columns)
        covariance = covariance_of("", self.std, self.covariance, columns)
        require_size("offset", self.offset, columns)
        offset = np.zeros(width) if self.offset is None else np.array(self.offset)
        if self.function is not None:
            function = CheckedFunction(full_key("function"), self.function, OF_INTERVAL, width, motion.bounds)
            transition = Transition(
                mean=lambda states: function(states, interval.duration, interval.start) + offset,
                covariance=covariance,
                depends_on_time=function.takes("time"),
            )
        elif self.transition != "motion":
            matrix = np.eye(width) if self.transition is None else np.array(self.transition)
            require_size("transition", matrix, columns)
            require_size("transition.0", matrix[0], columns)
            transition = Transition.linear(matrix, covariance, offset)
        elif motion.affine is not None:
            transition = Transition.linear(motion.affine.matrix, covariance, motion.affine.offset + offset)
        else:
            move = motion.rough_mean or motion.mean
            transition = Transition(lambda states: move(states) + offset, covariance)
        return with_sampler(transition, self.sampler, interval, motion.bounds)


class Spawn(Part):
    """What all spawn models share: a mixture over where each daughter appears."""

    components: Annotated[tuple[SpawnComponent, ...], Field(min_length=1)]


class BernoulliSpawn(Spawn):
    """In each step a target has one daughter, or none [1]_. It survives, or not, independently.

    Parameters
    ----------
    probability : float, profile or callable
        The probability of a daughter in one step.
        `Radial`, `FieldOfView`, `BlindZone` or ``f(states[, time])``, from (n, d) to (n,), makes it depend on
        the parent's state.
    components : sequence of SpawnComponent
        Where a daughter appears: a mixture of at least one component.
    kind : str, default "bernoulli"
        Names this class in a model file.

    References
    ----------
    .. [1] D. S. Bryant, E. D. Delande, S. Gehly, J. Houssineau, D. E. Clark and B. A. Jones, "Spawning Models
       for the CPHD Filter", arXiv:1507.00033, 2015.

    Examples
    --------
    A daughter starts where her parent would be, at much the same velocity:

    >>> from cphd import BernoulliSpawn, SpawnComponent
    >>> beside = SpawnComponent(transition="motion", std={"x": 5, "y": 5, "vx": 2, "vy": 2})
    >>> spawn = BernoulliSpawn(probability=0.01, components=[beside])
    >>> spawn.kind, spawn.components[0].weight
    ('bernoulli', 1.0)
    """

    kind: Literal["bernoulli"] = "bernoulli"
    probability: VaryingProbability


class PoissonSpawn(Spawn):
    """In each step a target has a Poisson number of daughters [1]_. It survives, or not, independently.

    Parameters
    ----------
    rate : float, profile or callable
        The mean number of daughters of one target in one step.
        `Radial`, `FieldOfView`, `BlindZone` or ``f(states[, time])``, from (n, d) to (n,), makes it depend on
        the parent's state.
    components : sequence of SpawnComponent
        Where a daughter appears: a mixture of at least one component.
    kind : str, default "poisson"
        Names this class in a model file.

    References
    ----------
    .. [1] D. S. Bryant, E. D. Delande, S. Gehly, J. Houssineau, D. E. Clark and B. A. Jones, "Spawning Models
       for the CPHD Filter", arXiv:1507.00033, 2015.
    """

    kind: Literal["poisson"] = "poisson"
    rate: VaryingRate


class ZeroInflatedPoissonSpawn(Spawn):
    """Rare spawn events, each with a Poisson number of daughters [1]_.

    The parent survives, or not, independently.

    Parameters
    ----------
    probability : float, profile or callable
        The probability that a target has an event in one step.
        `Radial`, `FieldOfView`, `BlindZone` or ``f(states[, time])``, from (n, d) to (n,), makes it depend on
        the parent's state.
    rate : float, profile or callable
        The mean number of daughters of one event, which may have none. It can depend on the state too, and
        does not grow with the interval.
    components : sequence of SpawnComponent
        Where a daughter appears: a mixture of at least one component.
    kind : str, default "zero_inflated_poisson"
        Names this class in a model file.

    References
    ----------
    .. [1] D. S. Bryant, E. D. Delande, S. Gehly, J. Houssineau, D. E. Clark and B. A. Jones, "Spawning Models
       for the CPHD Filter", arXiv:1507.00033, 2015.
    """

    kind: Literal["zero_inflated_poisson"] = "zero_inflated_poisson"
    probability: VaryingProbability
    rate: VaryingRate


class TabulatedSpawn(Spawn):
    """Any distribution of the number of daughters. The parent survives, or not, independently.

    Parameters
    ----------
    probabilities : sequence of float
        The probabilities that a target has 0, 1, 2, ... daughters in one step. They must sum to 1.
    components : sequence of SpawnComponent
        Where a daughter appears: a mixture of at least one component.
    kind : str, default "tabulated"
        Names this class in a model file.
    """

    kind: Literal["tabulated"] = "tabulated"
    probabilities: tuple[Probability, ...]

    @model_validator(mode="after")
    def _sums_to_one(self) -> Self:
        if abs(sum(self.probabilities) - 1) > 1e-6:
            raise InvalidKeyError(("probabilities", f"must sum to 1, not {sum(self.probabilities):.9g}"))
        return self


class Division(Spawn):
    """A mother is replaced by two daughters on either side of her, as when a cell divides.

    They appear at m + e and m - e. The midpoint m is a component's transition of the mother, plus noise of
    `midpoint_std`. e is the component's noise, plus half of `separation` in a random direction of the
    position. A target that does not divide survives with the motion's probability. Tracks weigh both
    daughters together with their mother, which the filter cannot.

    Parameters
    ----------
    probability : float, profile or callable
        The probability that a target divides in one step.
        `Radial`, `FieldOfView`, `BlindZone` or ``f(states[, time])``, from (n, d) to (n,), makes it depend on
        the parent's state.
    separation : float, default 0.0
        The distance between the daughters before noise, in units of length.
    midpoint_std : float, sequence or dict, optional
        The standard deviation of the midpoint, in the state's units: one for all columns, or one for each, in
        order or by name. By default the midpoint has the motion's noise. It is required if that noise is a
        function, or that of an `OdeMotion`.
    components : sequence of SpawnComponent
        At least one. None may have an `offset` or a `sampler`.
    kind : str, default "division"
        Names this class in a model file.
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
        elif motion.varying_noise is not None:
            raise InvalidKeyError(("midpoint_std", f"{MISSING}, as the motion's noise depends on the state"))
        # Half the separation s, in a uniform direction over k axes, has variance s^2 / (4 k) along each.
        apart = component.covariance.copy()
        apart[position, position] += self.separation**2 / (4 * len(position))
        return replace(
            component, covariance=shared + apart, division_noise=DivisionNoise(shared, component.covariance)
        )


SPAWNS = (BernoulliSpawn, PoissonSpawn, ZeroInflatedPoissonSpawn, TabulatedSpawn, Division)
