"""Tracks over the detections."""

from collections.abc import Callable
from itertools import combinations, cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cphd.models.compiled import CompiledModel
from cphd.models.measurement import MeasurementModel
from cphd.models.modes import Modes
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Moments
from cphd.pictures.canvas import GREY, draw_ellipses, figure_of, legend_above, new_figure, time_axis
from cphd.pictures.forest import Forest
from cphd.recursion.kalman import predict_detections
from cphd.result import Result

_MODE_MARKERS = "<>sDvxp*"
_MAX_DOTS = 100_000  # more would only fill the page with grey
_MAX_ELLIPSES = 150  # more would hide the tracks
_MAX_ROUTE_POINTS = 200


def tracks_figure(result: Result) -> Figure:
    """Draw the tracks and their 95% regions over the detections.

    Where a detection fixes no position in a plane, further panels show the sensor's columns against time. Of
    several sensors, one's detections are shown.

    Parameters
    ----------
    result : Result
        A run.

    Returns
    -------
    matplotlib.figure.Figure
        It is not registered with pyplot. Write it with its `savefig`.
    """
    compiled = result._compiled
    measurement = compiled.primary_sensor.measurement
    forest = Forest.of(result)

    # Which panels: planes of the state, and the sensor's columns against time.
    position = compiled.position[:3].tolist()
    planes = list(combinations(position, 2))
    located = bool(planes) and measurement.locate is not None and set(position) <= set(measurement.seen)
    measured = 0 if located else min(len(measurement.columns), 3)
    if not located:
        planes = planes[:1]

    scans = result._scans
    scan_of_point = np.repeat(np.arange(len(scans.times)), [len(points) for points in scans.points])
    stride = 1 + len(scan_of_point) // _MAX_DOTS
    scan_of_point = scan_of_point[::stride]
    points = np.concatenate(scans.points)[::stride]

    title = _title(compiled, forest, stride)
    count = len(planes) + measured
    if count == 1:
        panels = new_figure(title, 10, 8.5 if planes else 5.5)
    else:
        panels = new_figure(title, min(6.5 * count, 16), 6, columns=count)

    dots = np.empty((0, len(compiled.columns)))
    if located:
        dots = located_states(compiled, points, scan_of_point, scans.times)
    covariances = result.track_covariances
    for axes, plane in zip(panels, planes, strict=False):
        _draw(axes, forest, forest.states[:, plane], dots[:, plane])
        _draw_regions(axes, forest, plane, covariances)
        _draw_modes(axes, forest, forest.states[:, plane], compiled.modes)
        _draw_sensors(axes, compiled, [position.index(column) for column in plane], scans.times)
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_xlabel(compiled.columns[plane[0]], parse_math=False)
        axes.set_ylabel(compiled.columns[plane[1]], parse_math=False)

    if measured:
        seen = _by_scan(
            measurement, measurement.measure, forest.states, forest.scan, scans.times, points.shape[1]
        )
        seen = wrap(seen, measurement.periods)
        points = wrap(points, measurement.periods)
        deviations = _sensed_deviations(compiled, forest, covariances, scans.times)
        for column, axes in enumerate(panels[len(planes) :]):
            times = time_axis(axes, result, ticks=8 if count == 1 else 5)
            paths = np.c_[times[forest.scan], seen[:, column]]
            period = measurement.periods[column]
            _draw(axes, forest, paths, np.c_[times[scan_of_point], points[:, column]], period)
            _draw_modes(axes, forest, paths, compiled.modes)
            if forest.few:
                _draw_bands(axes, forest, paths, deviations[:, column], period)
            axes.set_ylabel(measurement.columns[column], parse_math=False)

    with_legends = panels if measured and planes else panels[:1]
    for axes in with_legends:
        handles, _ = axes.get_legend_handles_labels()
        if handles:
            legend_above(axes)
    return figure_of(panels[0])


