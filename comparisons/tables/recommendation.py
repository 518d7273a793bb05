"""Which filter to use, as far as the paired test can tell."""

import numpy as np
import pandas as pd

from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import Mean, mean, paired_difference

MIN_SAMPLES = 5  # below this, Student's interval rests on a normality that OSPA does not have
_CRITERIA = {"ospa_position": "position OSPA", "log_likelihood": "mean log-likelihood"}


def recommend(world: WorldResults, budget_ms: float | None) -> pd.DataFrame:
    """One row: the choices by label, whether the lead is clear, and the same in sentences, one per line."""
    criterion, sign = _CRITERIA[world.criterion], world.sign
    score, cost = mean(world.run_means[world.criterion]).value, mean(world.ms_per_scan).value
    labels = world.labels
    scored = [index for index, value in enumerate(score) if not np.isnan(value)]
    ranked = sorted(scored, key=lambda index: (sign * score[index], cost[index]))
    best = ranked[0]
    gaps = {other: paired_difference(world, world.criterion, other, best) for other in ranked[1:]}
    tied = [other for other, gap in gaps.items() if not _is_worse(gap, sign)]
    untested = any(gap.count < MIN_SAMPLES for gap in gaps.values())
    unresolved = [other for other in tied if _differs(gaps[other])]
    cheapest = None if untested else min([best, *tied], key=lambda index: cost[index])

    def described(index: int) -> str:
        return f"{labels[index]}, with {criterion} {score[index]:#.4g} at {cost[index]:.3g} ms per scan"

    most = "most accurate" if world.settings.has_truth else "best fit to the detections"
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
            lines.append(_explain_tie(world, f"{labels[rival]} and {labels[best]}", gaps[rival]))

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


def _is_worse(gap: Mean, sign: int) -> bool:
    return bool(gap.count >= MIN_SAMPLES and sign * gap.value > gap.margin)


def _too_few(world: WorldResults) -> str:
    if world.settings.recorded:
        return f"The recording's scans ({len(world.times)}) are too few"
    return f"The runs ({len(world.records)}) are too few"


def _differs(gap: Mean) -> bool:
    return bool(gap.value != 0 or gap.se != 0)


def _explain_tie(world: WorldResults, pair: str, gap: Mean) -> str:
    if not _differs(gap):
        return f"The scores of {pair} are identical."
    return (
        f"{_too_few(world)} to tell whether {pair} differ: the difference is {gap.value:+.2g}, give or take "
        f"{gap.margin:.2g} (95% interval)."
    )
