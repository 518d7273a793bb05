"""Latitudes and longitudes that are no positions, or that lie far from all the others."""

import warnings
from collections.abc import Iterator

import numpy as np

from cphd.errors import LeftOutWarning
from cphd.models.earth import MapProjection, median_of
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.outliers import far_from_all
from cphd.tables.table import Table

BEYOND_A_POLE = "but a latitude lies between -90 and 90. If lat and lon are swapped, exchange them."
NO_FIX = "latitude 91, longitude 181 or 0, 0 means that there was no fix"

# What AIS sends for "not available".
_NO_LATITUDE = 91.0
_NO_LONGITUDE = 181.0
_NEAR_ZERO = 2.0  # degrees: in a scene so near, latitude 0 and longitude 0 may be a true position
_NEAR_DATE_LINE = 60.0  # degrees: likewise for longitude 181, as longitudes may run from 0 to 360
_LEAST_FAR = 1000.0  # metres


def is_no_fix(places: Floats, origin: tuple[float, float]) -> Bools:
    """For rows of lat and lon in a scene about this origin: whether each only says that there was no fix."""
    latitudes = places[:, 0]
    longitudes = places[:, 1]
    east = abs((origin[1] + 180) % 360 - 180)
    is_missing = latitudes == _NO_LATITUDE
    if east < 180 - _NEAR_DATE_LINE:
        is_missing |= longitudes == _NO_LONGITUDE
    if max(abs(origin[0]), east) > _NEAR_ZERO:
        is_missing |= (latitudes == 0) & (longitudes == 0)
    return np.asarray(is_missing)


def centre_of(places: Floats) -> tuple[float, float]:
    """Of rows of lat and lon, some of which may be blank, wild or no fixes."""
    places = places[(abs(places[:, 0]) <= 90) & np.isfinite(places[:, 1]), :2]
    is_sure = places.any(axis=1) & (places[:, 1] != _NO_LONGITUDE)
    return median_of(places[is_sure] if is_sure.any() else places) if len(places) else (0.0, 0.0)


def without_no_fixes(table: Table, places: Floats, origin: tuple[float, float]) -> Floats:
    """The table's places, with NaN where there was no fix. A latitude beyond a pole is refused."""
    is_missing = is_no_fix(places, origin)
    places = np.where(is_missing[:, None], np.nan, places)
    if (abs(places[:, 0]) > 90).any():
        table.refuse("lat", abs(places[:, 0]) > 90, BEYOND_A_POLE)
    if count := int(is_missing.sum()):
        rows = "rows" if count > 1 else "row"
        message = f"{table.place(int(is_missing.argmax()))}: {NO_FIX}. Left out {count:,} such {rows}."
        warnings.warn(LeftOutWarning(message, count), stacklevel=2)
    return places


def is_far_fix(points: Floats) -> Bools:
    """For points in metres."""
    return far_from_all(points[:, :2], _LEAST_FAR)


def far_fixes(table: Table, projection: MapProjection, rows: Ints, points: Floats) -> Iterator[str]:
    """A message about any of these rows, whose `points` are in metres, that lie far from all the others."""
    far = np.flatnonzero(is_far_fix(points))
    if not len(far):
        return
    first = far[rows[far].argmin()]
    ((latitude, longitude),) = projection.geodetic(points[first : first + 1, :2])
    distance = np.linalg.norm(points[first, :2] - np.median(points[:, :2], axis=0))
    more = f" So are {len(far) - 1:,} more." if len(far) > 1 else ""
    yield (
        f"{table.place(rows[first])}: the fix at {latitude:.5f}, {longitude:.5f} is far from all others, "
        f"{distance / 1000:,.0f} km from their middle.{more} If a fix is wrong, remove its row."
    )
