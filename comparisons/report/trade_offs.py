"""Accuracy against cost, and against each swept setting."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from comparisons.report.style import Picture, Style, add_legend, draw_floor, panels, set_title
from comparisons.study.records import FilterEntry, WorldEntry, show_settings, show_value
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import mean

_GOLDEN = 0.618034  # its multiples spread dots evenly, with no randomness
_TALLEST = 40  # inches
_LONGEST_TICK = 24  # characters to a line; a value such as a file's path would leave no room for the axes
_BARS = "Bars are 95% intervals of each mean; the paired differences are a sharper test."


class _Point(NamedTuple):
    """One filter's mean score in one world, with its 95% margin and its cost."""

    world: WorldEntry
    entry: FilterEntry
    score: float
    margin: float
    cost: float


def _points(world: WorldResults) -> list[_Point]:
    score = mean(world.run_means[world.criterion])
    cost = mean(world.ranked_cost).value
    margin = score.margin
    return [
        _Point(world.entry, entry, score.value[index], margin[index], cost[index])
        for index, entry in enumerate(world.entry.filters)
        if not np.isnan(score.value[index])
    ]


def accuracy_against_cost(worlds: Sequence[WorldResults], style: Style, budget_ms: float | None) -> Picture:
    """Each filter's ranked score against its CPU time, with a panel for each world."""
    figure, all_axes = _wrapped_panels(len(worlds), sharex=True)
    handles = [style.point(label) for label in style.colours]
    floor: list[Line2D] = []
    timed = all(point.cost > 0 for world in worlds for point in _points(world))  # a coarse clock can give 0
    for world, axes in zip(worlds, all_axes, strict=True):
        points = _points(world)
        axes.set_xscale("log" if timed else "linear")
        _scatter(axes, [point.cost for point in points], points, style)
        floor = draw_floor(axes, world, world.criterion) or floor
        if budget_ms is not None:
            axes.axvline(budget_ms, color="black", linestyle=":")
        set_title(axes, [world.entry.label], min(len(worlds), 2))
        axes.set(xlabel=style.metric_axis("ms_per_scan"), ylabel=style.metric_axis(world.criterion))
    if timed:
        _label_log_axis(all_axes[0])
    if budget_ms is not None:
        handles.append(Line2D([], [], color="black", linestyle=":", label="budget"))
    add_legend(figure, handles + floor)
    corner = "Lower" if worlds[0].sign > 0 else "Upper"
    return Picture("accuracy_cost", "Accuracy against cost", f"{corner} left is better. {_BARS}", figure)


def _label_log_axis(axes: Axes) -> None:
    """Plain numbers along a logarithmic x axis: the shorter its range, the more in each decade."""
    low, high = axes.get_xlim()
    axes.set_xlim(low / 1.3, high * 1.3)
    if high / low < 8:
        ticks = [1, 1.5, 2, 3, 5, 7]
    elif high / low < 100:
        ticks = [1, 2, 5]
    else:
        ticks = [1]
    axes.xaxis.set(
        major_locator=LogLocator(subs=ticks),
        minor_locator=NullLocator(),
        major_formatter=FuncFormatter(lambda value, _: f"{value:g}"),
    )


def spread(worlds: Sequence[WorldResults], style: Style) -> Iterator[Picture]:
    """Every run's score, since a mean hides whether a few runs fail or all are mediocre."""
    if worlds[0].settings.recorded:
        return
    figure, grid = panels(len(worlds), 1, 0.9 + 0.32 * len(style.colours), sharex=True)
    figure.set_figheight(min(figure.get_figheight(), _TALLEST))
    metric = worlds[0].criterion
    handles = [Line2D([], [], color="black", ls="", marker="|", ms=12, mew=2, label="mean")]
    for world, axes in zip(worlds, grid[:, 0], strict=True):
        for row, (label, scores) in enumerate(zip(world.labels, world.run_means[metric].T, strict=True)):
            jitter = (np.arange(len(scores)) * _GOLDEN) % 1 - 0.5
            heights = row + 0.6 * jitter
            dots: dict[str, Any] = {"s": 16, "alpha": 0.7, "rasterized": len(scores) > 500}
            axes.scatter(
                scores[~world.empty], heights[~world.empty], color=style.colours[label], lw=0, **dots
            )
            axes.scatter(scores[world.empty], heights[world.empty], fc="none", ec="0.4", lw=0.8, **dots)
            axes.plot(mean(scores).value, row, "|", color="black", ms=18, mew=2)
        axes.set_yticks(range(len(world.labels)), [textwrap.shorten(name, 60) for name in world.names])
        axes.set(ylim=(len(world.labels) - 0.4, -0.6), xlabel=style.metric_axis(metric))
        set_title(axes, [world.entry.label])
    if any(world.empty.any() for world in worlds):
        handles.append(Line2D([], [], ls="", marker="o", mfc="none", mec="0.4", label="run with no target"))
    add_legend(figure, handles)
    yield Picture("spread", "Spread over runs", "Each dot is one run's score.", figure)


