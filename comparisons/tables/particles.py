"""How many particles match the mixture, where more stop helping, and which wins at equal CPU time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from comparisons.study.records import PARTICLES, FilterEntry
from comparisons.tables.ranking import CRITERIA
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import MIN_SAMPLES, Mean, mean, paired_difference, to_figures

_ABOUT = 1.25  # costs within this factor count as equal
_NEGLIGIBLE = 0.02  # of the score: a smaller difference does not count, however sure it is


class _ParticleSweep(NamedTuple):
    """Filters of one model that differ only in their number of particles."""

    world: WorldResults
    counts: list[int]  # of particles, ascending; a level is an index into these
    filters: list[int]  # the world's filter at each level
    mixture: int | None  # the best Gaussian mixture of that model
    score: Mean  # of all the world's filters, on the ranked criterion
    cost: np.ndarray  # of all its filters, in ms per scan

    def gap(self, index: int, other: int) -> Mean:
        """One filter's score minus another's."""
        return paired_difference(self.world, self.world.criterion, index, other)

    def margin(self, gap: Mean) -> np.ndarray:
        """Half the width of its 95% interval, adjusted for the number of levels."""
        return gap.margin_among(len(self.counts))

    def negligible(self, index: int) -> float:
        """The largest difference from a filter's score that does not matter."""
        return _NEGLIGIBLE * abs(self.score.value[index])

    def trails(self, index: int, other: int) -> bool:
        """Whether a filter is worse than another, both surely and by enough to matter."""
        gap = self.gap(index, other)
        return bool(self.world.sign * gap.value > max(self.margin(gap), self.negligible(other)))

    def fewest_as_good_as(self, other: int) -> int:
        """The level above the highest that trails a filter."""
        trailing = [level for level, index in enumerate(self.filters) if self.trails(index, other)]
        return max(trailing, default=-1) + 1

    def interval(self, gap: Mean) -> str:
        return f"{gap.value:+.2g}, give or take {self.margin(gap):.2g}"


def _particle_sweep(world: WorldResults) -> _ParticleSweep | None:
    """The one that holds the best particle filter."""
    entries = world.entry.filters
    score = mean(world.run_means[world.criterion])
    order = np.argsort(world.sign * score.value, kind="stable").tolist()
    ranked = [index for index in order if np.isfinite(score.value[index])]
    swept = [index for index in ranked if type(entries[index].settings.get(PARTICLES)) is int]
    if not swept:
        return None
    best = entries[swept[0]]

    def differs_only_in_particles(entry: FilterEntry) -> bool:
        ignored = {PARTICLES: 0}
        return entry.model == best.model and entry.settings | ignored == best.settings | ignored

    filters = [index for index in swept if differs_only_in_particles(entries[index])]
    if len(filters) < 2:
        return None
    filters.sort(key=lambda index: (entries[index].settings[PARTICLES], index))
    mixtures = [
        index for index in ranked if entries[index].backend == "gm" and entries[index].model == best.model
    ]
    return _ParticleSweep(
        world=world,
        counts=[entries[index].settings[PARTICLES] for index in filters],
        filters=filters,
        mixture=mixtures[0] if mixtures else None,
        score=score,
        cost=mean(world.ranked_cost).value,
    )


def table(world: WorldResults) -> pd.DataFrame:
    """The score at each number of particles, and its differences from the mixture and the most particles."""
    sweep = _particle_sweep(world)
    if sweep is None:
        return pd.DataFrame()
    name = world.criterion
    rivals = {"against_mixture": sweep.mixture, "against_most": sweep.filters[-1]}
    rows = []
    for count, index in zip(sweep.counts, sweep.filters, strict=True):
        row = {"particles": count, name: sweep.score.value[index], f"{name}_se": sweep.score.se[index]}
        for column, other in rivals.items():
            if other is not None:
                gap = sweep.gap(index, other)
                value = float(gap.value)
                margin = float(sweep.margin(gap))
                row |= {column: value, f"{column}_low": value - margin, f"{column}_high": value + margin}
        rows.append(row | {"ms_per_scan": sweep.cost[index]})
    return pd.DataFrame(rows)


def sentences(world: WorldResults) -> list[str]:
    """What the table shows, for the recommendation; nothing if the particles were not swept."""
    sweep = _particle_sweep(world)
    if sweep is None:
        return []
    if sweep.gap(sweep.filters[0], sweep.filters[1]).count < MIN_SAMPLES:
        return ["There are too few runs or scans to say how many particles are needed."]
    if sweep.mixture is None:
        return [_where_more_stop_helping(sweep)]
    return [
        _how_many_match(sweep, sweep.mixture),
        _where_more_stop_helping(sweep),
        _at_equal_cost(sweep, sweep.mixture),
    ]


def _how_many_match(sweep: _ParticleSweep, mixture: int) -> str:
    level = sweep.fewest_as_good_as(mixture)
    if level == len(sweep.counts):
        gap = sweep.gap(sweep.filters[-1], mixture)
        return f"Even {sweep.counts[-1]:,} particles do not match the mixture ({sweep.interval(gap)})."
    index = sweep.filters[level]
    gap = sweep.gap(index, mixture)
    verb = "beat" if sweep.trails(mixture, index) else "match"
    fewest = ", the fewest tried," if level == 0 else ""
    times = ""
    if sweep.cost[mixture]:  # a coarse clock can give 0
        times = f", at {sweep.cost[index] / sweep.cost[mixture]:.2g} times its cost"
    return f"{sweep.counts[level]:,} particles{fewest} {verb} the mixture ({sweep.interval(gap)}){times}."


def _where_more_stop_helping(sweep: _ParticleSweep) -> str:
    most = sweep.filters[-1]
    level = sweep.fewest_as_good_as(most)
    if level >= len(sweep.counts) - 1:
        return f"More still help at {sweep.counts[-1]:,}. To go further, sweep {PARTICLES}."
    gap = sweep.gap(sweep.filters[level], most)
    sentence = (
        f"More stop helping measurably at {sweep.counts[level]:,}: against {sweep.counts[-1]:,}, "
        f"the difference is {sweep.interval(gap)}."
    )
    if sweep.world.sign * gap.value > sweep.negligible(most):
        sentence += " More runs may move that up."
    return sentence


def _at_equal_cost(sweep: _ParticleSweep, mixture: int) -> str:
    cost = sweep.cost
    score = sweep.score.value
    affordable = [level for level, index in enumerate(sweep.filters) if cost[index] <= _ABOUT * cost[mixture]]
    level = max(affordable, default=0)
    rival = sweep.filters[level]
    count = sweep.counts[level]
    if sweep.trails(rival, mixture):
        finding = "the mixture is better"
    elif not affordable:
        finding = "only the mixture can run"
    elif sweep.trails(mixture, rival):
        finding = "particles are better"
    else:
        finding = "they are level"
    name = CRITERIA[sweep.world.criterion].name
    both = f"{name} {to_figures(score[rival], 4)} against the mixture's {to_figures(score[mixture], 4)}"
    if affordable:
        return f"At equal CPU time {finding}: {count:,} particles cost about as much, and have {both}."
    return (
        f"At equal CPU time {finding}: even {count:,} particles cost {cost[rival]:.2g} ms per scan "
        f"to its {cost[mixture]:.2g}, and have {both}."
    )
