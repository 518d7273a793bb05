"""Weighted Gaussians that remember whose they are."""

from collections.abc import Sequence
from typing import NamedTuple

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Gaussians, Mixture, collapse
from cphd.numerics.records import concatenate_rows


class Beliefs(NamedTuple):
    """Each row says that a target exists with some weight, and has a Gaussian state."""

    owners: Ints  # (n,), the node, track or birth that each row belongs to
    weights: Floats  # (n,)
    means: Floats  # (n, d)
    covariances: Floats  # (n, d, d)

    def rows(self, rows: Ints | slice) -> "Beliefs":
        """Only these rows. An array of indices gives copies, and a slice gives views."""
        if isinstance(rows, slice):
            return Beliefs(self.owners[rows], self.weights[rows], self.means[rows], self.covariances[rows])
        # `take` is several times faster than indexing.
        means = self.means.take(rows, axis=0)
        covariances = self.covariances.take(rows, axis=0)
        return Beliefs(self.owners[rows], self.weights[rows], means, covariances)

    def with_weights(self, weights: Floats) -> "Beliefs":
        return Beliefs(self.owners, weights, self.means, self.covariances)

    def with_states(self, states: Gaussians) -> "Beliefs":
        return Beliefs(self.owners, self.weights, states.means, states.covariances)

    def collapsed(self, owner_count: int) -> Mixture:
        """One Gaussian for each owner, by moment matching."""
        return collapse(self.owners, owner_count, self.weights, self.means, self.covariances)


def join_beliefs(parts: Sequence[Beliefs]) -> Beliefs:
    """The rows of all, in order. There must be at least one part."""
    filled = [part for part in parts if len(part.owners)]
    if len(filled) > 1:
        return concatenate_rows(filled)
    return filled[0] if filled else parts[0]