def _title(compiled: CompiledModel, forest: Forest, stride: int) -> str:
    count = len(forest.ids)
    noun = "track" if count == 1 else "tracks"
    parts = [f"{count:,} {noun}" if count else "No tracks"]
    if not forest.few and len(forest.daughters):
        parts.append("coloured by family")
    if stride > 1:
        parts.append(f"over one detection in {stride}")
    if len(compiled.sensors) > 1:
        parts.append(f"with the detections of {compiled.sensor_names[compiled.primary_sensor.index]}")
    return ", ".join(parts)


def located_states(compiled: CompiledModel, points: Floats, scan: Ints, times: Floats) -> Floats:
    """States (n, d) at the primary sensor's detections (n, m), with 0 in the columns that it does not see."""
    measurement = compiled.primary_sensor.measurement
    assert measurement.locate is not None
    states = np.zeros((len(points), compiled.width))
    width = len(measurement.seen)
    states[:, measurement.seen] = _by_scan(measurement, measurement.locate, points, scan, times, width)
    return states


def _by_scan(
    measurement: MeasurementModel,
    function: Callable[[Floats, float], Floats],
    rows: Floats,
    scan: Ints,
    times: Floats,
    width: int,
) -> Floats:
    """A sensor's function of rows, each at the time of its scan."""
    if measurement.is_linear_gaussian:  # such a sensor is the same at all times
        return function(rows, times[0])
    values = np.empty((len(rows), width))
    if not len(rows):
        return values
    order = np.argsort(scan, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(scan[order])) + 1):
        values[group] = function(rows[group], float(times[scan[group[0]]]))
    return values


def _draw(axes: Axes, forest: Forest, paths: Floats, dots: Floats, period: float = 0) -> None:
    """Tracks (R, 2) over detections (n, 2). The vertical coordinate may wrap with `period`."""
    if len(dots):
        _draw_detections(axes, dots, paths)
    if not len(paths):
        return

    def unbroken(line: Floats) -> Floats:
        jumps = np.flatnonzero(abs(np.diff(line[:, 1])) > (period / 2 or np.inf)) + 1
        return np.insert(line, jumps, np.nan, axis=0) if len(jumps) else line

    colours = forest.colours()
    daughters = forest.daughters
    lines = [unbroken(line) for line in np.split(paths, forest.first[1:])]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=1.8 if forest.few else 0.8))
    if len(daughters):
        branches = paths[forest.branch_rows()]
        links = [unbroken(link) for link in np.stack([branches, paths[forest.first[daughters]]], axis=1)]
        axes.add_collection(LineCollection(links, colors=colours[daughters], linewidths=0.7))
        size = 7 if forest.few else 3
        axes.plot(*branches.T, "ko", mfc="none", markersize=size, mew=size / 6, label="spawn", zorder=3)
    ends = paths[forest.last]
    axes.scatter(ends[:, 0], ends[:, 1], s=22 if forest.few else 5, c=colours, linewidths=0, zorder=3)
    axes.plot([], [], "o-", color="#0072b2", label="track, and its end")
    if forest.few:
        _name_ends(axes, forest.ids, ends)


def _draw_modes(axes: Axes, forest: Forest, paths: Floats, modes: Modes) -> None:
    """Mark each point of the tracks (R, 2) whose likeliest mode is not the first."""
    likeliest = modes.of(forest.states)
    for mode, marker in zip(range(1, modes.count), cycle(_MODE_MARKERS), strict=False):
        style: dict[str, Any] = {
            "markersize": 4 if forest.few else 2,
            "mew": 0.4,
            "mfc": "none",
            "color": "0.15",
            "zorder": 2.5,
        }
        # The space is for the legend, which would pass over a name that begins with _.
        label = " " + modes.names[mode].replace("$", r"\$")
        axes.plot(*paths[likeliest == mode].T, marker, label=label, **style)


