"""A Markov transition: where one target goes, or where one daughter appears, over one interval."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cphd.models.noise import noise_factor
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import SigmaPoints


class Affine(NamedTuple):
    """The map x -> matrix x + offset."""

    matrix: Floats  # (d, d)
    offset: Floats  # (d,)


class DivisionNoise(NamedTuple):
    """The covariances (d, d) of the two Gaussian noises of a division's daughters."""

    shared: Floats  # moves both daughters the same way
    opposite: Floats  # moves them in opposite directions


@dataclass(frozen=True)
class Transition:
    """x' = mean(x) + noise, with Gaussian noise unless a sampler draws x' itself.

    A survivor's transition leads from a target to itself, and a daughter's from a parent to a new target.
    """

    mean: Callable[[Floats], Floats]  # (n, d) -> (n, d)
    covariance: Floats  # (d, d); beside a sampler, the Gaussian stand-in for its noise
    affine: Affine | None = None  # `mean`, if that is affine
    sampler: Callable[[Floats, np.random.Generator], Floats] | None = None
    sigma_points: SigmaPoints | None = None  # in place of the default rule
    division_noise: DivisionNoise | None = None
    is_daughter: bool = False
    share: float = 1.0  # the fraction of the survivors, or of the daughters, that take this transition
    key: str = "motion"  # the model's table that describes it

    @classmethod
    def linear(cls, matrix: Floats, covariance: Floats, offset: Floats | None = None) -> Self:
        """x' = matrix x + offset + noise."""
        shift = np.zeros(len(matrix)) if offset is None else offset
        return cls(lambda states: states @ matrix.T + shift, covariance, Affine(matrix, shift))

    @cached_property
    def factor(self) -> Floats:
        """G (d, rank) with G G' = covariance."""
        return noise_factor(self.covariance)

    def sample(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Draw the next state of each row."""
        if self.sampler is not None:
            return self.sampler(states, rng)
        return self.mean(states) + rng.standard_normal((len(states), self.factor.shape[1])) @ self.factor.T
