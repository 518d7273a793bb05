"""False detections."""

from cphd.models.functions import Function
from cphd.models.part import NonNegative, Part
from cphd.models.region import Bounds


class Clutter(Part):
    """False detections: a Poisson number in each scan.

    Their density carries on outside the region, so a detection that noise pushed over the edge is not taken
    for a certain target.

    Parameters
    ----------
    rate : float
        The mean number of false detections in a scan; or in a step, if the sensor has a `report_rate`.
    region : dict of str to (float, float)
        The lower and upper bounds on each of the sensor's columns, in their units. An angle's may run through
        the wrap, as (170, -170) does. Uniform births fill this region too.
    density : callable or str, optional
        ``f(detections)``, from (n, m) to (n,), in proportion to the clutter's density; or "file.py:name" of
        such a function. It is normalised over the region. By default clutter is uniform.
    """

    rate: NonNegative
    region: Bounds
    density: Function | None = None
