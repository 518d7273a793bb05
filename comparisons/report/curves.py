"""Metrics against time, with confidence bands."""

from collections.abc import Iterator, Sequence

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from comparisons.report.style import Picture, Style, add_legend, draw_floor, panels, set_title
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import mean

_CURVES = {
    "count_map": ("Number of targets", "The most probable (MAP) number of targets."),
    "ospa_position": ("OSPA in position", "Lower is better."),
    "ospa_tracks": ("OSPA of the tracks", "Smoothed over the whole run; lower is better."),
    "ospa_live": ("OSPA of the live tracks", "Lower is better."),
    "ospa_velocity": ("OSPA in velocity", "Lower is better."),
    "hellinger_predicted": (
        "Hellinger distance, predicted",
        "From the count's distribution before a scan's detections to the true count; 0 is best, 1 worst.",
    ),
    "hellinger_updated": (
        "Hellinger distance, updated",
        "From the count's distribution after a scan's detections to the true count; 0 is best, 1 worst.",
    ),
    "log_likelihood": ("Log-likelihood", "Of each scan given the earlier ones; higher is better."),
}
_MOST_IN_ONE_PANEL = 4  # more filters are split by backend


def curves(worlds: Sequence[WorldResults], style: Style) -> Iterator[Picture]:
    """A picture for each score that the study has at every scan."""
    for metric, (title, caption) in _CURVES.items():
        having = [world for world in worlds if metric in world.scores]
        if having and (metric != "log_likelihood" or worlds[0].settings.recorded):
            yield _curve(having, metric, title, caption, style)


def _curve(worlds: Sequence[WorldResults], metric: str, title: str, caption: str, style: Style) -> Picture:
    split = len(style.colours) > _MOST_IN_ONE_PANEL
    backends = style.backends if split else [""]
    figure, grid = panels(len(worlds), len(backends), 3.0 if len(worlds) == 1 else 2.4, sharey=True)
    handles = [style.line(label) for label in style.colours]
    floor: list[Line2D] = []
    with_truth = metric == "count_map" and "count_true" in worlds[0].scores
    for world, row in zip(worlds, grid, strict=True):
        origin, time_label = style.time_axis(world.times)
        times = world.times - origin
        for backend, axes in zip(backends, row, strict=True):
            chosen = [i for i, entry in enumerate(world.entry.filters) if backend in ("", entry.backend)]
            _bands(axes, world, metric, chosen, times, style)
            floor = draw_floor(axes, world, metric, times) or floor
            if with_truth:
                true_count = mean(mean(world.scores["count_true"]).value).value
                axes.plot(times, true_count, color="black", linewidth=1, drawstyle="steps-mid", zorder=1.9)
            set_title(axes, (world.entry.label, backend.upper()), len(backends))
            axes.set(xlabel=time_label, ylabel=style.metric_axis(metric))
            axes.margins(x=0.01)
    if metric != "log_likelihood":
        grid[0, 0].set_ylim(bottom=0)
    if with_truth:
        handles.append(Line2D([], [], color="black", linewidth=1, label="truth"))
    add_legend(figure, handles + floor)
    return Picture(metric, title, f"{caption} Lines are means over runs, with 95% confidence bands.", figure)


def _bands(
    axes: Axes, world: WorldResults, metric: str, chosen: list[int], times: np.ndarray, style: Style
) -> None:
    """The chosen filters' means over runs, with their 95% bands."""
    average = mean(world.scores[metric][:, chosen])  # (filters, K)
    if np.isnan(average.value).all():
        return
    labels = [world.labels[index] for index in chosen]
    for label, value, margin in zip(labels, average.value, average.margin, strict=True):
        axes.fill_between(times, value - margin, value + margin, color=style.colours[label], alpha=0.15, lw=0)
    # The backends often agree, so in a shared panel the one that is drawn first is the wider.
    backends = [world.entry.filters[index].backend for index in chosen]
    widths = [1.3 if backend == backends[-1] else 2.8 for backend in backends]
    names = np.repeat(labels, len(times))
    sns.lineplot(
        x=np.tile(times, len(labels)),
        y=average.value.ravel(),
        hue=names,
        style=names,
        palette=style.colours,
        dashes=style.dashes,
        estimator=None,
        legend=False,
        size=names,
        sizes=dict(zip(labels, widths, strict=True)),
        ax=axes,
    )