def sweeps(worlds: Sequence[WorldResults], style: Style) -> Iterator[Picture]:
    """A picture of the ranked score against each swept setting."""
    points = [point for world in worlds for point in _points(world)]
    for key in dict.fromkeys(key for point in points for key in _swept(point)):
        yield _sweep([point for point in points if key in _swept(point)], key, worlds[0].criterion, style)


def _swept(point: _Point) -> dict[str, Any]:
    return point.world.settings | point.entry.settings


def _sweep(points: list[_Point], key: str, criterion: str, style: Style) -> Picture:
    """A panel for each world's other settings, and in it a line for each filter's."""

    def others(settings: dict[str, Any]) -> str:
        return show_settings({name: value for name, value in settings.items() if name != key})

    series: dict[str, dict[tuple[str, ...], list[_Point]]] = defaultdict(lambda: defaultdict(list))
    for point in points:
        panel = series[others(point.world.settings)]
        panel[point.entry.backend, point.entry.model, others(point.entry.settings)].append(point)
    values = {show_value(_swept(point)[key]): _swept(point)[key] for point in points}
    if all(type(value) in (int, float) for value in values.values()):
        values = dict(sorted(values.items(), key=lambda item: item[1]))
    slots = {text: slot for slot, text in enumerate(values)}
    ticks = [textwrap.fill(text, _LONGEST_TICK) for text in slots]
    widest = min(max(map(len, slots)), _LONGEST_TICK)

    figure, all_axes = _wrapped_panels(len(series))
    for (title, lines), axes in zip(series.items(), all_axes, strict=True):
        placed: list[tuple[float, _Point]] = []
        for number, line in enumerate(lines.values()):
            shift = (number - (len(lines) - 1) / 2) * min(0.03, 0.3 / len(lines))  # so that bars show
            row = sorted((slots[show_value(_swept(point)[key])] + shift, point) for point in line)
            colour = style.colours[line[0].entry.label] if key in line[0].world.settings else "0.7"
            axes.plot([x for x, _ in row], [point.score for _, point in row], color=colour, linewidth=1)
            placed += row
        _scatter(axes, [x for x, _ in placed], [point for _, point in placed], style)
        crowded = len(slots) * widest > 70 / min(len(series), 2)
        rotation = 30 if crowded else 0
        alignment = "right" if crowded else "center"
        axes.set_xticks(range(len(slots)), ticks, rotation=rotation, ha=alignment)
        axes.set(xlabel=key, ylabel=style.metric_axis(criterion), xlim=(-0.4, len(slots) - 0.6))
        set_title(axes, [title], min(len(series), 2))
    add_legend(figure, [style.point(label) for label in dict.fromkeys(point.entry.label for point in points)])
    name = "sweep_" + re.sub(r"\W", "_", key)
    return Picture(name, f"Sweep of {key}", f"The values are spaced evenly. {_BARS}", figure)


def _wrapped_panels(count: int, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels, two to a row."""
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure, grid = panels(rows, columns, 3.2 if count == 1 else 2.7, **sharing)
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.tick_params(labelbottom=True)
    return figure, list(grid.flat[:count])


def _scatter(axes: Axes, x: list[float], points: Sequence[_Point], style: Style) -> None:
    """Each point's score at its x, with a bar for its interval."""
    labels = [point.entry.label for point in points]
    score, margin = np.array([(point.score, point.margin) for point in points]).T
    bars = axes.vlines(x, score - np.nan_to_num(margin), score + np.nan_to_num(margin), linewidth=1.2)
    bars.set_color([style.colours[label] for label in labels])
    sns.scatterplot(
        x=x,
        y=score,
        hue=labels,
        style=labels,
        palette=style.colours,
        markers=style.markers,
        s=60,
        zorder=3,
        legend=False,
        ax=axes,
    )
