"""Which filter to use, as far as the paired test can tell."""

import numpy as np
import pandas as pd

from comparisons.tables import particles
from comparisons.tables.cautions import LOSING, OVERCONFIDENT, cautions
from comparisons.tables.ranking import CRITERIA
from comparisons.tables.results import WorldResults
from comparisons.tables.standings import is_worse, standings
from comparisons.tables.statistics import MIN_SAMPLES, Mean, mean, paired_difference, to_figures

_REPRESENTATIONS = {"gm": "the Gaussian mixture", "smc": "particles"}
_MOST_NAMED = 3  # filters in one sentence


def recommend(world: WorldResults, budget_ms: float | None) -> pd.DataFrame:
    """One row: the choices by label, whether the lead is clear, and the advice in sentences, one per line."""
    advice = _Advice(world, budget_ms)
    ranked = advice.ranked

    def label(index: int | None) -> str | None:
        return None if index is None else world.labels[index]

    lines = [
        advice.verdict(),
        *advice.reasons(),
        *advice.about_the_other_backend(),
        *particles.sentences(world),
        *cautions(world, advice.choice),
    ]
    row = {
        "most_accurate": label(ranked.best),
        "clear_winner": bool(ranked.gaps) and not ranked.tied,
        "too_few_runs": advice.is_untested or bool(advice.unresolved),
        "cheapest_as_good": label(advice.cheapest_as_good),
        "best_within_budget": label(advice.best_within_budget),
        "text": "\n".join(lines),
    }
    return pd.DataFrame([row])


class _Advice:
    """The choice among one world's filters. Each filter's figures are given once, so ask in order."""

    def __init__(self, world: WorldResults, budget_ms: float | None) -> None:
        self._world = world
        self._budget_ms = budget_ms
        self._names = world.names
        self._cost = mean(world.ranked_cost).value  # in ms per scan
        self._described: set[int] = set()
        self._superlative = "best fit" if world.criterion == "log_likelihood" else "most accurate"
        self.ranked = ranked = standings(world, world.criterion, world.sign)
        self.is_untested = any(gap.count < MIN_SAMPLES for gap in ranked.gaps.values())
        # The tied filters whose scores are not identical to the best's, so that more runs could part them.
        self.unresolved = [other for other in ranked.tied if _differs(ranked.gaps[other])]

        self.cheapest_as_good = None
        if not self.is_untested:
            self.cheapest_as_good = min([ranked.best, *ranked.tied], key=lambda index: self._cost[index])
        self.best_within_budget = None
        if budget_ms is not None:
            self.best_within_budget = next((i for i in ranked.order if self._cost[i] <= budget_ms), None)
        self.choice = ranked.best if self.cheapest_as_good is None else self.cheapest_as_good
        self._is_too_dear = budget_ms is not None and self._cost[self.choice] > budget_ms
        if self._is_too_dear and self.best_within_budget is not None:
            self.choice = self.best_within_budget

    def verdict(self) -> str:
        """One plain sentence."""
        name = self._names[self.choice]
        if self._is_too_dear and self.best_within_budget is None:
            return f"No filter stays within {self._budget_ms:g} ms per scan."
        if not self.ranked.gaps:
            return f"There is nothing to compare, as only {name} has results."
        if self.is_untested:
            return f"{self._too_few()} to choose a filter."
        if self._is_too_dear:
            return f"Use {name}: it is the {self._superlative} within {self._budget_ms:g} ms per scan."
        if self.ranked.tied:
            return f"Use {name}: no filter is measurably better, and none that is as good is cheaper."
        is_cheapest = self._cost[self.choice] == np.nanmin(self._cost)
        return f"Use {name}: it is the {self._superlative}{', and also the cheapest' * bool(is_cheapest)}."

    def reasons(self) -> list[str]:
        """The figures of the choice, and of those that come near it."""
        ranked = self.ranked
        lines = []
        if self._is_too_dear and self.best_within_budget is None:
            lines.append(f"The fastest is {self._figures(int(np.nanargmin(self._cost)))}.")
        elif self.is_untested:
            lead = f"within {self._budget_ms:g} ms per scan " if self._is_too_dear else ""
            lines.append(f"The {self._superlative} {lead}so far is {self._figures(self.choice)}.")
        else:
            is_affordable = self._budget_ms is not None and not self._is_too_dear
            budget = f", which is within {self._budget_ms:g} ms per scan" if is_affordable else ""
            lines.append(f"It has {self._scores(self.choice)}{budget}.")
        if ranked.best not in self._described:
            lines.append(f"The {self._superlative} on average is {self._figures(ranked.best)}.")
        if ranked.tied and not self.is_untested:
            lines += self._about_ties()
        return lines

    def _about_ties(self) -> list[str]:
        ranked = self.ranked
        rival = self.choice if self.choice in self.unresolved else (self.unresolved or ranked.tied)[0]
        gap = ranked.gaps[rival]
        pair = f"{self._names[rival]} and {self._names[ranked.best]}"
        if _differs(gap):
            rivals = len(ranked.gaps)
            adjusted = f", adjusted for {rivals} rivals" if rivals > 1 else ""
            lines = [
                f"{self._too_few()} to tell whether {pair} differ: the difference is {gap.value:+.2g}, give "
                f"or take {gap.margin_among(rivals):.2g} (95% interval{adjusted})."
            ]
        else:
            lines = [f"The scores of {pair} are identical."]
        others = [self._names[other] for other in ranked.tied if other != rival]
        if len(others) > _MOST_NAMED:
            lines.append(f"{len(others)} more filters cannot be told from the best either.")
        elif others:
            lines.append(f"Nor can the paired test tell the best from {' or from '.join(others)}.")
        return lines

    def about_the_other_backend(self) -> list[str]:
        """Its best filter, if that is measurably worse; and what lies behind the difference."""
        world = self._world
        pair = world.best_of_each_backend[:2]
        if len(pair) < 2:
            return []
        better, worse = pair
        gap = paired_difference(world, world.criterion, worse, better)
        if not is_worse(gap, world.sign, len(self.ranked.gaps)):
            return []
        backend = world.entry.filters[worse].backend
        line = f"The best filter on {_REPRESENTATIONS.get(backend, backend)} is measurably worse"
        line += "." if worse in self._described else f": it is {self._figures(worse)}."
        means = {name: mean(values[:, pair]).value for name, values in world.run_means.items()}
        lost = means.get("lost_share", np.zeros(2))
        coverage = means.get("coverage", np.zeros(2))
        if worse != self.choice and lost[1] - lost[0] > LOSING:
            line += f" It loses {lost[1]:.0%} of its targets for good, against {lost[0]:.0%}."
        if worse != self.choice and coverage[1] < OVERCONFIDENT < coverage[0]:
            line += f" It is overconfident: its 95% regions hold {coverage[1]:.0%} of its targets."
        return [line]

    def _figures(self, index: int) -> str:
        return f"{self._names[index]}, with {self._scores(index)}"

    def _scores(self, index: int) -> str:
        self._described.add(index)
        criterion = CRITERIA[self._world.criterion].name
        return f"{criterion} {to_figures(self.ranked.score[index], 4)} at {self._cost[index]:.3g} ms per scan"

    def _too_few(self) -> str:
        if self._world.settings.recorded:
            return f"The recording's scans ({len(self._world.times)}) are too few"
        return f"The runs ({len(self._world.records)}) are too few"


def _differs(gap: Mean) -> bool:
    return bool(gap.value != 0 or gap.se != 0)
