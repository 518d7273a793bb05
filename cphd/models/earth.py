"""Latitude and longitude on WGS84, and the plane in which targets on it move."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cphd.models.part import InvalidKeyError
from cphd.models.region import Bounds, Region
from cphd.numerics.arrays import Floats

GEODETIC = ("lat", "lon", "alt")
PERIODS = np.array([0.0, 360.0, 0.0])
_GRID = 33  # points each way that outline a region


@cache
def _ellipsoid() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")


@cache
def _to_centred() -> Any:
    from pyproj import Transformer

    return Transformer.from_pipeline("+proj=cart +ellps=WGS84")


def centred(places: Floats) -> Floats:
    """Earth-centred metres (n, 3) of rows lat, lon and perhaps alt."""
    latitudes = places[:, 0].tolist()
    longitudes = places[:, 1].tolist()
    heights = places[:, 2] if places.shape[1] > 2 else np.zeros(len(places))
    return np.column_stack(_to_centred().transform(longitudes, latitudes, heights.tolist()))


def middle_of(places: Floats) -> tuple[float, float]:
    """The latitude and longitude amid some places, wherever the date line runs."""
    points = centred(places[:, :2])
    return _below((points.min(axis=0) + points.max(axis=0)) / 2)


def median_of(places: Floats) -> tuple[float, float]:
    """Like `middle_of`, but a few wild places do not move it."""
    return _below(np.median(centred(places[:, :2]), axis=0))


def _below(point: Floats) -> tuple[float, float]:
    """The latitude and longitude of an Earth-centred point, to three decimals."""
    x, y, z = point
    # On the ellipsoid, tan(latitude) = z / ((1 - e^2) sqrt(x^2 + y^2)).
    across = np.hypot(x, y) * (1 - _ellipsoid().es)
    latitude = float(np.degrees(np.arctan2(z, across)))
    longitude = float(np.degrees(np.arctan2(y, x)))
    return round(latitude, 3), round(longitude, 3)


def outline(bounds: Bounds) -> Floats:
    """Places all over a box of latitude and longitude."""
    if not {"lat", "lon"} <= set(bounds):
        raise InvalidKeyError(
            ("region", "needs bounds for lat and lon; or for x and y, if the sensor has an origin")
        )
    if max(map(abs, bounds["lat"])) > 90:
        raise InvalidKeyError(("region.lat", "a latitude lies between -90 and 90; are lat and lon swapped?"))
    fractions = np.indices((_GRID, _GRID)).reshape(2, -1).T / (_GRID - 1)
    return Region.from_bounds("region", bounds, GEODETIC[:2], PERIODS[:2]).at(fractions)


class MapProjection(NamedTuple):
    """The azimuthal equidistant plane about an origin, at which x points east and y north. z is the altitude.

    Distances from the origin are exact, and those across are too long by 0.4% at 1,000 km and 3.8% at 3,000
    km.
    """

    latitude: float
    longitude: float

    def flat(self, places: Floats) -> Floats:
        """Rows of x, y and perhaps z, in metres, from rows of lat, lon and perhaps alt."""
        latitudes = places[:, 0].tolist()
        longitudes = places[:, 1].tolist()
        bearings, _, ranges = _ellipsoid().inv(*self._origins(len(places)), longitudes, latitudes)
        bearings = np.radians(bearings)
        return np.column_stack([ranges * np.sin(bearings), ranges * np.cos(bearings), places[:, 2:]])

    def geodetic(self, points: Floats) -> Floats:
        """The inverse of `flat`."""
        east = points[:, 0]
        north = points[:, 1]
        bearings = np.degrees(np.arctan2(east, north)).tolist()
        ranges = np.hypot(east, north).tolist()
        longitudes, latitudes, _ = _ellipsoid().fwd(*self._origins(len(points)), bearings, ranges)
        return np.column_stack([latitudes, longitudes, points[:, 2:]])

    def box_around(self, bounds: Bounds) -> Bounds:
        """The least box in the plane that holds one of latitude and longitude."""
        points = self.flat(outline(bounds))
        west, south = points.min(axis=0).tolist()
        east, north = points.max(axis=0).tolist()
        box = {"x": (west, east), "y": (south, north)}
        for name, ends in bounds.items():
            if name == "alt":
                box["z"] = ends
            elif name not in ("lat", "lon"):
                box[name] = ends
        return box

    def _origins(self, count: int) -> tuple[list[float], list[float]]:
        """The origin's longitude and latitude, once for each point, as pyproj wants them."""
        return [self.longitude] * count, [self.latitude] * count
