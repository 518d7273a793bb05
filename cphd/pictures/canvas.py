"""What the pictures share: figures, axes and the time axis."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from cphd.numerics.arrays import Floats
from cphd.result import Result

GREY = "#8a8a8a"
_DPI = 120
_DAY = 86400
_CHI_SQUARED_95 = 5.991  # in a plane
_ZONE = re.compile(r":\d\d\S* ?([+-]\d\d(:?\d\d)?|Z|UTC)$")  # a time of day that ends in its zone


def new_figure(title: str, width: float, height: float, columns: int = 1, gap: float = 0.9) -> list[Axes]:
    """Panels side by side. Margins are fixed, in inches: a layout engine would draw everything twice."""
    figure = Figure(figsize=(width, height), dpi=_DPI)
    FigureCanvasAgg(figure)
    figure.text(0.9 / width, 1 - 0.32 / height, title, fontsize=12)
    panel = (width - 0.9 - 0.7 - gap * (columns - 1)) / columns
    panels = []
    for column in range(columns):
        left = 0.9 + column * (panel + gap)
        axes = figure.add_axes((left / width, 0.65 / height, panel / width, 1 - 1.55 / height))
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(scilimits=(-4, 5))
        panels.append(axes)
    return panels


def figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def draw_ellipses(axes: Axes, centres: Floats, covariances: Floats, **style: Any) -> None:
    """The 95% regions of Gaussians (n, 2) and (n, 2, 2). They do not widen the axes' limits."""
    variances, directions = np.linalg.eigh(covariances)
    minor, major = 2 * np.sqrt(_CHI_SQUARED_95 * variances.clip(0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
    ellipses = EllipseCollection(
        major, minor, angles, units="xy", offsets=centres, offset_transform=axes.transData, **style
    )
    axes.add_collection(ellipses, autolim=False)


def legend_above(axes: Axes) -> None:
    """Between the title and the panel, where it hides nothing."""
    above = offset_copy(axes.transAxes, figure_of(axes), y=0.17)  # inches: room for the axis's multiplier
    legend = axes.legend(
        loc="lower left", ncols=5, columnspacing=1.2, frameon=False, borderaxespad=0, borderpad=0
    )
    legend.set_bbox_to_anchor((0, 1), above)
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D):
            handle.set_markersize(5)
            handle.set_alpha(1)


def time_axis(axes: Axes, result: Result, *, ticks: int = 8) -> Floats:
    """Make the horizontal axis time, and give each scan's place on it."""
    labels = result._scans.labels
    times = result._scans.times
    dated = labels.dtype.kind in "MO"
    name = "time (s)" if labels.dtype.kind == "m" else "time"
    margin = 0.02 * np.ptp(times) or result.model.time.step / 2
    if dated:
        locator = AutoDateLocator(minticks=min(3, ticks // 2), maxticks=max(ticks, 6))
        axes.xaxis.set_major_locator(locator)
        has_days = abs(times).max() > 10 * _DAY  # times of day alone fall in the first days of 1970
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=bool(has_days)))
        if _ZONE.search(str(labels[0])):
            name += " (UTC)"
        times = date2num(np.datetime64("1970-01-01")) + times / _DAY  # matplotlib counts in days
        margin /= _DAY
    else:
        axes.xaxis.set_major_locator(
            MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=labels.dtype.kind == "i")
        )
    axes.set_xlim(times[0] - margin, times[-1] + margin)
    axes.set_xlabel(name, loc="left" if dated else "center")
    return times
