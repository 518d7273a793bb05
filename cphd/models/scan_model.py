"""The model of one scan: all that the filter, the tracks, the fit and the simulator need to know of it."""

from typing import NamedTuple

from cphd.models.bounds import StateBounds
from cphd.models.clutter_model import ClutterModel
from cphd.models.dynamics import Branching, Dynamics
from cphd.models.measurement import MeasurementModel, TypicalNoise
from cphd.models.modes import Modes
from cphd.models.profiles import StateFunction
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Floats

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