def _draw_detections(axes: Axes, dots: Floats, paths: Floats) -> None:
    """Detections (n, 2), with limits that also hold the tracks (R, 2)."""
    if len(dots) < 2000:
        style: dict[str, Any] = {"markersize": 3.5, "alpha": 0.7}
    elif len(dots) < 10_000:
        style = {"markersize": 2.2, "alpha": 0.55}
    else:
        style = {"markersize": 1.5, "alpha": 0.45}
    axes.plot(*dots.T, "o", label="detection", markeredgewidth=0, color=GREY, zorder=1, **style)
    # One wild detection must not shrink all else to a point.
    low, high = np.quantile(dots, [0.05, 0.95], axis=0)
    near = (abs(dots - (low + high) / 2) <= 2 * (high - low)).all(axis=1)
    axes.ignore_existing_data_limits = True
    axes.update_datalim(np.vstack([dots[near] if near.any() else dots, paths]))


def _draw_sensors(axes: Axes, compiled: CompiledModel, plane: list[int], times: Floats) -> None:
    """The route of each sensor that has a position, on these two of the position's axes."""
    times = times[:: 1 + len(times) // _MAX_ROUTE_POINTS]
    label = "sensor"
    for sensor in compiled.sensors:
        if sensor.measurement.pose is None:
            continue
        route = np.array([sensor.measurement.place(time) for time in times])
        if max(plane) < route.shape[1]:
            axes.plot(*route[:, plane].T, "k^--", linewidth=0.8, markevery=[-1], label=label)
        label = "_sensor"  # the legend passes over labels that begin so


def _draw_regions(axes: Axes, forest: Forest, plane: tuple[int, int], covariances: Floats) -> None:
    """The 95% ellipses of evenly spaced rows."""
    rows = np.arange(0, len(forest.scan), 1 + len(forest.scan) // _MAX_ELLIPSES)
    if not len(rows):
        return
    colours = forest.colours()[np.searchsorted(forest.last, rows)]
    spreads = covariances[forest.rows[rows]][:, plane][:, :, plane]
    draw_ellipses(axes, forest.states[rows][:, plane], spreads, facecolors=colours, alpha=0.18, linewidths=0)
    axes.plot([], [], "o", color="#c4dcea", label="95% region")


def _sensed_deviations(compiled: CompiledModel, forest: Forest, covariances: Floats, times: Floats) -> Floats:
    """Of what the primary sensor would see of each row, if it had no noise."""
    sensor = compiled.primary_sensor
    measurement = sensor.measurement

    def variances(rows: Floats, time: float) -> Floats:
        index = rows.astype(int)
        modes = compiled.modes
        marginals = Moments(modes.stripped(forest.states[index]), covariances[forest.rows[index]])
        states = modes.joined(marginals, modes.probabilities(forest.states[index]))
        expected = predict_detections(compiled.scan_model(time, time, sensor.index), states)
        return np.einsum("nii->ni", expected.covariances - measurement.mean_noises(states, time))

    rows = np.arange(len(forest.scan), dtype=float)
    sensed = _by_scan(measurement, variances, rows, forest.scan, times, len(measurement.columns))
    return np.sqrt(sensed.clip(0))


def _draw_bands(axes: Axes, forest: Forest, paths: Floats, deviations: Floats, period: float) -> None:
    for first, last, colour in zip(forest.first, forest.last + 1, forest.colours(), strict=True):
        times, values = paths[first:last].T
        margins = 1.96 * deviations[first:last]
        unbroken = abs(np.diff(values, prepend=values[0])) <= (period / 2 or np.inf)
        axes.fill_between(
            times, values - margins, values + margins, unbroken.tolist(), color=colour, alpha=0.2, linewidth=0
        )


def _name_ends(axes: Axes, ids: Ints, ends: Floats) -> None:
    """Ends that lie together share one label, so that no text overlaps."""
    near = 0.035 * np.array([axes.dataLim.width, axes.dataLim.height])
    left = np.ones(len(ids), dtype=bool)
    while left.any():
        end = ends[left.argmax()]
        group = left & (abs(ends - end) <= near).all(axis=1)
        group[left.argmax()] = True
        names = ", ".join(map(str, ids[group][:2]))
        if group.sum() > 2:
            names += "…"
        axes.annotate(names, end, xytext=(4, 3), textcoords="offset points", fontsize=9)
        left &= ~group
