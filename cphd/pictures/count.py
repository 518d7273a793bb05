"""The number of targets over time."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cphd.pictures.canvas import figure_of, legend_above, new_figure, time_axis
from cphd.pictures.forest import Forest
from cphd.result import Result


def count_figure(result: Result) -> Figure:
    """Draw the most probable count with its 95% credible band, and the number of tracks, against time.

    Parameters
    ----------
    result : Result
        A run.

    Returns
    -------
    matplotlib.figure.Figure
        It is not registered with pyplot. Write it with its `savefig`.
    """
    (axes,) = new_figure("Number of targets", 9, 4.2)
    times = time_axis(axes, result)
    low = np.array([scan.updated.quantile(0.025) for scan in result.history])
    mode = np.array([scan.updated.mode for scan in result.history])
    high = np.array([scan.updated.quantile(0.975) for scan in result.history])
    tracks = Forest.of(result).alive(len(times))
    if len(times) == 1:  # a step needs two ends to show
        times = np.array(axes.get_xlim())
        low, mode, high, tracks = np.repeat([low, mode, high, tracks], 2, axis=1)
    axes.fill_between(times, low, high, step="mid", color="#b9d9ec", linewidth=0, label="95% credible band")
    axes.step(times, mode, where="mid", color="#0072b2", linewidth=1.6, label="filter: most probable")
    axes.step(times, tracks, where="mid", color="#d55e00", linewidth=1, label="tracks, with hindsight")
    top = max(high.max(), tracks.max(), 1)
    axes.set_ylim(-0.03 * top, 1.05 * top)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set_ylabel("targets")
    axes.grid(axis="y", color="#e6e6e6")
    axes.set_axisbelow(True)
    legend_above(axes)
    return figure_of(axes)
