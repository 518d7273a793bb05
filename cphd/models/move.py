"""Where one target goes, or one daughter appears, over one interval."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cphd.models.noise import noise_factor
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import SigmaPoints


class DivisionNoise(NamedTuple):
    """The Gaussian parts of the noise of a division's daughters: covariances (d, d)."""

    shared: Floats
    opposite: Floats


@dataclass(frozen=True)
class Move:
    """x' = mean(x) + noise, with Gaussian noise unless a sampler draws x' itself."""

    mean: Callable[[Floats], Floats]  # (n, d) -> (n, d)
    covariance: Floats  # (d, d); beside a sampler, the Gaussian stand-in for its noise
    affine: tuple[Floats, Floats] | None = None  # F (d, d) and offset (d,), where mean(x) = F x + offset
    sampler: Callable[[Floats, np.random.Generator], Floats] | None = None
    sigma_points: SigmaPoints | None = None  # in place of the default rule
    mirrored: DivisionNoise | None = None  # for a division

    @classmethod
    def linear(cls, matrix: Floats, covariance: Floats, offset: Floats | None = None) -> Self:
        """x' = matrix x + offset + noise."""
        shift = np.zeros(len(matrix)) if offset is None else offset
        return cls(lambda states: states @ matrix.T + shift, covariance, (matrix, shift))

    @cached_property
    def factor(self) -> Floats:
        """G (d, rank) with G G' = covariance."""
        return noise_factor(self.covariance)

    def sample(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Draw the next state of each row."""
        if self.sampler is not None:
            return self.sampler(states, rng)
        return self.mean(states) + rng.standard_normal((len(states), self.factor.shape[1])) @ self.factor.T
