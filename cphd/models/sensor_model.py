"""One sensor fitted to the state space: what it measures, how often it detects, and its clutter."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cphd.models.clutter_model import ClutterModel, compile_clutter
from cphd.models.earth import MapProjection, middle_of, outline
from cphd.models.measurement import MeasurementModel
from cphd.models.part import MISSING, InvalidKeyError, inside
from cphd.models.platform import RecordedPoses
from cphd.models.profiles import ProfileContext, StateFunction
from cphd.models.sensors import GeodeticSensor, Schedule, Sensor
from cphd.models.tables import ModelTables
from cphd.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class SensorModel:
    """What holds for one sensor throughout a run. `ScanModel` has what holds at one of its scans."""

    index: int  # among the model's sensors
    key: str  # its table in the model: "sensor" or "sensors.NAME"
    table_columns: tuple[str, ...]  # of its detections in the user's tables
    further_columns: tuple[str, ...]  # the headings there of a row's noise and pose
    noise_columns: dict[int, str]  # by the measurement's column: the heading of its standard deviation
    pose_columns: dict[str, str]  # by the names in `POSE_COLUMNS`: their headings
    projection: MapProjection | None  # to metres, if its detections are latitude and longitude
    measurement: MeasurementModel
    context: ProfileContext  # what the names in a state-dependent value refer to
    position: Ints  # the state columns that make a position
    schedule: Schedule | None
    report_rate: float | None  # the reports of one target in one step, if it reports at its own times
    detection_probability: StateFunction  # in one scan or, with a report rate, in one step
    clutter: ClutterModel  # likewise

    @property
    def state_width(self) -> int:
        """The number of a state's columns, with those of its mode."""
        return len(self.context.columns) + self.context.modes.width

    @cached_property
    def unseen(self) -> Ints:
        """The state columns that a detection does not fix. Those of the mode come last."""
        return np.setdiff1d(np.arange(self.state_width), self.measurement.seen)

    @cached_property
    def locates_position(self) -> bool:
        """Whether one detection fixes a target's position, as a range and a bearing do."""
        return self.measurement.locate is not None and set(self.position) <= set(self.measurement.seen)

    @cached_property
    def measures_position(self) -> bool:
        """Whether a detection is the position itself, plus noise."""
        matrix = self.measurement.matrix
        return matrix is not None and np.array_equal(matrix, np.eye(matrix.shape[1])[self.position])

    @property
    def can_place_births(self) -> bool:
        """Whether uniform births can be spread over its clutter region."""
        return self.measurement.locate is not None and self.clutter.region is not None

    def own_columns(self, points: Floats) -> Floats:
        """This sensor's columns (n, m) of points that were padded to the width of the widest sensor."""
        width = len(self.measurement.columns)
        return points if points.shape[1] == width else np.ascontiguousarray(points[:, :width])

    def states_at(self, points: Floats, unseen: Floats, time: float) -> Floats:
        """The states (n, d) that it would measure as `points`, completed by values of the unseen columns."""
        assert self.measurement.locate is not None
        states = np.empty((len(points), self.state_width))
        states[:, self.unseen] = unseen
        if self.measurement.locate_given is None:
            states[:, self.measurement.seen] = self.measurement.locate(points, time)
        else:
            states[:, self.measurement.seen] = self.measurement.locate_given(points, states, time)
        return states

    def constant_probability(self, probability: float) -> StateFunction:
        """A detection probability that is the same for every state."""
        return StateFunction(self.detection_probability.key, probability, self.context)


def report_probability(report_rate: float, steps: float) -> float:
    """That a target which reports as a Poisson process does so within so many steps."""
    return -math.expm1(-report_rate * steps)


def compile_sensors(
    model: ModelTables, projection: MapProjection | None, poses: RecordedPoses
) -> tuple[SensorModel, ...]:
    """In the model's order. `projection` is that of its geodetic sensors."""
    compiled = []
    for index, (key, sensor) in enumerate(model._sensors.items()):
        own_projection = projection if isinstance(sensor, GeodeticSensor) else None
        with inside(key):
            measurement = sensor._whole_measurement(model.motion, poses.get(index))
            noise_columns = sensor.noise_columns or {}
            noisy = sensor._places("noise_columns", noise_columns, model.motion)
            _require_own_headings(sensor, model)
        clutter_key, clutter = model._clutter_of(key)
        clutter_model = compile_clutter(clutter_key, clutter, measurement, own_projection)
        context = ProfileContext(
            model.state_columns,
            model.motion.position_columns,
            measurement,
            projection,
            model.motion._bounds,
            model.motion._modes,
        )
        probability = sensor.detection_probability
        if sensor.report_rate:
            probability = report_probability(sensor.report_rate, 1.0)
        assert probability is not None
        compiled.append(
            SensorModel(
                index=index,
                key=key,
                table_columns=sensor._detection_columns(model.motion),
                further_columns=sensor._further_columns,
                noise_columns=dict(zip(noisy, noise_columns.values(), strict=True)),
                pose_columns=getattr(sensor, "pose_columns", None) or {},
                projection=own_projection,
                measurement=measurement,
                context=context,
                position=model._position,
                schedule=sensor.schedule,
                report_rate=sensor.report_rate,
                detection_probability=StateFunction(f"{key}.detection_probability", probability, context),
                clutter=clutter_model,
            )
        )
    return tuple(compiled)


def _require_own_headings(sensor: Sensor, model: ModelTables) -> None:
    for key in ("noise_columns", "pose_columns"):
        for name, heading in (getattr(sensor, key, None) or {}).items():
            if heading in ("time", "sensor", *model.detection_columns):
                raise InvalidKeyError((f"{key}.{name}", f"'{heading}' is taken; name a column of its own"))


def shared_projection(model: ModelTables) -> MapProjection | None:
    """The one plane of all geodetic sensors: about their origin, or else amid the first clutter region."""
    geodetic = {key: sensor for key, sensor in model._sensors.items() if isinstance(sensor, GeodeticSensor)}
    if not geodetic:
        return None
    origins = {sensor.origin for sensor in geodetic.values() if sensor.origin}
    if len(origins) > 1:
        raise InvalidKeyError(("sensors", "their origins differ; give just one, which serves them all"))
    if origins:
        return MapProjection(*origins.pop())
    for key in geodetic:
        clutter_key, clutter = model._clutter_of(key)
        if clutter:
            with inside(clutter_key):
                return MapProjection(*middle_of(outline(clutter.region)))
    cause = f"{MISSING}: a latitude and longitude amid the scene; or give a clutter region"
    raise InvalidKeyError((f"{next(iter(geodetic))}.origin", cause))
