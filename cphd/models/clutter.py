"""False detections."""

from cphd.models.functions import Function
from cphd.models.part import NonNegative, Part
from cphd.models.region import Bounds


class Clutter(Part):
    """A Poisson number of false detections per scan, uniform unless density(detections) gives its shape."""

    rate: NonNegative
    region: Bounds
    density: Function | None = None
