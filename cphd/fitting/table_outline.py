"""What must be known of a bare table before it can be read as scans: its coordinates and its clock."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import TrackingWarning
from cphd.fitting.parameters import rounded
from cphd.models.axes import AXES
from cphd.models.clock import JITTER
from cphd.models.earth import GEODETIC, middle_of
from cphd.numerics.arrays import Floats
from cphd.tables.layouts import DEGREES
from cphd.tables.names import Wanted, own_names, plain
from cphd.tables.sources import is_table
from cphd.tables.table import Table, read_table
from cphd.tables.times import read_times

_SPARSEST_GRID = 10  # scans of a regular clock for each time that the table has
_NOISE_WORDS = (
    "std",
    "sd",
    "stdev",
    "stddev",
    "sigma",
    "err",
    "error",
    "uncertainty",
    "precision",
    "accuracy",
)


class Outline(NamedTuple):
    dimensions: int
    clock: dict[str, Any]  # the model's [time] table
    origin: tuple[float, float] | None = None  # of a table in latitude and longitude
    noise_columns: dict[str, str] | None = None  # by axis, headings that look like each row's noise


def outline_of(
    source: Any, columns: Mapping[str, str] | None, date_order: str | None, sensor_kind: str | None
) -> Outline:
    """`sensor_kind` is None unless the user has stated it."""
    if not is_table(source):
        return Outline(_dimensions_of_arrays(source), {"step": 1.0})
    headings = own_names(columns)
    is_geodetic = sensor_kind == "geodetic" or "lat" in headings
    table = _read(source, headings, is_geodetic=is_geodetic)
    is_undecided = not (is_geodetic or sensor_kind or "x" in headings)
    if is_undecided and table.layout == DEGREES:
        is_geodetic = True
        table = _read(source, headings, is_geodetic=True)

    axes = [name for name in (GEODETIC if is_geodetic else AXES) if name in table.headings]
    points = np.column_stack([table.numbers(name) for name in axes])
    points = points[np.isfinite(points[:, :2]).all(axis=1)]
    dimensions = len(axes)
    if dimensions == 3:
        is_flat = len(np.unique(points[:, 2])) <= 1  # as 2D tools export a plane
        lacks_altitudes = is_geodetic and np.isnan(points[:, 2]).any()
        if is_flat or lacks_altitudes:
            dimensions = 2

    clock = _clock(np.unique(read_times(table, date_order).values))
    noise_columns = _noise_columns(table, axes[:dimensions])
    if not is_geodetic:
        return Outline(dimensions, clock, noise_columns=noise_columns)
    places = points[abs(points[:, 0]) <= 90]
    return Outline(dimensions, clock, middle_of(places) if len(places) else (0.0, 0.0), noise_columns)


def _noise_columns(table: Table, axes: list[str]) -> dict[str, str]:
    """For each axis a heading such as std_x or x_err; or else one for all, such as uncertainty."""
    others = {plain(column): column for column in table.cells if column not in table.headings}
    found = {}
    for axis in axes:
        spellings = [form for word in _NOISE_WORDS for form in (word + axis, axis + word)]
        if axis not in ("z", "alt"):
            spellings += [word + ending for word in _NOISE_WORDS for ending in ("xy", "")]
        if headings := [others[spelling] for spelling in spellings if spelling in others]:
            found[axis] = headings[0]
    return found


def _dimensions_of_arrays(source: Any) -> int:
    """Those of the first scan with a detection. Reading the scans reports any fault."""
    if isinstance(source, list | tuple | np.ndarray):
        for scan in source:
            shape = np.shape(scan)
            if len(shape) == 2 and shape[0]:
                return min(shape[1], 3)
    return 2


def _read(source: Any, headings: Mapping[str, str], *, is_geodetic: bool) -> Table:
    """`headings` are the user's own, by our names."""
    names = ("time", *(GEODETIC if is_geodetic else AXES))
    required = 3 if is_geodetic else 2
    own = {name: headings[name] for name in names if name in headings}

    def names_without_header(width: int) -> tuple[str, ...] | None:
        return names[:width] if 2 <= width <= len(names) else None

    with warnings.catch_warnings(action="ignore", category=TrackingWarning):  # reading the scans repeats them
        return read_table(source, Wanted(names[:required], names[required:], own), names_without_header)


def _clock(times: Floats) -> dict[str, Any]:
    """The [time] table for these distinct times, in order: the roundest step of a grid that fits, if any."""
    gaps = np.diff(times)
    if not len(gaps):
        return {"step": 1.0}
    for rough_step in (np.quantile(gaps, 0.5, method="lower"), gaps.min()):
        slots = np.cumsum(np.rint(np.append(0, gaps) / rough_step))
        if not np.diff(slots).all() or slots[-1] >= _SPARSEST_GRID * len(times):
            continue
        exact_step = (times[-1] - times[0]) / slots[-1]
        for figures in (3, 6, 15):
            step = rounded(exact_step, figures)
            offsets = (times - times[0]) / step - slots
            tolerance = JITTER if step == exact_step else JITTER / 2
            if np.ptp(offsets) <= tolerance + 1e-9:
                return {"step": step}
    return {"step": rounded(np.median(gaps), 6), "regular": False}
