"""A distribution over counts, held on the window where it is not negligible."""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats

TAIL = 1e-30  # probabilities below this fall off the ends of a window
DEEP_TAIL = 1e-290  # the same, for a scan that is too surprising for TAIL


class Cardinality(NamedTuple):
    """P(n = offset + k) = probabilities[k], and 0 outside that window."""

    offset: int
    probabilities: Floats

    @property
    def counts(self) -> np.ndarray:
        """The n of each probability."""
        return np.arange(self.offset, self.offset + len(self.probabilities))

    @property
    def mean(self) -> float:
        return float(self.probabilities @ self.counts)

    @property
    def variance(self) -> float:
        return float(self.probabilities @ (self.counts - self.mean) ** 2)

    @property
    def mode(self) -> int:
        """The most probable count: the MAP estimate."""
        return self.offset + int(self.probabilities.argmax())

    def probability(self, n: int) -> float:
        """The probability of exactly n targets."""
        index = n - self.offset
        return float(self.probabilities[index]) if 0 <= index < len(self.probabilities) else 0.0

    def quantile(self, q: float) -> int:
        """The least count whose cumulative probability reaches q."""
        return self.offset + int(np.searchsorted(np.cumsum(self.probabilities[:-1]), q))
