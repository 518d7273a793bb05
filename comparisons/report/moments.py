"""The two backends' intensities side by side, where their scores differ most."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.spatial.distance import cdist

from comparisons.report.style import Picture, Style, add_legend, panels
from comparisons.study.records import RunRecord
from comparisons.tables.results import WorldResults
from cphd.pictures.canvas import draw_ellipses

_TRUTH: dict[str, Any] = {
    "marker": "*",
    "color": "black",
    "markersize": 11,
    "markeredgecolor": "white",
    "markeredgewidth": 0.5,
}
_ESTIMATE: dict[str, Any] = {
    "marker": "o",
    "color": "#d00000",
    "markerfacecolor": "none",
    "markersize": 11,
    "markeredgewidth": 1.4,
}
# In cut-offs: how much is shown around the place where the backends differ.
_NEAREST = 1.5
_FURTHEST = 12
_LEAST_SHOWN = 1e-3  # the weight of a component
_HEIGHT = 3.1  # of a row, in inches


def moments(world: WorldResults, style: Style) -> Iterator[Picture]:
    """One picture with a row for each stored moment; none if there are none."""
    records = [record for record in world.records if "moment_scan" in record.arrays]
    if not records:
        return
    figure, grid = panels(len(records), 2, _HEIGHT)
    for record, row in zip(records, grid, strict=True):
        _draw(world, record, row, style)
    handles = [style.point(world.labels[number]) for number in records[0].arrays["moment_filters"]]
    if world.settings.has_truth:
        handles.append(Line2D([], [], ls="", label="truth", **_TRUTH))
    add_legend(figure, [*handles, Line2D([], [], ls="", label="estimate", **_ESTIMATE)])
    where = f" at {world.entry.label}" if world.entry.settings else ""
    caption = (
        f"The best filter of each backend{where}, as the largest leads over the other open up. "
        "Ellipses are the components' 95% regions, and dots are particles; darker is heavier. "
        "These are extremes, not the rule."
    )
    yield Picture("intensities", "Where the backends differ most", caption, figure)


def _draw(world: WorldResults, record: RunRecord, row: list[Axes], style: Style) -> None:
    """One moment, with a panel for each backend."""
    given = {name.removeprefix("moment_"): array for name, array in record.arrays.items()}
    scan = int(given["scan"])
    columns = world.entry.position_columns[:2]
    truth = given.get("truth", np.empty((0, len(columns))))
    low, high = _axis_limits(truth, given["estimates_0"], given["estimates_1"], world.settings.cutoff)
    metric = "ospa_position" if world.settings.has_truth else "log_likelihood"
    name = "OSPA" if world.settings.has_truth else "log-likelihood"
    for side, (axes, number) in enumerate(zip(row, given["filters"], strict=True)):
        weights = given[f"weights_{side}"]
        positions = given[f"places_{side}"]
        spreads = given.get(f"spreads_{side}")
        colour = style.colours[world.labels[number]]
        if len(columns) == 1:
            _draw_density(axes, weights, positions[:, 0], spreads, np.linspace(low[0], high[0], 300), colour)
        else:
            _draw_plane(axes, weights, positions, spreads, colour)
            axes.set(ylim=(low[1], high[1]), ylabel=style.column_axis(columns[1]), aspect="equal")
        _draw_markers(axes, truth, _TRUTH)
        _draw_markers(axes, given[f"estimates_{side}"], _ESTIMATE)
        score = record.arrays["scores"][number, scan, record.metrics.index(metric)]
        title = f"run {record.run}, time {record.arrays['time_labels'][scan]}: {name} {score:.3g}"
        axes.set(
            xlim=(low[0], high[0]),
            xlabel=style.column_axis(columns[0]),
            title=f"{world.entry.filters[number].backend.upper()}, {title}",
        )
        axes.xaxis.set_major_locator(MaxNLocator(4))


def _axis_limits(
    truth: np.ndarray, ours: np.ndarray, theirs: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """Around the point that is furthest from having a match in both of the other sets, and those matches."""
    sets = [points for points in (truth, ours, theirs) if len(points)]
    if not sets:
        return np.full(2, -cutoff), np.full(2, cutoff)
    points = np.concatenate(sets)
    nearest = np.stack([own[cdist(points, own).argmin(axis=1)] for own in sets])  # (sets, points, d)
    gaps = np.linalg.norm(nearest - points, axis=2)
    worst = np.minimum(gaps, _FURTHEST * cutoff).max(axis=0)
    # Among equals a true target is shown, as it comes first.
    focus = int(np.minimum(worst, 2 * cutoff).argmax())
    shown = nearest[gaps[:, focus] <= _FURTHEST * cutoff, focus]
    shape = np.array([1.45, 1])[: points.shape[1]]  # of a panel: its width and height
    centre = (shown.min(axis=0) + shown.max(axis=0)) / 2
    half_height = (np.ptp(shown, axis=0) / shape).max() / 2
    half_size = shape * (1.2 * half_height + _NEAREST * cutoff)
    return centre - half_size, centre + half_size


def _draw_markers(axes: Axes, points: np.ndarray, appearance: dict[str, Any]) -> None:
    """In one dimension they lie along the axis."""
    heights = points[:, 1] if points.shape[1] > 1 else np.zeros(len(points))
    axes.plot(points[:, 0], heights, ls="", **appearance)


def _draw_plane(
    axes: Axes, weights: np.ndarray, positions: np.ndarray, spreads: np.ndarray | None, colour: str
) -> None:
    """An intensity in two dimensions: ellipses for Gaussians, or dots for particles."""
    colours = np.tile(to_rgba_array(colour), (len(weights), 1))
    if spreads is not None:
        shown = weights > _LEAST_SHOWN
        colours[:, 3] = 0.5 * np.sqrt(weights.clip(0, 1))
        edges = colours * [1, 1, 1, 2]
        draw_ellipses(
            axes, positions[shown], spreads[shown], facecolors=colours[shown], edgecolors=edges[shown]
        )
    elif len(weights):
        heavy = max(np.quantile(weights, 0.9), 1e-300)
        colours[:, 3] = 0.6 * np.sqrt(weights / heavy).clip(0.03, 1)
        axes.scatter(positions[:, 0], positions[:, 1], s=4, c=colours, linewidths=0, rasterized=True)


def _draw_density(
    axes: Axes,
    weights: np.ndarray,
    positions: np.ndarray,
    spreads: np.ndarray | None,
    grid: np.ndarray,
    colour: str,
) -> None:
    """An intensity in one dimension. Particles are smoothed to the width of the grid's step."""
    step = grid[1] - grid[0]
    widths = step if spreads is None else np.sqrt(spreads[:, 0, 0]).clip(step)
    densities = np.exp(-(((grid[:, None] - positions) / widths) ** 2) / 2) / (np.sqrt(2 * np.pi) * widths)
    axes.fill_between(grid, densities @ weights, color=colour, alpha=0.6, lw=0)
    axes.set_ylabel("targets per unit")
