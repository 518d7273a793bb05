"""A whole model: the world, the sensor and the numerical settings."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from cphd.errors import InputError
from cphd.models import document
from cphd.models.birth import Birth, GaussianBirth, UniformBirth
from cphd.models.clock import Time
from cphd.models.clutter import Clutter
from cphd.models.functions import identify_function
from cphd.models.motion import MOTIONS, Motion
from cphd.models.part import Part, by_kind
from cphd.models.radars import BearingSensor, RangeAzimuthElevationSensor, RangeBearingSensor
from cphd.models.sensors import FunctionSensor, LinearSensor, PositionSensor, Sensor
from cphd.models.settings import CardinalitySettings, MixtureSettings, ParticleSettings
from cphd.models.spawn import SPAWNS, Spawn
from cphd.models.world import World

_SENSORS = (
    PositionSensor,
    LinearSensor,
    RangeBearingSensor,
    BearingSensor,
    RangeAzimuthElevationSensor,
    FunctionSensor,
)
_Births = Annotated[
    tuple[Annotated[Birth, BeforeValidator(by_kind(GaussianBirth, UniformBirth))], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, Birth | Mapping) else value),
]


class Model(Part):
    """Everything that a filter needs to know. One model runs on either backend."""

    time: Time = Field(default_factory=Time)
    motion: Annotated[Motion, BeforeValidator(by_kind(*MOTIONS))]
    sensor: Annotated[Sensor, BeforeValidator(by_kind(*_SENSORS))]
    clutter: Clutter | None = None
    spawn: Annotated[Spawn, BeforeValidator(by_kind(*SPAWNS))] | None = None
    birth: _Births = ()
    initial: _Births = ()
    cardinality: CardinalitySettings = Field(default_factory=CardinalitySettings)
    gm: MixtureSettings = Field(default_factory=MixtureSettings)
    smc: ParticleSettings = Field(default_factory=ParticleSettings)

    @model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        World(self)
        return self

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> Self:
        """Read a model file. This runs any Python file that it names."""
        keys = document.read_toml(Path(path))
        try:
            return cls.from_dict(keys, folder=Path(path).parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error.__cause__

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any], folder: str | PathLike[str] | None = None) -> Self:
        """Build from the tables of a model file, whose Python files are found from `folder`."""
        return cls(**document.model_tables(keys, Path(folder or ".")))

    def to_toml(self, path: str | PathLike[str]) -> None:
        """Write a model file."""
        document.write_toml(self, Path(path))

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with new values at dotted keys, such as {"clutter.rate": 10, "birth.0.rate": 0.1}."""
        return type(self)(**document.changed(self, changes))

    def describe(self) -> dict[str, Any]:
        """Every value as plain data, with functions given by name and a hash of their text."""
        return document.tables(self, identify_function)

    @property
    def state_columns(self) -> tuple[str, ...]:
        """The names of a target's state."""
        return self.motion._columns

    @property
    def detection_columns(self) -> tuple[str, ...]:
        """The names of a detection's coordinates."""
        return getattr(self.sensor, "columns", None) or self.motion.position_columns
