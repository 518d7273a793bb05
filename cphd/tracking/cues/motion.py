"""Motion cues: movement that targets share, by which the detection graph corrects its predictions."""

from typing import Protocol

from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Gaussians


class MotionCue(Protocol):
    def correct(self, scan: int, scan_model: ScanModel, transition: Transition, predicted: Gaussians) -> None:
        """Change, in place, what a transition predicted for this scan."""


def has_displacements(compiled: CompiledModel) -> bool:
    """Whether the difference of two detections is a displacement, which neighbours can be seen to share.

    That takes one sensor, which is a linear map of the position, and which sees all targets at once.
    """
    sensor = compiled.primary_sensor
    is_linear = sensor.locates_position and sensor.measurement.matrix is not None
    return is_linear and compiled.has_one_full_scan_per_time


def displace(scan_model: ScanModel, predicted: Gaussians, shifts: Floats) -> None:
    """Move the means, in place, so that their detections move by `shifts` (n, m) or (1, m)."""
    measurement = scan_model.measurement
    assert measurement.locate is not None
    predicted.means[:, measurement.seen] += measurement.locate(shifts, scan_model.time)
