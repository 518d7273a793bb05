"""Where a filter's runs get their random numbers."""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np


class Randomness(NamedTuple):
    """A seed starts every run alike. A caller's own generator is drawn from as it stands."""

    source: np.random.Generator
    is_callers: bool = False

    @classmethod
    def of(cls, seed_or_generator: Any) -> "Randomness":
        return cls(
            np.random.default_rng(seed_or_generator), isinstance(seed_or_generator, np.random.Generator)
        )

    def generator(self) -> np.random.Generator:
        """For one run."""
        return self.source if self.is_callers else deepcopy(self.source)
