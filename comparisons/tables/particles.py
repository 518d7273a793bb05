"""How many particles match the mixture, where more stop helping, and which wins at equal CPU time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from comparisons.study.records import PARTICLES
from comparisons.tables.ranking import CRITERIA
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import MIN_SAMPLES, Mean, mean, paired_difference

_ABOUT = 1.25  # costs within this factor count as equal
_NEGLIGIBLE = 0.02  # of the score: a smaller difference does not count, however sure it is


class _Ladder(NamedTuple):
    """Filters of one model that differ only in their number of particles."""

    counts: list[int]  # ascending
    filters: list[int]
    mixture: int | None  # the best of that model


def _ladder(world: WorldResults) -> _Ladder | None:
    """The one that holds the best particle filter."""
    entries, score = world.entry.filters, world.sign * mean(world.run_means[world.criterion]).value
    order = [int(index) for index in np.argsort(score, kind="stable") if np.isfinite(score[index])]
    swept = [index for index in order if type(entries[index].settings.get(PARTICLES)) is int]
    if not swept:
        return None

    def rest(index: int) -> tuple[str, dict[str, Any]]:
        return entries[index].model, entries[index].settings | {PARTICLES: 0}

    counts, filters = zip(
        *sorted((entries[i].settings[PARTICLES], i) for i in swept if rest(i) == rest(swept[0])), strict=True
    )
    mixtures = (i for i in order if (entries[i].backend, entries[i].model) == ("gm", entries[swept[0]].model))
    return _Ladder(list(counts), list(filters), next(mixtures, None)) if len(counts) > 1 else None


def table(world: WorldResults) -> pd.DataFrame:
    if (ladder := _ladder(world)) is None:
        return pd.DataFrame()
    name, rows = world.criterion, []
    score, cost = mean(world.run_means[name]), mean(world.ranked_cost).value
    for count, index in zip(ladder.counts, ladder.filters, strict=True):
        row = {"particles": count, name: score.value[index], f"{name}_se": score.se[index]}
        for column, other in (("against_mixture", ladder.mixture), ("against_most", ladder.filters[-1])):
            if other is not None:
                gap = paired_difference(world, name, index, other)
                value, margin = float(gap.value), float(gap.margin_among(len(ladder.counts)))
                row |= {column: value, f"{column}_low": value - margin, f"{column}_high": value + margin}
        rows.append(row | {"ms_per_scan": cost[index]})
    return pd.DataFrame(rows)


def sentences(world: WorldResults) -> list[str]:
    if (ladder := _ladder(world)) is None:
        return []
    (counts, filters, mixture), name = ladder, world.criterion
    score, cost = mean(world.run_means[name]).value, mean(world.ranked_cost).value
    if paired_difference(world, name, *filters[:2]).count < MIN_SAMPLES:
        return ["There are too few runs or scans to say how many particles are needed."]

    def trails(index: int, other: int) -> bool:
        gap = paired_difference(world, name, index, other)
        return bool(
            world.sign * gap.value > max(gap.margin_among(len(counts)), _NEGLIGIBLE * abs(score[other]))
        )

    def fewest_as_good_as(other: int) -> int:
        """The rung above the highest that trails."""
        return max((rung + 1 for rung, index in enumerate(filters) if trails(index, other)), default=0)

    def interval(gap: Mean) -> str:
        return f"{gap.value:+.2g}, give or take {gap.margin_among(len(counts)):.2g}"

    lines = []
    if mixture is not None:
        if (rung := fewest_as_good_as(mixture)) == len(counts):
            gap = paired_difference(world, name, filters[-1], mixture)
            lines.append(f"Even {counts[-1]:,} particles do not match the mixture ({interval(gap)}).")
        else:
            gap, verb = (
                paired_difference(world, name, filters[rung], mixture),
                "beat" if trails(mixture, filters[rung]) else "match",
            )
            times = f", at {cost[filters[rung]] / cost[mixture]:.2g} times its cost" if cost[mixture] else ""
            fewest = ", the fewest tried," * (not rung)
            lines.append(f"{counts[rung]:,} particles{fewest} {verb} the mixture ({interval(gap)}){times}.")
    if (rung := fewest_as_good_as(filters[-1])) < len(counts) - 1:
        gap = paired_difference(world, name, filters[rung], filters[-1])
        lines.append(
            f"More stop helping measurably at {counts[rung]:,}: against {counts[-1]:,}, "
            f"the difference is {interval(gap)}."
            + " More runs may move that up."
            * bool(world.sign * gap.value > _NEGLIGIBLE * abs(score[filters[-1]]))
        )
    else:
        lines.append(f"More still help at {counts[-1]:,}. To go further, sweep {PARTICLES}.")
    if mixture is not None:
        within = [rung for rung, index in enumerate(filters) if cost[index] <= _ABOUT * cost[mixture]]
        rival, count = filters[rung := max(within, default=0)], counts[rung]
        verdict = (
            "the mixture is better"
            if trails(rival, mixture)
            else "particles are better"
            if trails(mixture, rival)
            else "they are level"
        )
        both = f"{CRITERIA[name][0]} {score[rival]:#.4g} against the mixture's {score[mixture]:#.4g}"
        if within:
            lines.append(
                f"At equal CPU time {verdict}: {count:,} particles cost about as much, and have {both}."
            )
        else:
            opening = (
                "At equal CPU time only the mixture can run"
                if verdict != "the mixture is better"
                else f"At equal CPU time {verdict}"
            )
            lines.append(
                f"{opening}: even {count:,} particles cost {cost[rival]:.2g} ms per scan "
                f"to its {cost[mixture]:.2g}, and have {both}."
            )
    return lines
