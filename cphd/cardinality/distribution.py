"""A distribution over counts, held on the window where it is not negligible."""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats

TAIL = 1e-30  # probabilities below this fall off the ends of a window
DEEP_TAIL = 1e-290  # the same, for a scan that is too surprising for TAIL


class Cardinality(NamedTuple):
    """The distribution of the number of targets n, which is 0 outside a window of counts.

    Attributes
    ----------
    offset : int
        The least count in the window.
    probabilities : ndarray, shape (k,)
        The probabilities of n = offset, offset + 1, ..., which sum to 1.

    Examples
    --------
    >>> import numpy as np
    >>> from cphd import Cardinality
    >>> count = Cardinality(offset=2, probabilities=np.array([0.25, 0.5, 0.25]))
    >>> count.mode, count.mean, count.probability(4)
    (3, 3.0, 0.25)
    """

    offset: int
    probabilities: Floats

    @property
    def counts(self) -> np.ndarray:
        """The count n to which each of the probabilities belongs, shape (k,)."""
        return np.arange(self.offset, self.offset + len(self.probabilities))

    @property
    def mean(self) -> float:
        """The expected number of targets."""
        return float(self.probabilities @ self.counts)

    @property
    def variance(self) -> float:
        """The variance of the number of targets."""
        return float(self.probabilities @ (self.counts - self.mean) ** 2)

    @property
    def mode(self) -> int:
        """The most probable count: the MAP estimate."""
        return self.offset + int(self.probabilities.argmax())

    def probability(self, n: int) -> float:
        """Give the probability of exactly n targets.

        Parameters
        ----------
        n : int
            The count.

        Returns
        -------
        float
            Its probability, which is 0 outside the window.
        """
        index = n - self.offset
        return float(self.probabilities[index]) if 0 <= index < len(self.probabilities) else 0.0

    def quantile(self, q: float) -> int:
        """Give the least count whose cumulative probability reaches q.

        Parameters
        ----------
        q : float
            A probability, from 0 to 1.

        Returns
        -------
        int
            That count, which is always within the window.
        """
        return self.offset + int(np.searchsorted(np.cumsum(self.probabilities[:-1]), q))
