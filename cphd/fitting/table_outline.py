"""What must be known of a bare table before it can be read as scans: its coordinates and its clock."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cphd.errors import TrackingWarning
from cphd.files.fixes import centre_of, is_no_fix
from cphd.fitting.clocks import clock_of
from cphd.models.axes import AXES
from cphd.models.earth import GEODETIC
from cphd.tables.names import Wanted, has_geographic_position, own_names, plain
from cphd.tables.sources import is_table
from cphd.tables.table import Table, read_table
from cphd.tables.times import read_times

_LEAST_HEIGHTS = 0.9  # the share of the rows that must have one, as the others are left out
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
    unused_height: str | None = None  # the heading of a z or an altitude that has too many blanks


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
    if is_undecided and has_geographic_position(table.header):
        is_geodetic = True
        table = _read(source, headings, is_geodetic=True)

    axes = [name for name in (GEODETIC if is_geodetic else AXES) if name in table.headings]
    points = np.column_stack([table.numbers(name) for name in axes])
    origin = centre_of(points) if is_geodetic else None
    if origin:
        points = points[~is_no_fix(points, origin)]
    unused_height = None
    if len(axes) == 3:
        heights = points[np.isfinite(points[:, :2]).all(axis=1), 2]
        given = heights[np.isfinite(heights)]
        if len(np.unique(given)) <= 1:  # as 2D tools export a plane
            axes.pop()
        elif len(given) < _LEAST_HEIGHTS * len(heights):
            unused_height = table.headings[axes.pop()]

    with warnings.catch_warnings(action="ignore", category=TrackingWarning):  # reading the scans repeats them
        clock = clock_of(np.unique(read_times(table, date_order).values))
    return Outline(len(axes), clock, origin, _noise_columns(table, axes), unused_height)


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
