"""Displacements of predicted detections, which the cues of shared movement work with."""

from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians


def has_displacements(compiled: CompiledModel) -> bool:
    """Whether the difference of two detections is a displacement, which neighbours can be seen to share.

    That takes one sensor, which is a linear map of the position, and which sees all targets at once. With
    modes, no one prediction says how far a target was displaced.
    """
    sensor = compiled.primary_sensor
    is_linear = sensor.locates_position and sensor.measurement.matrix is not None
    return is_linear and compiled.has_one_full_scan_per_time and not compiled.modes.width


def displace(scan_model: ScanModel, predicted: Gaussians, shifts: Floats) -> None:
    """Move the means, in place, so that their detections move by `shifts` (n, m) or (1, m)."""
    measurement = scan_model.measurement
    predicted.means[:, measurement.seen] += measurement.locate_offsets(shifts, scan_model.time)
