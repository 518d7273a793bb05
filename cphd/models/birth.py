"""Targets that have no parent: born in each step, or there from the start."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.limits import MAX_TARGETS
from cphd.models.modes import ModeLaw
from cphd.models.noise import Covariance, Deviations, covariance_of, deviations
from cphd.models.part import (
    InvalidKeyError,
    NonNegative,
    Number,
    Part,
    Probability,
    Vector,
    one_of,
    require_names,
    require_size,
)
from cphd.numerics.arrays import Floats


class Birth(Part):
    """A Poisson number of targets with mean `rate`, or a single one with probability `existence`."""

    rate: Annotated[NonNegative, Field(le=MAX_TARGETS)] | None = None
    existence: Probability | None = None
    modes: ModeLaw | None = None

    @model_validator(mode="after")
    def _has_count(self) -> Self:
        one_of(self, "rate", "existence")
        return self


class GaussianBirth(Birth):
    """New or initial targets whose state is Gaussian.

    Parameters
    ----------
    rate : float, optional
        The mean of a Poisson number of targets: in each step under `birth`, and at the start under `initial`.
        Give either this or `existence`.
    existence : float, optional
        The probability of a single target, in place of `rate`.
    mean : sequence of float, shape (d,)
        The mean state, in the order and units of the model's `state_columns`.
    std : float, sequence or dict, optional
        The standard deviation about it: one for all columns, or one for each, in order or by name. Give
        either this or `covariance`.
    covariance : array_like, shape (d, d), optional
        The covariance about it. It may be singular.
    modes : dict of str to float, optional
        The probability of each mode of a `SwitchingMotion`; any that is left out has 0. By default they are
        the chain's stationary law.
    kind : str, default "gaussian"
        Names this class in a model file.
    """

    kind: Literal["gaussian"] = "gaussian"
    mean: Vector
    std: Deviations | None = None
    covariance: Covariance | None = None

    def _moments(self, columns: tuple[str, ...]) -> tuple[Floats, Floats]:
        one_of(self, "std", "covariance")
        require_size("mean", self.mean, columns)
        return np.array(self.mean), covariance_of("", self.std, self.covariance, columns)


class UniformBirth(Birth):
    """New or initial targets that may be anywhere in the clutter's region.

    They get a state when they are first detected, so the sensor must be one whose detection fixes a position.
    Bearings alone do not.

    Parameters
    ----------
    rate : float, optional
        The mean of a Poisson number of targets: in each step under `birth`, and at the start under `initial`.
        Give either this or `existence`.
    existence : float, optional
        The probability of a single target, in place of `rate`.
    mean : dict of str to float, optional
        The mean of the state columns that the sensor does not see, by name and in their units. Any that is
        left out is 0.
    std : float, sequence or dict, optional
        The standard deviation of those columns: one for all, or one for each, in order or by name. It is
        required if there are such columns, and refused if there are none.
    modes : dict of str to float, optional
        The probability of each mode of a `SwitchingMotion`; any that is left out has 0. By default they are
        the chain's stationary law.
    kind : str, default "uniform"
        Names this class in a model file.
    """

    kind: Literal["uniform"] = "uniform"
    mean: dict[str, Number] | None = None
    std: Deviations | None = None

    def _moments(self, unseen: tuple[str, ...]) -> tuple[Floats, Floats]:
        if unseen and self.std is None:
            raise InvalidKeyError(
                ("std", f"needs a value for {', '.join(unseen)}, which the sensor cannot see")
            )
        if not unseen and (self.std or self.mean):
            key = "std" if self.std else "mean"
            raise InvalidKeyError((key, "the sensor sees the whole state; remove it"))
        mean = self.mean or {}
        require_names("mean", mean, unseen)
        variances = deviations("std", self.std or 0.0, unseen) ** 2
        return np.array([mean.get(name, 0.0) for name in unseen]), np.diag(variances)
