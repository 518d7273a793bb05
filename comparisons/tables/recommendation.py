"""Which filter to use, as far as the paired test can tell."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from comparisons.metrics.reliability import LOST_SCANS
from comparisons.tables import frames, particles
from comparisons.tables.ranking import CRITERIA
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import MIN_SAMPLES, Mean, mean, paired_difference

_OVERCONFIDENT = 0.88  # a coverage below this is more than a model's usual slack
_LOSING = 0.02  # of the targets


class _Ranking(NamedTuple):
    """A world's filters against the best of them, by paired t-tests with Bonferroni's correction."""

    world: WorldResults
    score: np.ndarray  # (F,), the mean of the criterion
    cost: np.ndarray  # (F,), in ms per scan
    order: list[int]  # the filters that have a score, best first
    gaps: dict[int, Mean]  # each other filter's score minus the best's
    tied: list[int]  # those that are not measurably worse

    @property
    def best(self) -> int:
        return self.order[0]

    @property
    def untested(self) -> bool:
        """Whether any test has too few samples."""
        return any(gap.count < MIN_SAMPLES for gap in self.gaps.values())

    @property
    def unresolved(self) -> list[int]:
        """The tied filters whose scores are not identical to the best's, so more runs could part them."""
        return [other for other in self.tied if _differs(self.gaps[other])]

    @property
    def cheapest_as_good(self) -> int | None:
        if self.untested:
            return None
        return min([self.best, *self.tied], key=lambda index: self.cost[index])

    def best_within(self, budget_ms: float) -> int | None:
        return next((index for index in self.order if self.cost[index] <= budget_ms), None)

    def described(self, index: int) -> str:
        label = self.world.labels[index]
        criterion = CRITERIA[self.world.criterion].name
        return f"{label}, with {criterion} {self.score[index]:#.4g} at {self.cost[index]:.3g} ms per scan"


def _rank(world: WorldResults) -> _Ranking:
    score = mean(world.run_means[world.criterion]).value
    cost = mean(world.ranked_cost).value
    scored = [index for index, value in enumerate(score) if not np.isnan(value)]
    order = sorted(scored, key=lambda index: (world.sign * score[index], cost[index]))
    best, *others = order
    gaps = {other: paired_difference(world, world.criterion, other, best) for other in others}
    tied = [other for other, gap in gaps.items() if not _is_worse(gap, world.sign, len(gaps))]
    return _Ranking(world, score, cost, order, gaps, tied)


def recommend(world: WorldResults, budget_ms: float | None) -> pd.DataFrame:
    """One row: the choices by label, whether the lead is clear, and the same in sentences, one per line."""
    ranking = _rank(world)
    labels = world.labels
    lines = [
        *_between_backends(world, len(ranking.gaps)),
        _about_the_best(ranking),
        *_about_its_rivals(ranking),
        *particles.sentences(world),
        *_cautions(world, ranking.best),
        *_about_the_floor(world),
    ]

    affordable = None
    if budget_ms is not None:
        affordable = ranking.best_within(budget_ms)
        if affordable is None:
            fastest = ranking.described(int(np.nanargmin(ranking.cost)))
            lines.append(f"No filter stays within {budget_ms:g} ms per scan. The fastest is {fastest}.")
        else:
            lines.append(f"The best within {budget_ms:g} ms per scan is {ranking.described(affordable)}.")
    failing = [labels[index] for index in np.flatnonzero(~world.finished.all(axis=0))]
    if failing:
        lines.append(f"Some runs failed for {', '.join(failing)}; leaving them out may flatter the means.")

    cheapest = ranking.cheapest_as_good
    row = {
        "most_accurate": labels[ranking.best],
        "clear_winner": bool(ranking.gaps) and not ranking.tied,
        "too_few_runs": ranking.untested or bool(ranking.unresolved),
        "cheapest_as_good": None if cheapest is None else labels[cheapest],
        "best_within_budget": None if affordable is None else labels[affordable],
        "text": "\n".join(lines),
    }
    return pd.DataFrame([row])


def _about_the_best(ranking: _Ranking) -> str:
    """Which filter leads, and how sure that is."""
    world = ranking.world
    best = ranking.described(ranking.best)
    most = "best fit to the detections" if world.criterion == "log_likelihood" else "most accurate"
    if not ranking.gaps:
        return f"There is nothing to compare: the only filter with results is {best}."
    if ranking.untested:
        return f"{_too_few(world)} to tell the filters apart. The {most} so far is {best}."
    if not ranking.tied:
        return f"The {most} is {best}. The paired test puts it ahead of every other filter."
    rivals = ", ".join(world.labels[other] for other in ranking.tied)
    return (
        f"No single winner. The {most} on average is {best}, but the paired test cannot "
        f"tell it from {rivals}."
    )


