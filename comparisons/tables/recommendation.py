"""Which filter to use, as far as the paired test can tell."""

import numpy as np
import pandas as pd

from comparisons.metrics.reliability import LOST_SCANS
from comparisons.tables import frames, particles
from comparisons.tables.ranking import CRITERIA
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import MIN_SAMPLES, Mean, mean, paired_difference

_OVERCONFIDENT = 0.88  # a coverage below this is more than a model's usual slack
_LOSING = 0.02  # of the targets


def recommend(world: WorldResults, budget_ms: float | None) -> pd.DataFrame:
    """One row: the choices by label, whether the lead is clear, and the same in sentences, one per line."""
    criterion, sign = CRITERIA[world.criterion]
    score, cost = mean(world.run_means[world.criterion]).value, mean(world.ranked_cost).value
    labels = world.labels
    scored = [index for index, value in enumerate(score) if not np.isnan(value)]
    ranked = sorted(scored, key=lambda index: (sign * score[index], cost[index]))
    best = ranked[0]
    gaps = {other: paired_difference(world, world.criterion, other, best) for other in ranked[1:]}
    tied = [other for other, gap in gaps.items() if not _is_worse(gap, sign, len(gaps))]
    untested = any(gap.count < MIN_SAMPLES for gap in gaps.values())
    unresolved = [other for other in tied if _differs(gaps[other])]
    cheapest = None if untested else min([best, *tied], key=lambda index: cost[index])

    def described(index: int) -> str:
        return f"{labels[index]}, with {criterion} {score[index]:#.4g} at {cost[index]:.3g} ms per scan"

    most = "best fit to the detections" if world.criterion == "log_likelihood" else "most accurate"
    if not gaps:
        lines = [f"There is nothing to compare: the only filter with results is {described(best)}."]
    elif untested:
        lines = [f"{_too_few(world)} to tell the filters apart. The {most} so far is {described(best)}."]
    elif not tied:
        lines = [f"The {most} is {described(best)}. The paired test puts it ahead of every other filter."]
    else:
        rivals = ", ".join(labels[other] for other in tied)
        lines = [
            f"No single winner. The {most} on average is {described(best)}, but the paired test cannot "
            f"tell it from {rivals}."
        ]
    if gaps and cheapest is not None:
        if cheapest != best:
            lines.append(f"The cheapest that the test cannot tell from it is {described(cheapest)}.")
        elif cost[best] == np.nanmin(cost):
            lines.append("It is also the cheapest.")
        else:
            lines.append("Every cheaper filter is measurably worse.")
        if tied:
            rival = (unresolved or tied)[0]
            lines.append(_explain_tie(world, f"{labels[rival]} and {labels[best]}", gaps[rival], len(gaps)))
    lines = _between_backends(world, len(gaps)) + lines + particles.sentences(world) + _cautions(world, best)

    affordable = None
    if budget_ms is not None:
        affordable = next((index for index in ranked if cost[index] <= budget_ms), None)
        if affordable is None:
            fastest = described(int(np.nanargmin(cost)))
            lines.append(f"No filter stays within {budget_ms:g} ms per scan. The fastest is {fastest}.")
        else:
            lines.append(f"The best within {budget_ms:g} ms per scan is {described(affordable)}.")
    if failing := [labels[index] for index in np.flatnonzero(~world.finished.all(axis=0))]:
        lines.append(f"Some runs failed for {', '.join(failing)}; leaving them out may flatter the means.")

    row = {
        "most_accurate": labels[best],
        "clear_winner": bool(gaps) and not tied,
        "too_few_runs": untested or bool(unresolved),
        "cheapest_as_good": None if cheapest is None else labels[cheapest],
        "best_within_budget": None if affordable is None else labels[affordable],
        "text": "\n".join(lines),
    }
    return pd.DataFrame([row])


def _between_backends(world: WorldResults, rivals: int) -> list[str]:
    """The best of one backend against the best of the other, and what lies behind a difference."""
    if len(pair := world.best_of_each_backend) < 2:
        return []
    better, worse = pair[:2]
    if (gap := paired_difference(world, world.criterion, worse, better)).count < MIN_SAMPLES:
        return []
    first, second = (world.entry.filters[index].backend for index in (better, worse))
    means = {name: mean(values[:, [better, worse]]).value for name, values in world.run_means.items()}
    (ours, theirs), costs = means[world.criterion], mean(world.ranked_cost[:, [better, worse]]).value
    both = f"{CRITERIA[world.criterion][0]} {ours:#.4g} on {first} and {theirs:#.4g} on {second}"
    if not _is_worse(gap, world.sign, rivals):
        cheaper = (first, second)[costs.argmin()]
        return [f"The backends cannot be told apart at their best, with {both}; {cheaper} is the cheaper."]
    line = f"Backend {first} is the better at its best, with {both}, "
    line += f"at {costs[0]:.2g} and {costs[1]:.2g} ms per scan."
    lost, coverage = (means.get(name, np.zeros(2)) for name in ("lost_share", "coverage"))
    if lost[1] - lost[0] > _LOSING:
        line += f" {second} loses {lost[1]:.0%} of its targets for good, against {lost[0]:.0%}."
    if coverage[1] < _OVERCONFIDENT < coverage[0]:
        line += f" {second} is overconfident: its 95% regions hold {coverage[1]:.0%} of its targets."
    return [line]


def _cautions(world: WorldResults, best: int) -> list[str]:
    """What the winner's mean hides."""
    lines, label = [], world.labels[best]
    coverage, lost = (
        mean(world.run_means.get(name, np.nan * world.finished)[:, best]) for name in frames.RELIABILITY
    )
    if coverage.value + np.nan_to_num(coverage.se) < _OVERCONFIDENT:
        lines.append(
            f"Warning: {label} is overconfident. "
            f"Its 95% regions hold the truth {coverage.value:.0%} of the time."
        )
    if lost.value - np.nan_to_num(lost.se) > _LOSING:
        lines.append(
            f"Warning: {label} loses targets. Of those that it had, "
            f"{lost.value:.0%} had no estimate in their last {LOST_SCANS} scans."
        )
    if empty := int(world.empty.sum()):
        errors = mean(world.run_means["ospa_position"][~world.empty, best]).value
        others = (
            f" On the others, the position OSPA of {label} is {errors:#.4g}." if np.isfinite(errors) else ""
        )
        lines.append(
            f"{empty} of {len(world.records)} runs had no target at all, which flatters every filter.{others}"
        )
    if len(floor := frames.floor(world)):
        both = " and ".join(
            f"{value:#.3g} {name}" for name, value in floor[["floor", "ospa_position"]].to_numpy()
        )
        runs = f", on the first {floor['runs'][0]} runs" * int(floor["runs"][0] < len(world.records))
        lines.append(
            f"KnownAssociations which detection is whose, the model reaches a position OSPA of {both}{runs}."
        )
    return lines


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
    return (
        f"{_too_few(world)} to tell whether {pair} differ: the difference is {gap.value:+.2g}, give or take "
        f"{gap.margin_among(rivals):.2g} (95% interval{f', adjusted for {rivals} rivals' * (rivals > 1)})."
    )
