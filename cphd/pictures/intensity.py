"""The intensity after one scan, over that scan's detections."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from cphd.errors import InputError
from cphd.estimates.intensity import Intensity
from cphd.models.part import require_names
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats
from cphd.numerics.cubature import normal_points
from cphd.numerics.gaussians import spread_points
from cphd.pictures.canvas import draw_ellipses, figure_of, legend_above, new_figure

_DECADES = 4  # of weight below the heaviest: anything lighter is drawn in the palest colour
_MAX_DOTS = 50_000
_PROBES = 1000  # pairs of points that stand for a component where it cannot be drawn as an ellipse
_BINS = 150


def intensity_figure(intensity: Intensity, columns: Sequence[str] | None = None) -> Figure:
    """Draw the particles, or the components' 95% ellipses, coloured by weight and under the detections.

    Where a detection fixes no position in these columns, a second panel shows what the sensor would see.

    Parameters
    ----------
    intensity : Intensity
        From `Result.intensity` or `Filter.intensity`.
    columns : sequence of str, optional
        One or two state columns: by default the first two of the position. One gives a histogram.

    Returns
    -------
    matplotlib.figure.Figure
        It is not registered with pyplot. Write it with its `savefig`.

    Raises
    ------
    InputError
        If a name is no state column, or there are more than two.
    """
    compiled = intensity._compiled
    sensor = intensity._sensor
    measurement = sensor.measurement
    time = intensity.time
    if isinstance(columns, str):
        columns = [columns]
    names = list(columns or compiled.model.motion.position_columns[:2])
    require_names("columns", names, compiled.columns)
    if len(names) > 2:
        raise InputError(f"columns: a picture shows one or two, not {len(names)}")
    shown = [compiled.columns.index(name) for name in names]
    points = intensity._detections
    if points is None:
        points = np.empty((0, len(measurement.columns)))
    located = measurement.locate is not None and set(shown) <= set(measurement.seen)
    kind = "particles" if intensity.covariances is None else "components"
    content = f"{intensity.expected():.2f} targets in {len(intensity.weights):,} {kind}"
    title = f"Intensity at time {time:.15g}: {content}"
    height = 7 if len(shown) == 2 else 5
    panels = new_figure(title, 8.5, height) if located else new_figure(title, 15, height, columns=2, gap=1.6)

    weights, states = _as_points(intensity)
    places = sensor.states_at(points, np.zeros(len(sensor.unseen)), time) if located else states[:0]
    if intensity.covariances is not None and len(shown) == 2:
        spreads = intensity.covariances[:, shown][:, :, shown]
        _draw(panels[0], names, intensity.weights, intensity.states[:, shown], places[:, shown], spreads)
    else:
        _draw(panels[0], names, weights, states[:, shown], places[:, shown])
    if len(shown) == 2 and set(shown) <= set(compiled.position):
        panels[0].set_aspect("equal", adjustable="datalim")
    if not located:
        seen = wrap(measurement.measure(states, time), measurement.periods)
        points = wrap(points, measurement.periods)
        _draw(panels[1], measurement.columns[:2], weights, seen[:, :2], points[:, :2])
    return figure_of(panels[0])


def _as_points(intensity: Intensity) -> tuple[Floats, Floats]:
    """Weights (n,) and states (n, d): the particles, or points that stand for the components."""
    if intensity.covariances is None:
        return intensity.weights, intensity.states
    count, width = intensity.states.shape
    unit = normal_points(max(2 * width, min(_PROBES, _MAX_DOTS // max(count, 1))), width)
    states = intensity.states[:, None] + spread_points(unit, intensity.covariances)
    return np.repeat(intensity.weights / len(unit), len(unit)), states.reshape(-1, width)


def _draw(
    axes: Axes,
    names: Sequence[str],
    weights: Floats,
    places: Floats,
    detections: Floats,
    spreads: Floats | None = None,
) -> None:
    axes.set_xlabel(names[0], parse_math=False)
    if len(names) == 1:
        masses, edges = np.histogram(places[:, 0], _BINS, weights=weights)
        axes.stairs(masses / np.diff(edges), edges, fill=True, color="#0072b2", alpha=0.6)
        axes.set_ylabel("targets per unit")
        detections = np.c_[detections, np.zeros(len(detections))]
    else:
        axes.set_ylabel(names[1], parse_math=False)
        heaviest = weights.max(initial=0) or 1.0
        scale = ScalarMappable(LogNorm(heaviest / 10**_DECADES, heaviest, clip=True), colormaps["viridis_r"])
        order = np.argsort(weights)[:: 1 + len(weights) // _MAX_DOTS]  # the heaviest go on top
        colours = scale.to_rgba(weights[order].clip(1e-300))
        axes.scatter(places[order, 0], places[order, 1], s=4, c=colours, linewidths=0)
        if spreads is not None:
            draw_ellipses(axes, places[order], spreads[order], facecolors="none", edgecolors=colours)
            is_notable = weights > heaviest / 100
            margins = 3 * np.sqrt(np.einsum("nii->ni", spreads).clip(0)) * is_notable[:, None]
            axes.update_datalim(np.vstack([places - margins, places + margins]))
        figure_of(axes).colorbar(scale, ax=axes, label="weight", fraction=0.04, pad=0.02)
    if len(detections):
        axes.plot(
            *detections.T,
            "x",
            color="#d55e00",
            markersize=9,
            mew=2,
            label="detection",
            clip_on=len(names) == 2,
        )
        legend_above(axes)
    axes.autoscale_view()
