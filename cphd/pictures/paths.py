"""Tracks over the detections."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.measurement import MeasurementModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Moments
from cphd.pictures.canvas import GREY, draw_ellipses, figure_of, legend_above, new_figure, time_axis
from cphd.pictures.forest import Forest
from cphd.recursion.kalman import predict_detections
from cphd.result import Result

_MAX_DOTS = 100_000  # more would only fill the page with grey
_MAX_ELLIPSES = 150  # more would hide the tracks


def tracks_figure(result: Result) -> Figure:
    """Tracks in space. Where a detection fixes no place in a plane, what the sensor saw against time too."""
    model, scans, forest = result.model, result._scans, Forest.of(result)
    compiled = compile_model(model)
    measurement = compiled.primary_sensor.measurement
    covariances = result.track_covariances
    position = [model.state_columns.index(name) for name in model.motion.position_columns[:3]]
    planes = list(combinations(position, 2))
    located = bool(planes) and measurement.locate is not None and set(position) <= set(measurement.seen)
    measured = [] if located else list(range(min(len(measurement.columns), 3)))
    planes = planes[:1] if measured else planes

    scan = np.repeat(np.arange(len(scans.times)), [len(points) for points in scans.points])
    stride = 1 + len(scan) // _MAX_DOTS
    scan, points = scan[::stride], np.concatenate(scans.points)[::stride]
    count = len(planes) + len(measured)
    width, height = (10, 8.5 if planes else 5.5) if count == 1 else (min(6.5 * count, 16), 6)
    whose = (
        f", with the detections of {compiled.sensor_names[compiled.primary_sensor.index]}"
        if len(compiled.sensors) > 1
        else ""
    )
    panels = new_figure(_title(forest, stride) + whose, width, height, columns=count)

    places = np.empty((0, len(model.state_columns)))
    if located and measurement.locate is not None:
        places = np.zeros((len(points), len(model.state_columns)))
        places[:, measurement.seen] = by_scan(
            measurement, measurement.locate, points, scan, scans.times, len(measurement.seen)
        )
    for axes, plane in zip(panels, planes, strict=False):
        _draw(axes, forest, forest.states[:, plane], places[:, plane])
        _draw_regions(axes, forest, plane, covariances)
        for number, place in enumerate(
            filter(None, (sensor.measurement.place for sensor in compiled.sensors))
        ):
            route = np.array([place(time) for time in scans.times[:: 1 + len(scans.times) // 200]])
            if max(map(position.index, plane)) < route.shape[1]:
                route = route[:, [position.index(axis) for axis in plane]]
                axes.plot(
                    *route.T, "k^--", linewidth=0.8, markevery=[-1], label="_" * bool(number) + "sensor"
                )
        axes.set_aspect("equal", adjustable="datalim")
        axes.set_xlabel(model.state_columns[plane[0]], parse_math=False)
        axes.set_ylabel(model.state_columns[plane[1]], parse_math=False)

    if measured:
        seen = by_scan(
            measurement, measurement.measure, forest.states, forest.scan, scans.times, points.shape[1]
        )
        seen, points = wrap(seen, measurement.periods), wrap(points, measurement.periods)
        spreads = _sensed_deviations(compiled, forest, covariances, scans.times)
    for axes, column in zip(panels[len(planes) :], measured, strict=True):
        times = time_axis(axes, result, ticks=8 if count == 1 else 5)
        paths, dots = np.c_[times[forest.scan], seen[:, column]], np.c_[times[scan], points[:, column]]
        _draw(axes, forest, paths, dots, measurement.periods[column])
        if forest.few:
            _draw_bands(axes, forest, paths, spreads[:, column], measurement.periods[column])
        axes.set_ylabel(measurement.columns[column], parse_math=False)
    for axes in panels if measured and planes else panels[:1]:
        if axes.get_legend_handles_labels()[0]:
            legend_above(axes)
    return figure_of(panels[0])


def _title(forest: Forest, stride: int) -> str:
    count = len(forest.ids)
    tracks = f"{count:,} track{'s' * (count > 1)}" if count else "No tracks"
    families = ", coloured by family" if not forest.few and len(forest.daughters) else ""
    return tracks + families + (f", over one detection in {stride}" if stride > 1 else "")


def by_scan(
    measurement: MeasurementModel,
    function: Callable[[Floats, float], Floats],
    rows: Floats,
    scan: Ints,
    times: Floats,
    width: int,
) -> Floats:
    """A sensor's function of rows, each at the time of its scan."""
    if measurement.matrix is not None:  # a linear sensor is the same at all times
        return function(rows, times[0])
    values, order = np.empty((len(rows), width)), np.argsort(scan, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(scan[order])) + 1) if len(rows) else ():
        values[group] = function(rows[group], float(times[scan[group[0]]]))
    return values


