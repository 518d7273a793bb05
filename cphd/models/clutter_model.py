"""The point process of one sensor's false detections."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cphd.errors import InputError
from cphd.models.checked_function import CheckedFunction
from cphd.models.clutter import Clutter
from cphd.models.earth import MapProjection
from cphd.models.measurement import MeasurementModel
from cphd.models.part import InvalidKeyError, inside, require_names
from cphd.models.region import Region
from cphd.models.signatures import DENSITY
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.cubature import cube_points

_QUADRATURE_POINTS = 1 << 16  # a smooth density's mean is then good to about four digits
_NO_CLUTTER = 1e-12  # of the sensor's peak density: stands in for clutter where there is none
_CLUTTER_DEPTH = 20  # e^-20 of the background is too little to change any decision


class _Density:
    """A user's density of clutter over a region, which need not be normalised."""

    def __init__(self, key: str, function: CheckedFunction, region: Region) -> None:
        self._key = key
        self._function = function
        self._region = region

    def __call__(self, points: Floats) -> Floats:
        values = self._function(points)
        if (values < 0).any():
            raise InputError(f"{self._key}.density: the function returned {values.min()}, a negative density")
        return values

    @cached_property
    def mean_and_peak(self) -> tuple[float, float]:
        """Over the region, by quadrature."""
        values = self(self._region.at(cube_points(_QUADRATURE_POINTS, len(self._region.low))))
        if not values.any():
            raise InputError(f"{self._key}.density: the function is zero all over {self._key}.region")
        return values.mean(), values.max()

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """By rejection from uniform points."""
        mean, peak = self.mean_and_peak
        ceiling = 1.5 * peak  # the quadrature's points may straddle the true peak
        width = len(self._region.low)
        batch = min(int(count * ceiling / mean) + 8, 1 << 20)
        kept = np.empty((0, width))
        while len(kept) < count:
            points = self._region.at(rng.random((batch, width)))
            accepted = rng.random(batch) * ceiling < self(points)
            kept = np.vstack([kept, points[accepted]])
        return kept[:count]


@dataclass(frozen=True)
class ClutterModel:
    """The false detections of one scan."""

    key: str  # the model's table that describes them
    rate: float  # their expected number
    width: int  # the columns of a detection
    region: Region | None
    density: _Density | None  # None if they are uniform
    log_level: float  # the log of their mean intensity over the region
    # The log intensity against which a mass is negligible: the clutter's, or far below the sensor's peak.
    log_background: float
    # A negative binomial number is Poisson, with its rate times a gamma variable of mean 1 and this shape.
    shape: float = math.inf

    def over(self, steps: float) -> Self:
        """The false detections of so many steps."""
        if steps == 0:
            return replace(self, rate=0.0, log_level=-np.inf)
        return replace(
            self,
            rate=self.rate * steps,
            shape=self.shape * steps,
            log_level=self.log_level + np.log(steps),
            log_background=self.log_background + math.log(steps),
        )

    def beside_noise(self, noise: Floats) -> Self:
        """The same clutter, for a sensor whose noise has this covariance (m, m)."""
        return self if self.rate else replace(self, log_background=_log_stand_in(noise))

    def log_intensity(self, points: Floats) -> Floats:
        """log kappa(z), in false detections per unit volume.

        The density carries on past the region, so that noise which pushes a point over the edge does not
        turn it into a certain target.
        """
        if self.density is None:
            return np.full(len(points), self.log_level)
        mean, _ = self.density.mean_and_peak
        with np.errstate(divide="ignore"):
            return self.log_level + np.log(self.density(points) / mean)

    def finite_log_intensity(self, points: Floats) -> Floats:
        """`log_intensity` with a lower limit, so that the odds against clutter are finite."""
        return np.maximum(self.log_intensity(points), self.log_background - _CLUTTER_DEPTH)

    def draw_counts(self, scans: int, rng: np.random.Generator) -> Ints:
        """The number of false detections in each of so many scans."""
        if self.shape == math.inf:
            return rng.poisson(self.rate, scans)
        return rng.poisson(rng.gamma(self.shape, self.rate / self.shape, scans))

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` false detections."""
        if self.region is None or not count:
            return np.empty((0, self.width))
        if self.density is None:
            return self.region.at(rng.random((count, self.width)))
        return self.density.sample(count, rng)


def _log_stand_in(noise: Floats) -> float:
    """The log background where there is no clutter, for a sensor's noise covariance (m, m)."""
    variances = np.diag(noise)
    return float(np.log(_NO_CLUTTER) - np.log(variances[variances > 0]).sum() / 2)


def compile_clutter(
    key: str, clutter: Clutter | None, measurement: MeasurementModel, projection: MapProjection | None
) -> ClutterModel:
    """The model's table `key`, for a sensor that is geodetic if it has a `projection`."""
    width = len(measurement.columns)
    log_stand_in = _log_stand_in(measurement.covariance)
    if clutter is None:
        return ClutterModel(key, 0.0, width, None, None, log_level=-np.inf, log_background=log_stand_in)
    with inside(key):
        region = _region_of(clutter, measurement, projection)
    density = None
    if clutter.density:
        density = _Density(key, CheckedFunction(f"{key}.density", clutter.density, DENSITY, None), region)
    log_level = float(np.log(clutter.rate / region.volume)) if clutter.rate else -np.inf
    log_background = log_level if clutter.rate else log_stand_in
    surplus = (clutter.variance or clutter.rate) - clutter.rate  # variance = rate + rate^2 / shape
    shape = clutter.rate**2 / surplus if surplus else math.inf
    return ClutterModel(key, clutter.rate, width, region, density, log_level, log_background, shape)


def _region_of(clutter: Clutter, measurement: MeasurementModel, projection: MapProjection | None) -> Region:
    bounds = clutter.region
    if projection and "x" not in bounds:
        bounds = projection.box_around(bounds)
    require_names("region", bounds, measurement.columns)
    if missing := [name for name in measurement.columns if name not in bounds]:
        raise InvalidKeyError(("region", f"needs bounds for {'alt' if projection else ', '.join(missing)}"))
    return Region.from_bounds("region", bounds, measurement.columns, measurement.periods)
