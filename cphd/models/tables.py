"""The tables of a model, each valid on its own."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from cphd.models.birth import Birth, GaussianBirth, UniformBirth
from cphd.models.clock import Time
from cphd.models.clutter import Clutter
from cphd.models.motion import Motion
from cphd.models.part import MISSING, InvalidKeyError, Part, by_kind, inside, one_of, require_plain_name
from cphd.models.radars import (
    AzimuthElevationSensor,
    BearingSensor,
    RangeAzimuthElevationSensor,
    RangeBearingSensor,
)
from cphd.models.sensors import FunctionSensor, GeodeticSensor, LinearSensor, PositionSensor, Sensor
from cphd.models.settings import CardinalitySettings, MixtureSettings, ParticleSettings, settings_tables
from cphd.models.spawn import SPAWNS, Spawn
from cphd.models.switching import SINGLE_MOTIONS, SwitchingMotion
from cphd.numerics.arrays import Ints

_SENSORS = (
    PositionSensor,
    LinearSensor,
    RangeBearingSensor,
    BearingSensor,
    RangeAzimuthElevationSensor,
    AzimuthElevationSensor,
    FunctionSensor,
    GeodeticSensor,
)
_Sensor = Annotated[Sensor, BeforeValidator(by_kind(*_SENSORS))]
_Births = Annotated[
    tuple[Annotated[Birth, BeforeValidator(by_kind(GaussianBirth, UniformBirth))], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, Birth | Mapping) else value),
]


class ModelTables(Part):
    """`compile_model` fits these together, and a `Model` is a set of tables for which that succeeds."""

    model_config = ConfigDict(extra="allow")  # for the settings of further representations

    time: Time = Field(default_factory=Time)
    motion: Annotated[Motion, BeforeValidator(by_kind(*SINGLE_MOTIONS, SwitchingMotion))]
    sensor: _Sensor | None = None
    sensors: Annotated[dict[str, _Sensor], Field(min_length=1)] | None = None
    clutter: Clutter | None = None
    spawn: Annotated[Spawn, BeforeValidator(by_kind(*SPAWNS))] | None = None
    birth: _Births = ()
    initial: _Births = ()
    cardinality: CardinalitySettings = Field(default_factory=CardinalitySettings)
    gm: MixtureSettings = Field(default_factory=MixtureSettings)
    smc: ParticleSettings = Field(default_factory=ParticleSettings)

    @classmethod
    def _known_keys(cls) -> list[str]:
        return list({**cls.model_fields, **settings_tables()})

    @model_validator(mode="before")
    @classmethod
    def _parse_further_settings(cls, keys: dict[str, Any]) -> dict[str, Any]:
        parsed = dict(keys)
        for name, settings in settings_tables().items():
            if name in cls.model_fields or name not in keys or isinstance(keys[name], settings):
                continue
            if not isinstance(keys[name], Mapping):
                raise InvalidKeyError((name, f"must be a table, not {keys[name]!r}"))
            with inside(name):
                parsed[name] = settings(**keys[name])
        return parsed

    def _settings_of(self, name: str) -> Any:
        """A representation's settings; their defaults, if the model has no such table."""
        return getattr(self, name, None) or settings_tables()[name]()

    @field_validator("motion")
    @classmethod
    def _has_survival(cls, motion: Motion) -> Motion:
        if motion.survival_probability is None:
            raise InvalidKeyError(("survival_probability", MISSING))
        return motion

    @model_validator(mode="after")
    def _has_a_sensor(self) -> Self:
        one_of(self, "sensor", "sensors")
        if self.sensors and self.clutter:
            raise InvalidKeyError(
                ("clutter", "each of the sensors has its own: move it to [sensors.NAME.clutter]")
            )
        for key in ("clutter", "schedule"):
            if getattr(self.sensor, key, None):
                raise InvalidKeyError((f"sensor.{key}", "is for a sensor under [sensors.NAME]"))
        for name, sensor in (self.sensors or {}).items():
            require_plain_name(f"sensors.{name}", name)
            if sensor.report_rate and len(self.sensors or ()) > 1:
                cause = (
                    "needs a lone sensor; give a detection_probability, and regular = false under [time], "
                    "and give the rows of each of a sensor's sweeps one time"
                )
                raise InvalidKeyError((f"sensors.{name}.report_rate", cause))
        return self

    @property
    def _sensors(self) -> dict[str, Sensor]:
        """By their keys in the model."""
        if self.sensor:
            return {"sensor": self.sensor}
        return {f"sensors.{name}": sensor for name, sensor in (self.sensors or {}).items()}

    def _clutter_of(self, sensor_key: str) -> tuple[str, Clutter | None]:
        """The key and the table of a sensor's clutter."""
        if self.sensor:
            return "clutter", self.clutter
        return f"{sensor_key}.clutter", self._sensors[sensor_key].clutter

    @property
    def _position(self) -> Ints:
        """The indices of the position's columns in the state."""
        return np.array([self.state_columns.index(name) for name in self.motion.position_columns], np.int64)

    @property
    def _clock(self) -> Time:
        """Reports at their own times fit no grid."""
        reporting = self.time.regular and any(sensor.report_rate for sensor in self._sensors.values())
        return self.time.model_copy(update={"regular": False}) if reporting else self.time

    @property
    def _further_columns(self) -> tuple[str, ...]:
        """The headings of the rows' own noises and poses, for all sensors."""
        names = [name for sensor in self._sensors.values() for name in sensor._further_columns]
        return tuple(dict.fromkeys(names))

    @property
    def state_columns(self) -> tuple[str, ...]:
        """The names of the d columns of a target's state, in the order of every array of states."""
        return self.motion._columns

    @property
    def detection_columns(self) -> tuple[str, ...]:
        """The names of the m columns of a detection; with several sensors, those that any of them has."""
        names: list[str] = []
        for sensor in self._sensors.values():
            names += sensor._detection_columns(self.motion)
        return tuple(dict.fromkeys(names))
