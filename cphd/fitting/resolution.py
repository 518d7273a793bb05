"""The error of rounding in recorded coordinates, without which repeated positions would seem noiseless."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.files.sensor_scans import to_table_columns
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats

_METRES_PER_DEGREE = 111_195.0
_FINEST = 1e-7  # of the scene's extent: about what single precision keeps
_OFF_GRID = 1e-6  # of the resolution
_OFF_LATTICE = 1e-3  # of its step
_FEWEST_GAPS = 3  # between distinct values
_FEWEST_STEPS = 100  # of a lattice, across the scene
_FEWEST_LEVELS = 8  # distinct values on an axis: fewer may be exact, as the numbers of lanes are
_SAMPLE = 2000  # detections


class Rounding(NamedTuple):
    """Half of the positions' resolution, as of a value that flickers: the least noise of a sensor."""

    finest_std: float = 0.0
    coarser_stds: Mapping[str, float] = {}  # of the axes that were rounded more, as a stack's slices are

    def std_of(self, axis: str) -> float:
        return self.coarser_stds.get(axis, self.finest_std)


def rounding_of(compiled: CompiledModel, scans: DetectionSeries) -> Rounding:
    """Of the detections; none if they are no positions."""
    points = np.concatenate(scans.points)
    if not (compiled.measures_position and len(points)):
        return Rounding()
    points = points[:: 1 + len(points) // _SAMPLE]
    finest = _FINEST * (np.ptp(points, axis=0).max() or abs(points).max() or 1.0)
    if compiled.projection:
        degrees = to_table_columns(compiled.primary_sensor, points)[:, :2]
        step = _decimal_step(degrees, finest / _METRES_PER_DEGREE) * _METRES_PER_DEGREE
        return Rounding(float(max(step, finest)) / 2)

    def std_of(values: Floats) -> float:
        return float(max(_decimal_step(values, finest), _lattice_step(values, finest), finest)) / 2

    finest_std = std_of(points)
    axes = compiled.primary_sensor.measurement.columns
    stds = {
        axis: std_of(values[:, None])
        for axis, values in zip(axes, points.T, strict=True)
        if len(np.unique(values)) >= _FEWEST_LEVELS
    }
    return Rounding(finest_std, {axis: std for axis, std in stds.items() if std > finest_std})


def _decimal_step(values: Floats, finest: float) -> float:
    """The power of ten of which all values are multiples; or the first at or below `finest`."""
    # Whole numbers that happen to be round say no more, and tiny ones are not 0.
    step = min(1.0, 10 ** np.floor(np.log10(abs(values).max() or 1.0)))
    while step > finest and abs(values / step - np.rint(values / step)).max() > _OFF_GRID:
        step /= 10
    return float(step)


def _lattice_step(points: Floats, finest: float) -> float:
    """As of pixels that were scaled to another unit; or 0. A few targets in a row make no lattice."""
    gaps = np.diff(np.sort(points, axis=0), axis=0).ravel()
    gaps = gaps[gaps > finest]
    if len(gaps) < _FEWEST_GAPS:
        return 0.0
    steps = gaps / gaps.min()
    is_lattice = (
        abs(steps - np.rint(steps)).max() < _OFF_LATTICE and steps.sum() > _FEWEST_STEPS * points.shape[1]
    )
    return float(gaps.min()) if is_lattice else 0.0
