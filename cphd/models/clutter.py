"""False detections."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from cphd.errors import InputError
from cphd.models.earth import MapProjection
from cphd.models.functions import CheckedFunction, Function
from cphd.models.measurement import MeasurementModel
from cphd.models.part import InvalidKeyError, NonNegative, Part, full_key, require_names
from cphd.models.region import Bounds, Region
from cphd.numerics.arrays import Floats
from cphd.numerics.cubature import cube_points

_QUADRATURE_POINTS = 1 << 16  # a smooth density's mean is then good to about four digits


class Clutter(Part):
    """A Poisson number of false detections per scan, uniform unless density(detections) gives its shape."""

    rate: NonNegative
    region: Bounds
    density: Function | None = None


class ClutterModel:
    """Clutter fitted to a sensor."""

    def __init__(
        self, clutter: Clutter | None, sensing: MeasurementModel, chart: MapProjection | None
    ) -> None:
        self.rate = 0.0 if clutter is None else clutter.rate
        self.width = len(sensing.columns)
        self.region: Region | None = None
        self._shape: CheckedFunction | None = None
        if clutter is not None:
            bounds = (
                chart.box_around(clutter.region) if chart and "x" not in clutter.region else clutter.region
            )
            require_names("region", bounds, sensing.columns)
            if missing := [name for name in sensing.columns if name not in bounds]:
                raise InvalidKeyError(
                    ("region", f"needs bounds for {'alt' if chart else ', '.join(missing)}")
                )
            self.region = Region.from_bounds("region", bounds, sensing.columns, sensing.periods)
            self._shape = (
                CheckedFunction(full_key("density"), clutter.density, None) if clutter.density else None
            )
        self.log_level = np.log(self.rate / self.region.volume) if self.region and self.rate else -np.inf

    def over(self, steps: float) -> Self:
        """Those of so many steps."""
        scaled = copy(self)
        scaled.rate, scaled.log_level = (
            self.rate * steps,
            self.log_level + (np.log(steps) if steps else -np.inf),
        )
        return scaled

    def _relative(self, points: Floats) -> Floats:
        assert self._shape is not None
        values = self._shape(points)
        if (values < 0).any():
            raise InputError(f"{self._shape.key}: the function returned {values.min()}, a negative density")
        return values

    @cached_property
    def _mean_and_peak(self) -> tuple[float, float]:
        assert self.region is not None and self._shape is not None
        values = self._relative(self.region.at(cube_points(_QUADRATURE_POINTS, self.width)))
        if not values.any():
            raise InputError(f"{self._shape.key}: the function is zero all over the clutter's region")
        return values.mean(), values.max()

    def log_intensity(self, points: Floats) -> Floats:
        """log kappa(z), in false detections per unit volume.

        The density carries on past the region, so that noise which pushes a point over the edge does not
        turn it into a certain target.
        """
        if self._shape is None:
            return np.full(len(points), self.log_level)
        with np.errstate(divide="ignore"):
            return self.log_level + np.log(self._relative(points) / self._mean_and_peak[0])

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` false detections."""
        if self.region is None or not count:
            return np.empty((0, self.width))
        if self._shape is None:
            return self.region.at(rng.random((count, self.width)))
        mean, peak = self._mean_and_peak
        ceiling = 1.5 * peak  # the quadrature's points may straddle the true peak
        kept = np.empty((0, self.width))
        while len(kept) < count:
            points = self.region.at(rng.random((min(int(count * ceiling / mean) + 8, 1 << 20), self.width)))
            kept = np.vstack([kept, points[rng.random(len(points)) * ceiling < self._relative(points)]])
        return kept[:count]
