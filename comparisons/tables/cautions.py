"""What a study's means hide, in sentences for its recommendation."""

from collections.abc import Iterator

import numpy as np

from comparisons.metrics.reliability import LOST_SCANS
from comparisons.tables import frames
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import Mean, mean, to_figures

OVERCONFIDENT = 0.88  # a coverage below this is more than a model's usual slack
LOSING = 0.02  # of the targets
_BY_CHANCE = 2.0  # standard errors
_MISTIMED = 0.15  # by so much the parents' F1 exceeds the divisions' where most splits are not seen at once


def cautions(world: WorldResults, chosen: int) -> list[str]:
    """About the chosen filter, and about the study as a whole."""
    lines = [
        *_about_reliability(world, chosen),
        *_about_bad_runs(world, chosen),
        *_about_families(world, chosen),
        *_about_the_floor(world),
    ]
    if any(entry.is_stand_in for entry in world.entry.filters):
        lines.append(
            "Only particles can run this model's own noise. The filter marked as a Gaussian stand-in ran the "
            "same model with the Gaussian noise that it states."
        )
    failing = [world.names[index] for index in np.flatnonzero(~world.finished.all(axis=0))]
    if failing:
        lines.append(
            f"Some runs failed for {' and for '.join(failing)}; leaving them out may flatter the means."
        )
    return lines


def _mean_of(world: WorldResults, metric: str, index: int) -> Mean:
    absent = np.full(world.finished.shape, np.nan)
    return mean(world.run_means.get(metric, absent)[:, index])


def _about_reliability(world: WorldResults, chosen: int) -> Iterator[str]:
    name = world.names[chosen]
    coverage = _mean_of(world, "coverage", chosen)
    if coverage.value + np.nan_to_num(coverage.se) < OVERCONFIDENT:
        share = f"{coverage.value:.0%}"
        yield f"Warning: {name} is overconfident. Its 95% regions hold the truth {share} of the time."
    lost = _mean_of(world, "lost_share", chosen)
    if lost.value - np.nan_to_num(lost.se) > LOSING:
        yield (
            f"Warning: {name} loses targets. Of those that it had, {lost.value:.0%} had no estimate in their "
            f"last {LOST_SCANS} scans."
        )
    if empty := int(world.empty.sum()):
        line = f"{empty} of {len(world.records)} runs had no target at all, which flatters every filter."
        errors = mean(world.run_means["ospa_position"][~world.empty, chosen]).value
        if np.isfinite(errors):
            line += f" On the others, the position OSPA of {name} is {to_figures(errors, 4)}."
        yield line


def _about_bad_runs(world: WorldResults, chosen: int) -> Iterator[str]:
    """Runs in which the error was over half the cut-off, and over twice that of another filter."""
    if "ospa_position" not in world.run_means:
        return
    errors = world.run_means["ospa_position"]  # (R, F)
    own = errors[:, chosen]
    least = np.fmin.reduce(errors, axis=1)
    bad = np.flatnonzero((own > world.settings.cutoff / 2) & (own > 2 * least))
    if not len(bad):
        return
    worst = bad[np.argmax((own - least)[bad])]
    rival = world.names[np.nanargmin(errors[worst])]
    yield (
        f"Warning: {world.names[chosen]} did badly in {len(bad)} of {len(own)} runs where another filter did "
        f"not. With the seed {world.records[worst].seed}, its position OSPA is {to_figures(own[worst], 3)}, "
        f"against {to_figures(least[worst], 3)} for {rival}."
    )


def _about_families(world: WorldResults, chosen: int) -> Iterator[str]:
    divisions = _mean_of(world, "division_f1", chosen).value
    parents = _mean_of(world, "parent_f1", chosen).value
    if parents - divisions > _MISTIMED:
        yield (
            f"The tracks find the right parent more often than the exact scan of a split: parent F1 is "
            f"{parents:.2f}, and division F1, which needs both, is {divisions:.2f}."
        )


def _about_the_floor(world: WorldResults) -> Iterator[str]:
    """The known-association bound, if the study has one, and whether a filter beat it."""
    floor = frames.floor(world)
    if not len(floor):
        return
    bounds = zip(floor["floor"], floor["ospa_position"], strict=True)
    both = " and ".join(f"{to_figures(value, 3)} {name}" for name, value in bounds)
    runs = floor["runs"][0]
    which_runs = f", on the first {runs} runs" if runs < len(world.records) else ""
    yield f"With known associations, the model reaches a position OSPA of {both}{which_runs}."
    for row in floor[floor["left_to_gain"] < 0].itertuples():
        name = world.names[world.labels.index(row.best_filter)]
        line = f"Warning: {name} beats that {row.floor} floor by {to_figures(-row.left_to_gain, 2)}"
        if -row.left_to_gain > _BY_CHANCE * row.left_to_gain_se:
            cause = "more than chance explains, so do not quote the floor as a bound for this scenario"
        else:
            cause = "as may happen by chance, since it bounds only the average of many runs"
        error = f" (standard error {to_figures(row.left_to_gain_se, 2)})" if runs > 1 else ""
        yield f"{line}{error}, {cause}."
