"""A target's mode, carried in further columns of its state.

With K modes, a state has K - 1 more columns than the user's. Each is 1 if the target is in one of the modes
after the first, and otherwise 0. A component or a particle has one mode, so it has no variance in them.

The mean of those columns over any mixture is then the probability of each mode. So moment matching keeps the
probabilities and, through the covariance with the other columns, each mode's own mean. Only the covariances
within the modes are pooled. `Modes.separated` takes such a Gaussian apart again.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import AfterValidator

from cphd.models.part import InvalidKeyError, Probability, suggestion
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Gaussians, Mixture, Moments, collapse
from cphd.numerics.records import take_rows

Weighted = TypeVar("Weighted", bound=Any)  # a named record with weights, means and covariances

_LEAST_PROBABILITY = 1e-10  # below it, a mode's own mean would be mostly rounding error


def sums_to_one(probabilities: Any) -> Any:
    """Refuse a table or a row of probabilities that does not."""
    total = sum(probabilities.values() if isinstance(probabilities, Mapping) else probabilities)
    if abs(total - 1) > 1e-6:
        raise ValueError(f"must sum to 1, not {total:.9g}")
    return probabilities


ModeLaw = Annotated[dict[str, Probability], AfterValidator(sums_to_one)]


def draw_indices(weights: Floats, rng: np.random.Generator) -> Ints:
    """For each column of the weights (choices, n), a row drawn in proportion to them."""
    cumulative = np.cumsum(weights, axis=0)
    return np.count_nonzero(rng.random(weights.shape[1]) >= cumulative / cumulative[-1], axis=0)


class SeparatedModes(NamedTuple):
    """Gaussians that each have one mode."""

    rows: Ints  # (n,), the Gaussian that each is a part of
    modes: Ints  # (n,)
    shares: Floats  # (n,), the probability of its mode there
    means: Floats
    covariances: Floats


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a model. Its methods take arrays whose last columns are the mode's."""

    names: tuple[str, ...]  # none if the motion does not switch
    usual: Floats  # (K,), the law of a new target for which the model gives none

    @property
    def count(self) -> int:
        """K"""
        return len(self.usual)

    @property
    def width(self) -> int:
        """The number of further columns."""
        return self.count - 1

    @cached_property
    def indicators(self) -> Floats:
        """The further columns (K, K - 1) of a target in each mode."""
        return np.eye(self.count)[:, 1:]

    def index(self, key: str, name: str) -> int:
        """Of the mode that this key of the model names."""
        if not self.names:
            raise InvalidKeyError((key, 'the motion has no modes; they need kind = "switching"'))
        if name not in self.names:
            raise InvalidKeyError((key, f"there is no mode '{name}'; {suggestion(name, self.names)}"))
        return self.names.index(name)

    def law(self, table: Mapping[str, float] | None) -> Floats:
        """(K,), from a key `modes`."""
        if table is None:
            return self.usual
        law = np.zeros(self.count)
        for name, probability in table.items():
            law[self.index("modes", name)] = probability
        return law / law.sum()

    def in_order(self, key: str, by_name: Mapping[str, Any]) -> list[Any]:
        """The values of a table that must have one for every mode."""
        for name in by_name:
            self.index(key, name)
        missing = [name for name in self.names if name not in by_name]
        if missing or not by_name:
            raise InvalidKeyError((key, f"needs a value for {', '.join(missing) or 'each mode'}"))
        return [by_name[name] for name in self.names]

    def probabilities(self, states: Floats) -> Floats:
        """(n, K), of states or of the means of Gaussians."""
        later = states[:, states.shape[1] - self.width :].clip(0, 1)
        first = np.maximum(1 - later.sum(axis=1), 0)
        both = np.column_stack([first, later])
        return np.asarray(both / both.sum(axis=1, keepdims=True))

    def of(self, states: Floats) -> Ints:
        """(n,): the likeliest mode of each state."""
        return self.probabilities(states).argmax(axis=1) if self.width else np.zeros(len(states), np.int64)

    def mean_of(
        self, functions: Sequence[Callable[[Floats, float], Floats]], states: Floats, time: float
    ) -> Floats:
        """For each state, its mode's function; or their mean, if its mode is in doubt."""
        total = None
        for function, probabilities in zip(functions, self.probabilities(states).T, strict=True):
            rows = np.flatnonzero(probabilities)
            values = function(states[rows], time)
            if total is None:
                total = np.zeros((len(states), *values.shape[1:]))
            total[rows] += (probabilities[rows] * values.T).T
        assert total is not None
        return total

    def named_probabilities(self, states: Floats) -> Floats:
        """`probabilities` as users get them: with no columns if the motion does not switch."""
        return self.probabilities(states) if self.names else np.empty((len(states), 0))

    def columns(self, probabilities: Floats) -> dict[str, Any]:
        """The further columns of a table: the likeliest mode, and the probability of each."""
        if not self.names:
            return {}
        likeliest = np.array(self.names, dtype=object)[probabilities.argmax(axis=1)]
        return {"mode": likeliest} | {f"p_{name}": probabilities[:, k] for k, name in enumerate(self.names)}

    def stripped(self, states: Floats) -> Floats:
        """Without the mode's columns."""
        return states[:, : -self.width] if self.width else states

    def marginals(self, gaussians: Gaussians) -> Moments:
        """Without the mode's columns."""
        size = gaussians.means.shape[1] - self.width
        return Moments(gaussians.means[:, :size], gaussians.covariances[:, :size, :size])

    def joined(self, marginals: Gaussians, laws: Floats) -> Moments:
        """With the columns of a mode that is independent of the rest, and has these laws (n or 1, K)."""
        if not self.width:
            return Moments(marginals.means.copy(), marginals.covariances.copy())
        count, size = marginals.means.shape
        later = np.broadcast_to(laws[:, 1:], (count, self.width))
        covariances = np.zeros((count, size + self.width, size + self.width))
        covariances[:, :size, :size] = marginals.covariances
        covariances[:, size:, size:] = later[:, :, None] * (np.eye(self.width) - later[:, None])
        return Moments(np.hstack([marginals.means, later]), covariances)

    def separated(self, gaussians: Gaussians) -> SeparatedModes:
        """Each Gaussian as one for each mode that it may be in.

        With the probability p of a mode, and the covariance c of the state with that mode's column, the
        mode's mean is m + c / p. Their common covariance is P less the spread of those means.
        """
        count, whole = gaussians.means.shape
        size = whole - self.width
        probabilities = self.probabilities(gaussians.means)
        is_possible = probabilities > _LEAST_PROBABILITY
        later = gaussians.covariances[:, size:, :size]  # (n, K - 1, size)
        crosses = np.concatenate([-later.sum(axis=1, keepdims=True), later], axis=1)
        offsets = crosses / np.where(is_possible, probabilities, np.inf)[:, :, None]
        within = np.zeros((count, whole, whole))
        within[:, :size, :size] = gaussians.covariances[:, :size, :size] - crosses.mT @ offsets

        rows, modes = np.nonzero(is_possible)
        means = np.hstack([gaussians.means[rows, :size] + offsets[rows, modes], self.indicators[modes]])
        return SeparatedModes(rows, modes, probabilities[rows, modes], means, within[rows])

    def rows_by_mode(self, weighted: Any) -> Mixture:
        """Weighted Gaussians as K rows each. Row i K + k has the part of the i-th that is in mode k."""
        if not self.width:
            return Mixture(weighted.weights.copy(), weighted.means.copy(), weighted.covariances.copy())
        parts = self.separated(weighted)
        weights = weighted.weights[parts.rows] * parts.shares
        count = len(weighted.weights) * self.count
        return collapse(parts.rows * self.count + parts.modes, count, weights, parts.means, parts.covariances)

    def mode_rows(self, rows: Ints) -> Ints:
        """The K rows of `rows_by_mode` for each of these."""
        return (rows[:, None] * self.count + np.arange(self.count)).ravel()

    def in_each(self, states: Floats) -> list[Floats]:
        """The same states (n, D), put in each mode in turn."""
        own = self.stripped(states)
        return [np.hstack([own, np.tile(indicators, (len(own), 1))]) for indicators in self.indicators]

    def with_one_mode_each(self, weighted: Weighted) -> Weighted:
        """A record of weighted Gaussians, with a row for each mode that each of them may be in."""
        if not self.width or not weighted.covariances[:, -self.width :, -self.width :].any():
            return weighted
        parts = self.separated(weighted)
        rows = take_rows(weighted, parts.rows)
        return rows._replace(
            weights=rows.weights * parts.shares, means=parts.means, covariances=parts.covariances
        )

    def draw(self, states: Floats, law: Floats, rng: np.random.Generator) -> None:
        """Give each of these states (n, D) a mode from the law (K,), in place."""
        if self.width:
            states[:, -self.width :] = self.indicators[rng.choice(self.count, len(states), p=law)]


NO_MODES = Modes((), np.ones(1))
