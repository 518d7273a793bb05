"""The tables of a model, each valid on its own."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field

from cphd.models.birth import Birth, GaussianBirth, UniformBirth
from cphd.models.clock import Time
from cphd.models.clutter import Clutter
from cphd.models.motion import MOTIONS, Motion
from cphd.models.part import Part, by_kind
from cphd.models.radars import BearingSensor, RangeAzimuthElevationSensor, RangeBearingSensor
from cphd.models.sensors import FunctionSensor, LinearSensor, PositionSensor, Sensor
from cphd.models.settings import CardinalitySettings, MixtureSettings, ParticleSettings
from cphd.models.spawn import SPAWNS, Spawn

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


class Blueprint(Part):
    """`World` fits these together, and `Model` is a blueprint for which that succeeds."""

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

    @property
    def state_columns(self) -> tuple[str, ...]:
        """The names of a target's state."""
        return self.motion._columns

    @property
    def detection_columns(self) -> tuple[str, ...]:
        """The names of a detection's coordinates."""
        return getattr(self.sensor, "columns", None) or self.motion.position_columns