def _about_its_rivals(ranking: _Ranking) -> list[str]:
    """Whether a cheaper filter does as well, and how close a tie is."""
    cheapest = ranking.cheapest_as_good
    if not ranking.gaps or cheapest is None:
        return []
    if cheapest != ranking.best:
        lines = [f"The cheapest that the test cannot tell from it is {ranking.described(cheapest)}."]
    elif ranking.cost[ranking.best] == np.nanmin(ranking.cost):
        lines = ["It is also the cheapest."]
    else:
        lines = ["Every cheaper filter is measurably worse."]
    if ranking.tied:
        labels = ranking.world.labels
        rival = (ranking.unresolved or ranking.tied)[0]
        pair = f"{labels[rival]} and {labels[ranking.best]}"
        lines.append(_explain_tie(ranking.world, pair, ranking.gaps[rival], len(ranking.gaps)))
    return lines


def _between_backends(world: WorldResults, rivals: int) -> list[str]:
    """The best of one backend against the best of the other, and what lies behind a difference."""
    pair = world.best_of_each_backend[:2]
    if len(pair) < 2:
        return []
    better, worse = pair
    gap = paired_difference(world, world.criterion, worse, better)
    if gap.count < MIN_SAMPLES:
        return []
    first = world.entry.filters[better].backend
    second = world.entry.filters[worse].backend
    means = {name: mean(values[:, pair]).value for name, values in world.run_means.items()}
    scores = means[world.criterion]
    costs = mean(world.ranked_cost[:, pair]).value
    both = f"{CRITERIA[world.criterion].name} {scores[0]:#.4g} on {first} and {scores[1]:#.4g} on {second}"
    if not _is_worse(gap, world.sign, rivals):
        cheaper = first if costs.argmin() == 0 else second
        return [f"The backends cannot be told apart at their best, with {both}; {cheaper} is the cheaper."]
    line = f"Backend {first} is the better at its best, with {both}, "
    line += f"at {costs[0]:.2g} and {costs[1]:.2g} ms per scan."
    lost = means.get("lost_share", np.zeros(2))
    if lost[1] - lost[0] > _LOSING:
        line += f" {second} loses {lost[1]:.0%} of its targets for good, against {lost[0]:.0%}."
    coverage = means.get("coverage", np.zeros(2))
    if coverage[1] < _OVERCONFIDENT < coverage[0]:
        line += f" {second} is overconfident: its 95% regions hold {coverage[1]:.0%} of its targets."
    return [line]


def _cautions(world: WorldResults, best: int) -> list[str]:
    """What the winner's mean hides."""
    lines = []
    label = world.labels[best]
    absent = np.full(world.finished.shape, np.nan)
    coverage = mean(world.run_means.get("coverage", absent)[:, best])
    if coverage.value + np.nan_to_num(coverage.se) < _OVERCONFIDENT:
        lines.append(
            f"Warning: {label} is overconfident. "
            f"Its 95% regions hold the truth {coverage.value:.0%} of the time."
        )
    lost = mean(world.run_means.get("lost_share", absent)[:, best])
    if lost.value - np.nan_to_num(lost.se) > _LOSING:
        lines.append(
            f"Warning: {label} loses targets. Of those that it had, "
            f"{lost.value:.0%} had no estimate in their last {LOST_SCANS} scans."
        )
    empty = int(world.empty.sum())
    if empty:
        line = f"{empty} of {len(world.records)} runs had no target at all, which flatters every filter."
        errors = mean(world.run_means["ospa_position"][~world.empty, best]).value
        if np.isfinite(errors):
            line += f" On the others, the position OSPA of {label} is {errors:#.4g}."
        lines.append(line)
    return lines


def _about_the_floor(world: WorldResults) -> list[str]:
    """The known-association bound, if the study has one."""
    floor = frames.floor(world)
    if not len(floor):
        return []
    bounds = zip(floor["floor"], floor["ospa_position"], strict=True)
    both = " and ".join(f"{value:#.3g} {name}" for name, value in bounds)
    runs = floor["runs"][0]
    which_runs = f", on the first {runs} runs" if runs < len(world.records) else ""
    return [f"Told which detection is whose, the model reaches a position OSPA of {both}{which_runs}."]


def _is_worse(gap: Mean, sign: int, rivals: int) -> bool:
    return bool(gap.count >= MIN_SAMPLES and sign * gap.value > gap.margin_among(rivals))


def _too_few(world: WorldResults) -> str:
    if world.settings.recorded:
        return f"The recording's scans ({len(world.times)}) are too few"
    return f"The runs ({len(world.records)}) are too few"


def _differs(gap: Mean) -> bool:
    return bool(gap.value != 0 or gap.se != 0)


def _explain_tie(world: WorldResults, pair: str, gap: Mean, rivals: int) -> str:
    if not _differs(gap):
        return f"The scores of {pair} are identical."
    adjusted = f", adjusted for {rivals} rivals" if rivals > 1 else ""
    return (
        f"{_too_few(world)} to tell whether {pair} differ: the difference is {gap.value:+.2g}, give or take "
        f"{gap.margin_among(rivals):.2g} (95% interval{adjusted})."
    )
