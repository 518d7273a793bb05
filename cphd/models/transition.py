"""A Markov transition: where one target goes, or where one daughter appears, over one interval."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cphd.models.bounds import UNBOUNDED, StateBounds
from cphd.models.noise import noise_factor
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians, SigmaPoints

Sampler = Callable[[Floats, np.random.Generator], Floats]  # states (n, d) -> draws of the next (n, d)


class Affine(NamedTuple):
    """The map x -> matrix x + offset."""

    matrix: Floats  # (d, d)
    offset: Floats  # (d,)


class DivisionNoise(NamedTuple):
    """The covariances (d, d) of the two Gaussian noises of a division's daughters."""

    shared: Floats  # moves both daughters the same way
    opposite: Floats  # moves them in opposite directions


class VaryingNoise(NamedTuple):
    """Gaussian noise whose covariance depends on the state from which a target sets out."""

    covariances: Callable[[Gaussians], Floats]  # (n, d, d), averaged over each Gaussian
    sampler: Sampler  # draws the whole transition
    # Roughly the variances (n, d) for single states; None if the transition's own covariance is as good.
    variances: Callable[[Floats], Floats] | None


@dataclass(frozen=True)
class Transition:
    """x' = mean(x) + noise, with Gaussian noise unless a sampler draws x' itself.

    A survivor's transition leads from a target to itself, and a daughter's from a parent to a new target.
    """

    mean: Callable[[Floats], Floats]  # (n, d) -> (n, d)
    covariance: Floats  # (d, d); beside a sampler or varying noise, a rough stand-in, which may be 0
    affine: Affine | None = None  # `mean`, if that is affine
    rough_mean: Callable[[Floats], Floats] | None = None  # quicker, with an error far below the noise
    sampler: Sampler | None = None  # the user's, whose noise need not be Gaussian
    varying_noise: VaryingNoise | None = None
    bounds: StateBounds = UNBOUNDED  # within which x' is put
    depends_on_time: bool = False  # if not, it serves every interval that is equally long
    sigma_points: SigmaPoints | None = None  # in place of the default rule
    division_noise: DivisionNoise | None = None
    is_daughter: bool = False
    share: float = 1.0  # the fraction of the survivors, or of the daughters, that take this transition
    mode: int = 0  # in which it leaves a target
    # (K,), by the mode in which a target or a parent is: the probability that multiplies `share`.
    switching: Floats = field(default_factory=lambda: np.ones(1))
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

    @property
    def is_sampled(self) -> bool:
        """Whether no one Gaussian describes the noise of all states, so that particles must `sample` it."""
        return self.sampler is not None or self.varying_noise is not None

    def sample(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Draw the next state of each row."""
        if self.sampler is not None:
            drawn = self.sampler(states, rng)
        elif self.varying_noise is not None:
            drawn = self.varying_noise.sampler(states, rng)
        else:
            noise = rng.standard_normal((len(states), self.factor.shape[1])) @ self.factor.T
            drawn = self.mean(states) + noise
        return self.bounds.clip(drawn)
