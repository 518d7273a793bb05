"""The error of rounding in recorded coordinates, without which repeated positions would seem noiseless."""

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
_SAMPLE = 2000  # detections


def rounding_std(compiled: CompiledModel, scans: DetectionSeries) -> float:
    """Half of the positions' resolution, as of a value that flickers; 0 if they are no positions."""
    points = np.concatenate(scans.points)
    if not (compiled.measures_position and len(points)):
        return 0.0
    points = points[:: 1 + len(points) // _SAMPLE]
    finest = _FINEST * (np.ptp(points, axis=0).max() or abs(points).max() or 1.0)
    written = to_table_columns(compiled.primary_sensor, points)
    unit = 1.0
    if compiled.projection:
        written = written[:, :2]
        unit = _METRES_PER_DEGREE
    # Whole numbers that happen to be round say no more, and tiny ones are not 0.
    resolution = min(1.0, 10 ** np.floor(np.log10(abs(written).max() or 1.0)))
    while (
        resolution * unit > finest
        and abs(written / resolution - np.rint(written / resolution)).max() > _OFF_GRID
    ):
        resolution /= 10
    return float(max(resolution * unit, finest, _lattice_step(points, finest)) / 2)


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
