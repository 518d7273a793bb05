"""False detections."""

from typing import Self

from pydantic import model_validator

from cphd.models.functions import Function
from cphd.models.part import InvalidKeyError, NonNegative, Part
from cphd.models.region import Bounds


class Clutter(Part):
    """False detections: a Poisson or negative binomial number in each scan.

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
    variance : float, optional
        The variance of that number, if false detections come in bursts. Above `rate` it makes the number
        negative binomial, and independent from scan to scan. By default the number is Poisson.
    """

    rate: NonNegative
    region: Bounds
    density: Function | None = None
    variance: NonNegative | None = None

    @model_validator(mode="after")
    def _is_overdispersed(self) -> Self:
        if self.variance is not None and self.variance < self.rate:
            raise InvalidKeyError(("variance", f"must be at least the rate, {self.rate:g}; or leave it out"))
        if self.variance and not self.rate:
            raise InvalidKeyError(("variance", "must be 0 if the rate is; or leave it out"))
        return self
