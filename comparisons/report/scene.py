"""Pictures of the first run: trajectories with estimates or tracks, and detections against time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from comparisons.report.style import Picture, Style, add_legend, panels, set_title
from comparisons.tables.results import WorldResults

_MOST_TRACKS_WITH_ENDS = 40
_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 0.8}
_END: dict[str, Any] = {"linestyle": "", "color": "black", "markerfacecolor": "white", "markersize": 5}


def scenes(world: WorldResults, style: Style) -> Iterator[Picture]:
    """The pictures of the first run, if it was kept."""
    example = world.example
    if example is None:
        return
    where = f"The first run at {world.entry.label}." if world.entry.settings else "The first run."
    shown = [index for index in sorted(world.best_of_each_backend) if f"example_estimates_{index}" in example]
    if shown:
        yield _trajectories(world, example, shown, where, style)
    yield _detections(world, example, where, style)


def _trajectories(
    world: WorldResults, example: dict[str, np.ndarray], shown: list[int], where: str, style: Style
) -> Picture:
    columns = world.entry.position_columns
    origin, time_label = style.time_axis(world.times)
    # In one dimension the other axis is time; in three, the first two coordinates are shown.
    is_map = len(columns) > 1
    if is_map:
        labels = [style.column_axis(name) for name in columns]
    else:
        labels = [time_label, style.column_axis(columns[0])]

    def plotted(times: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return positions[:, :2] if is_map else np.column_stack([times - origin, positions[:, 0]])

    figure, grid = panels(1, len(shown), 3.9, sharex=True, sharey=True)
    truth = example.get("example_truth")  # rows of time, id and position
    handles = []
    truth_handles: list[Line2D] = []
    for index, axes in zip(shown, grid[0], strict=True):
        label = world.labels[index]
        colour = style.colours[label]
        name = world.names[index]
        tracks = example.get(f"example_tracks_{index}")  # rows as in the truth
        if tracks is None:
            estimates = example[f"example_estimates_{index}"]  # rows of time and position
            _dots(axes, plotted(estimates[:, 0], estimates[:, 1:]), color=colour, alpha=0.5, linewidth=0)
            handles.append(Line2D([], [], color=colour, ls="", marker="o", label=f"{name}: estimates"))
        else:
            lines = _lines(tracks[:, 1], plotted(tracks[:, 0], tracks[:, 2:]))
            width = 2.5 if len(lines) <= _MOST_TRACKS_WITH_ENDS else 0.8
            axes.add_collection(LineCollection(lines, color=colour, alpha=0.7, linewidth=width))
            axes.autoscale_view()
            handles.append(Line2D([], [], color=colour, linewidth=2.5, label=f"{name}: tracks"))
        if truth is not None:
            truth_handles = _tracks(axes, truth[:, 1], plotted(truth[:, 0], truth[:, 2:]), ends=True)
        set_title(axes, [name], len(shown) + 1)  # a map may be narrower than its share
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.label_outer()
        axes.xaxis.set_major_locator(MaxNLocator(4))
    extent = grid[0, 0].dataLim
    if is_map and 0.4 * extent.width < extent.height < 1.6 * extent.width:
        for axes in grid[0]:
            axes.set_aspect("equal")
        figure.set_layout_engine("compressed", h_pad=0.08, w_pad=0.12)
    add_legend(figure, handles + truth_handles)
    figure.draw_without_rendering()  # with equal axes, one pass of the layout can cut off the titles
    what = "smoothed tracks" if f"example_tracks_{shown[0]}" in example else "estimates of all scans"
    caption = f"{where} The {what}, from the best filter of each backend."
    return Picture("trajectories", "Trajectories", caption, figure)


def _detections(world: WorldResults, example: dict[str, np.ndarray], where: str, style: Style) -> Picture:
    columns = world.entry.sensor_columns
    rows = example["example_detections"]
    origin, time_label = style.time_axis(world.times)
    figure, grid = panels(len(columns), 1, 2.3, sharex=True)
    truth = example.get("example_truth_measured")  # rows of time, id and the sensor's columns
    truth_handles: list[Line2D] = []
    for index, (name, axes) in enumerate(zip(columns, grid[:, 0], strict=True)):
        _dots(axes, rows[:, [0, index + 1]] - [origin, 0], color="0.6", marker="x", linewidth=0.5)
        if truth is not None:
            points = truth[:, [0, index + 2]] - [origin, 0]
            truth_handles = _tracks(axes, truth[:, 1], points, period=example["example_periods"][index])
        axes.set(ylabel=style.column_axis(name))
        axes.margins(x=0.01)
    grid[-1, 0].set(xlabel=time_label)
    add_legend(figure, [Line2D([], [], color="0.6", ls="", marker="x", label="detections"), *truth_handles])
    caption = f"{where} What the sensor reported, clutter included."
    return Picture("detections", "Detections against time", caption, figure)


def _dots(axes: Axes, points: np.ndarray, **appearance: Any) -> None:
    """The more points there are, the smaller each is drawn."""
    size = float(np.clip(4e4 / max(len(points), 1), 2, 14))
    sns.scatterplot(
        x=points[:, 0], y=points[:, 1], s=size, rasterized=len(points) > 2000, ax=axes, **appearance
    )


def _lines(ids: np.ndarray, points: np.ndarray, period: float = 0) -> list[np.ndarray]:
    """The points of each id, which are in order of time."""
    order = np.argsort(ids, kind="stable")
    points = points[order]
    cut = np.diff(ids[order]) != 0
    if period:  # an angle that wraps round is not joined across the panel
        cut |= np.abs(np.diff(points[:, 1])) > period / 2
    return np.split(points, np.flatnonzero(cut) + 1)


def _tracks(
    axes: Axes, ids: np.ndarray, points: np.ndarray, *, ends: bool = False, period: float = 0
) -> list[Line2D]:
    """Draw the truth, and give its legend entries. Id 0 marks a truth without identities."""
    if not ids.any():
        axes.plot(*points.T, ".", color="black", markersize=1.5, rasterized=True)
        return [Line2D([], [], color="black", ls="", marker=".", label="truth")]
    tracks = _lines(ids, points, period)
    few = len(tracks) <= _MOST_TRACKS_WITH_ENDS
    appearance = _TRUTH if few else _TRUTH | {"linewidth": 0.25}
    axes.add_collection(LineCollection(tracks, **appearance))
    axes.autoscale_view()
    handles = [Line2D([], [], label="truth", **_TRUTH)]
    if ends and few:
        for row, marker, label in ((0, "o", "start"), (-1, "s", "end")):
            x, y = np.array([track[row] for track in tracks]).T
            handles += axes.plot(x, y, marker=marker, label=label, **_END)
    return handles
