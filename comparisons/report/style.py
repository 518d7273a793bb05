"""The colours, labels, panels and legends that all figures share."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from comparisons.study.filter_names import filter_names
from comparisons.study.records import Manifest
from comparisons.tables.headings import heading, with_unit
from comparisons.tables.results import WorldResults
from comparisons.tables.statistics import mean

WIDTH = 9.0  # inches
# Okabe and Ito's colours for colour-blind readers, with Tol's wine and indigo in place of yellow and black.
# Each four, which the paper's scenario puts in one panel, differ most among themselves.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#882255", "#56B4E9", "#D55E00", "#CC79A7", "#332288")
_DASHES: tuple[Any, ...] = ("", (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2))  # for when the colours repeat
_MARKERS = "oDs^vPX<"
_EPOCH_TIMES = 1e8  # later times are dates, and their digits would crowd an axis

RC: dict[Any, Any] = {
    **sns.axes_style("whitegrid", {"grid.color": "0.92"}),
    **sns.plotting_context("paper", font_scale=1.15),
    "font.sans-serif": ["DejaVu Sans"],
    "text.parse_math": False,  # a $ in a user's name is a dollar
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3
}
FLOOR: dict[str, Any] = {"color": "0.25", "linestyle": (0, (5, 2)), "linewidth": 1.2}
FLOOR_OF = {"ospa_position": 0, "ospa_tracks": 1}  # which of the two floors bounds a score


@dataclass(frozen=True)
class Picture:
    """A figure, with its file's name and the words that go with it on the page."""

    name: str
    title: str
    caption: str
    figure: Figure


class Style:
    """A filter keeps its colour, dashes and marker in every world and figure."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        # A sweep can change which filters a world has, and what they are called.
        worlds = manifest.settings.worlds
        filters = list({entry.label: entry for world in worlds for entry in world.filters}.values())
        names = defaultdict(list)
        for world in worlds:
            for entry, name in zip(world.filters, filter_names(world.filters), strict=True):
                names[entry.label].append(name)
        self.backends = list(dict.fromkeys(entry.backend for entry in filters))
        self.names = {label: " or ".join(dict.fromkeys(own)) for label, own in names.items()}
        self.colours = {}
        self.dashes = {}
        self.markers = {}
        for index, entry in enumerate(filters):
            lap, colour = divmod(index, len(_COLOURS))
            shape = lap * len(self.backends) + self.backends.index(entry.backend)
            self.colours[entry.label] = _COLOURS[colour]
            self.dashes[entry.label] = _DASHES[lap % len(_DASHES)]
            self.markers[entry.label] = _MARKERS[shape % len(_MARKERS)]

    def line(self, label: str) -> Line2D:
        """A filter's entry in the legend of curves."""
        line = Line2D([], [], color=self.colours[label], label=self.names[label], linewidth=2)
        if self.dashes[label]:
            line.set_dashes(self.dashes[label])
        return line

    def point(self, label: str) -> Line2D:
        """A filter's entry in the legend of a scatter plot."""
        marker = self.markers[label]
        return Line2D([], [], color=self.colours[label], label=self.names[label], ls="", marker=marker, ms=7)

    def metric_axis(self, metric: str) -> str:
        label = heading(metric, self.manifest)
        world = self.manifest.settings.worlds[0]
        if metric.startswith("ospa") and "(" not in label:
            columns = world.velocity_columns if metric == "ospa_velocity" else world.position_columns
            return f"{label} (units of {columns[0]})"
        return label

    def column_axis(self, column: str) -> str:
        return with_unit(column, self.manifest.units.get(column))

    def time_axis(self, times: np.ndarray) -> tuple[float, str]:
        """What to subtract from times, and the axis's label."""
        unit = self.manifest.units.get("time")
        if times[0] > _EPOCH_TIMES:
            return float(times[0]), with_unit("Time since the first scan", unit)
        return 0.0, with_unit("Time", unit)


def draw_floor(axes: Axes, world: WorldResults, metric: str, times: np.ndarray | None = None) -> list[Line2D]:
    """Its mean, or that of each scan; and its entry for the legend, if there is one."""
    if metric not in FLOOR_OF or np.isnan(world.floors).all():
        return []
    floor = mean(world.floors[:, FLOOR_OF[metric]]).value
    if times is None:
        axes.axhline(floor.mean(), **FLOOR)
    else:
        axes.plot(times, floor, **FLOOR)
    return [Line2D([], [], label="floor: with known associations", **FLOOR)]


def panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """A figure of the page's width, and its axes (rows, columns). `height` is a row's, in inches."""
    figure = Figure(figsize=(WIDTH, rows * height + 0.5), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def set_title(axes: Axes, parts: Iterable[str], across: int = 1) -> None:
    """Join the parts that are not empty, wrapped for a figure that has `across` panels in a row."""
    axes.set_title(textwrap.fill(": ".join(filter(None, parts)), 88 // across))


def add_legend(figure: Figure, handles: Sequence[Any]) -> None:
    """Below the panels, where it covers nothing. The figure grows to hold it."""
    labels = [textwrap.fill(handle.get_label(), 90) for handle in handles]
    longest = max(map(len, labels))
    most_columns = max(1, min(5, 100 // (longest + 8)))
    rows = math.ceil(len(labels) / most_columns)
    columns = math.ceil(len(labels) / rows)
    lines = rows + sum(text.count("\n") for text in labels)
    figure.set_figheight(figure.get_figheight() + 0.22 * lines)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