def _draw(axes: Axes, forest: Forest, paths: Floats, dots: Floats, period: float = 0) -> None:
    """Tracks (R, 2) over detections (n, 2). The vertical coordinate may wrap with `period`."""
    if len(dots):
        size, alpha = (3.5, 0.7) if len(dots) < 2000 else (2.2, 0.55) if len(dots) < 10_000 else (1.5, 0.45)
        style = {"markersize": size, "alpha": alpha, "markeredgewidth": 0, "color": GREY, "zorder": 1}
        axes.plot(*dots.T, "o", label="detection", **style)  # type: ignore[arg-type]
        # One wild detection must not shrink all else to a point.
        low, high = np.quantile(dots, [0.05, 0.95], axis=0)
        near = (abs(dots - (low + high) / 2) <= 2 * (high - low)).all(axis=1)
        axes.ignore_existing_data_limits = True
        axes.update_datalim(np.vstack([dots[near] if near.any() else dots, paths]))
    if not len(paths):
        return

    def unbroken(line: Floats) -> Floats:
        jumps = np.flatnonzero(abs(np.diff(line[:, 1])) > (period / 2 or np.inf)) + 1
        return np.insert(line, jumps, np.nan, axis=0) if len(jumps) else line

    colours, daughters = forest.colours(), forest.daughters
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


def _draw_regions(axes: Axes, forest: Forest, plane: tuple[int, int], covariances: Floats) -> None:
    if len(rows := np.arange(0, len(forest.scan), 1 + len(forest.scan) // _MAX_ELLIPSES)):
        colours = forest.colours()[np.searchsorted(forest.last, rows)]
        spreads = covariances[forest.rows[rows]][:, plane][:, :, plane]
        draw_ellipses(
            axes, forest.states[rows][:, plane], spreads, facecolors=colours, alpha=0.18, linewidths=0
        )
        axes.plot([], [], "o", color="#c4dcea", label="95% region")


def _sensed_deviations(compiled: CompiledModel, forest: Forest, covariances: Floats, times: Floats) -> Floats:
    """Of what the primary sensor would see of each row, if it had no noise."""
    sensor = compiled.primary_sensor
    measurement = sensor.measurement

    def variances(rows: Floats, time: float) -> Floats:
        index = rows.astype(int)
        states = Moments(forest.states[index], covariances[forest.rows[index]])
        expected = predict_detections(compiled.scan_model(time, time, sensor.index), states)
        return np.einsum("nii->ni", expected.covariances - measurement.covariance)

    rows = np.arange(len(forest.scan), dtype=float)
    return np.sqrt(
        by_scan(measurement, variances, rows, forest.scan, times, len(measurement.columns)).clip(0)
    )


def _draw_bands(axes: Axes, forest: Forest, paths: Floats, deviations: Floats, period: float) -> None:
    for first, last, colour in zip(forest.first, forest.last + 1, forest.colours(), strict=True):
        (times, values), reach = paths[first:last].T, 1.96 * deviations[first:last]
        whole = abs(np.diff(values, prepend=values[0])) <= (period / 2 or np.inf)
        axes.fill_between(
            times, values - reach, values + reach, whole.tolist(), color=colour, alpha=0.2, linewidth=0
        )


def _name_ends(axes: Axes, ids: Ints, ends: Floats) -> None:
    """Ends that lie together share one label, so that no text overlaps."""
    near = 0.035 * np.array([axes.dataLim.width, axes.dataLim.height])
    left = np.ones(len(ids), dtype=bool)
    while left.any():
        end = ends[left.argmax()]
        group = left & (abs(ends - end) <= near).all(axis=1)
        group[left.argmax()] = True
        names = ", ".join(map(str, ids[group][:2])) + "…" * int(group.sum() > 2)
        axes.annotate(names, end, xytext=(4, 3), textcoords="offset points", fontsize=9)
        left &= ~group
