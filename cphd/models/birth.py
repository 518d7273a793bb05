"""Targets that have no parent: born in each step, or there from the start."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cphd.limits import MAX_TARGETS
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

    @model_validator(mode="after")
    def _has_count(self) -> Self:
        one_of(self, "rate", "existence")
        return self


class GaussianBirth(Birth):
    """Targets whose state is Gaussian."""

    kind: Literal["gaussian"] = "gaussian"
    mean: Vector
    std: Deviations | None = None
    covariance: Covariance | None = None

    def _moments(self, columns: tuple[str, ...]) -> tuple[Floats, Floats]:
        one_of(self, "std", "covariance")
        require_size("mean", self.mean, columns)
        return np.array(self.mean), covariance_of("", self.std, self.covariance, columns)


class UniformBirth(Birth):
    """Targets anywhere in the clutter region, realised at the detections.

    `mean` (by default 0) and `std` describe the state columns that the sensor does not see.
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
            raise InvalidKeyError(
                ("std" if self.std else "mean", "the sensor sees the whole state; remove it")
            )
        mean = self.mean or {}
        require_names("mean", mean, unseen)
        variances = deviations("std", self.std or 0.0, unseen) ** 2
        return np.array([mean.get(name, 0.0) for name in unseen]), np.diag(variances)
