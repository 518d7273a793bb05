"""The CPHD filter with spawning: models, results and all else that both backends share."""

from cphd.cardinality import Cardinality
from cphd.errors import ImpossibleScanError, InputError, TrackingWarning
from cphd.estimates.intensity import Intensity
from cphd.estimates.records import Scan
from cphd.filter import Filter
from cphd.fitting.fit_result import Fit
from cphd.groups import Groups
from cphd.models.birth import GaussianBirth, UniformBirth
from cphd.models.builtin_motion import (
    ConstantTurn,
    ConstantVelocity,
    CoordinatedTurn,
    Orbit,
    RandomWalk,
    Stationary,
)
from cphd.models.by_mode import ByMode
from cphd.models.clock import Time
from cphd.models.clutter import Clutter
from cphd.models.from_filterpy import from_filterpy
from cphd.models.ground_site import GroundSite
from cphd.models.model import Model
from cphd.models.ode_motion import OdeMotion
from cphd.models.own_motion import FunctionMotion, LinearMotion
from cphd.models.profiles import BlindZone, FieldOfView, Radial
from cphd.models.radars import (
    AzimuthElevationSensor,
    BearingSensor,
    RangeAzimuthElevationSensor,
    RangeBearingSensor,
)
from cphd.models.sensors import FunctionSensor, GeodeticSensor, LinearSensor, PositionSensor, Schedule
from cphd.models.settings import CardinalitySettings, MixtureSettings, ParticleSettings
from cphd.models.spawn import (
    BernoulliSpawn,
    Division,
    PoissonSpawn,
    SpawnComponent,
    TabulatedSpawn,
    ZeroInflatedPoissonSpawn,
)
from cphd.models.switching import SwitchingMotion
from cphd.result import Result
from cphd.running.live import LiveScan, LiveTracker

__all__ = [
    "AzimuthElevationSensor",
    "BearingSensor",
    "BernoulliSpawn",
    "BlindZone",
    "ByMode",
    "Cardinality",
    "CardinalitySettings",
    "Clutter",
    "ConstantTurn",
    "ConstantVelocity",
    "CoordinatedTurn",
    "Division",
    "FieldOfView",
    "Filter",
    "Fit",
    "FunctionMotion",
    "FunctionSensor",
    "GaussianBirth",
    "GeodeticSensor",
    "GroundSite",
    "Groups",
    "ImpossibleScanError",
    "InputError",
    "Intensity",
    "LinearMotion",
    "LinearSensor",
    "LiveScan",
    "LiveTracker",
    "MixtureSettings",
    "Model",
    "OdeMotion",
    "Orbit",
    "ParticleSettings",
    "PoissonSpawn",
    "PositionSensor",
    "Radial",
    "RandomWalk",
    "RangeAzimuthElevationSensor",
    "RangeBearingSensor",
    "Result",
    "Scan",
    "Schedule",
    "SpawnComponent",
    "Stationary",
    "SwitchingMotion",
    "TabulatedSpawn",
    "Time",
    "TrackingWarning",
    "UniformBirth",
    "ZeroInflatedPoissonSpawn",
    "from_filterpy",
]
