"""Which filter is the best by a score, and which cannot be told from it."""

from typing import NamedTuple

import numpy as np

from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import MIN_SAMPLES, Mean, mean, paired_difference


class Standings(NamedTuple):
    """A world's filters against the best of them, by paired t-tests with Bonferroni's correction."""

    score: np.ndarray  # (F,), the means
    order: list[int]  # the filters that have a score, best first; of equals, the cheapest
    gaps: dict[int, Mean]  # each other filter's score minus the best's
    tied: list[int]  # those that are not measurably worse

    @property
    def best(self) -> int:
        return self.order[0]

    @property
    def is_tested(self) -> bool:
        """Whether there are enough samples to test every gap."""
        return all(gap.count >= MIN_SAMPLES for gap in self.gaps.values())


def standings(world: WorldResults, metric: str, sign: int) -> Standings:
    """`sign` is the factor that makes a lower score the better one."""
    score = mean(world.run_means[metric]).value
    cost = mean(world.ranked_cost).value
    scored = [index for index, value in enumerate(score) if not np.isnan(value)]
    order = sorted(scored, key=lambda index: (sign * score[index], cost[index]))
    best, *others = order
    gaps = {other: paired_difference(world, metric, other, best) for other in others}
    tied = [other for other, gap in gaps.items() if not is_worse(gap, sign, len(gaps))]
    return Standings(score, order, gaps, tied)


def is_worse(gap: Mean, sign: int, rivals: int) -> bool:
    return bool(gap.count >= MIN_SAMPLES and sign * gap.value > gap.margin_among(rivals))
