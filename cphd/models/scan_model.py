"""The model of one scan: all that the filter, the tracks, the fit and the simulator need to know of it."""

from typing import NamedTuple

from cphd.models.bounds import StateBounds
from cphd.models.clutter_model import ClutterModel
from cphd.models.dynamics import Branching, Dynamics
from cphd.models.measurement import MeasurementModel, TypicalNoise
from cphd.models.modes import Modes
from cphd.models.profiles import StateFunction
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Floats, Ints

NO_SENSOR = -1  # in place of a sensor's index, at a time when no sensor made a scan


class ScanModel(NamedTuple):
    """How targets got from the previous scan to this one, and how one sensor then saw them.

    `CompiledModel.scan_model` makes it. Those who read it need not know how the user wrote the model:

    - Of several sensors' scans at one time, the later ones have dynamics that change nothing.
    - If no sensor made a scan, the first stands in, with no chance of a detection and no clutter.
    - If targets report at their own times, the detection probability and the clutter are the interval's.
    - Latitude and longitude have become metres.
    """

    previous_time: float
    time: float
    dynamics: Dynamics
    sensor: SensorModel
    detection_probability: StateFunction
    clutter: ClutterModel
    detections: Floats  # (n, m), in the sensor's columns
    noise: TypicalNoise
    # The detections' own covariances, if any: (n, m, m), padded as points are. NaN stands for the sensor's.
    row_noises: Floats | None = None

    @property
    def noise_excess(self) -> Floats | None:
        """(n, m, m): by how much each detection's covariance exceeds the sensor's, if they have their own."""
        return None if self.row_noises is None else self.measurement.excess_of(self.row_noises)

    def noises(self, states: Floats, detections: Ints | slice = slice(None)) -> Floats:
        """The covariances (n or 1, m, m) of these detections, were they of these states (n, d)."""
        noises = self.measurement.noises(states, self.time)
        if self.row_noises is None:
            return noises
        return noises + self.measurement.excess_of(self.row_noises[detections])

    def with_only(self, detections: Ints) -> "ScanModel":
        """With these of its detections, in this order."""
        row_noises = None if self.row_noises is None else self.row_noises[detections]
        return self._replace(detections=self.detections[detections], row_noises=row_noises)

    def with_clutter_times(self, factor: float) -> "ScanModel":
        """Given that its rate of clutter was so many times the usual one."""
        return self if factor == 1 else self._replace(clutter=self.clutter.over(factor))

    @property
    def measurement(self) -> MeasurementModel:
        """The sensor's function and its noise."""
        return self.sensor.measurement

    @property
    def bounds(self) -> StateBounds:
        """Of the state."""
        return self.sensor.context.bounds

    @property
    def modes(self) -> Modes:
        return self.dynamics.modes

    def branch(self, weights: Floats, states: Floats) -> Branching:
        """What targets of these weights (n,) and states (n, d) at the previous scan leave at this one."""
        return self.dynamics.branch(weights, states, self.previous_time)

    def measure(self, states: Floats) -> Floats:
        """The detections (n, m) of these states (n, d) without noise, by the sensor at its pose."""
        return self.sensor.measurement.measure(states, self.time)

    def detection_probabilities(self, states: Floats) -> Floats:
        """(n,), of these states (n, d)."""
        return self.detection_probability(states, self.time)
