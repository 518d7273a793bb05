"""What a study keeps: plain data, enough to redraw its report without the models or their code."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

# Version 1 lacks the fields that have defaults here, and totals, floor and moments. Version 2 lacks the
# totals nees, rmse_* and parent_f1*, the example's tracks, and stand-ins.
FORMAT_VERSION = 3
STAND_IN_FOR = "stand_in_for"  # in a filter's description: the keys that its backend could not run
PARTICLES = "smc.particles"
EVENTS = ("spawn", "birth", "death")
AGREEMENT = ("ospa_position", "hellinger_updated", "same_count")


class TrackScoreNames(NamedTuple):
    """What the scores of one kind of tracks are called."""

    ospa: str  # of each scan; the others are of a whole run
    edge_f1: str
    division_f1: str
    seconds: str  # of CPU time
    parent_f1: str

    @property
    def accuracy(self) -> tuple[str, ...]:
        return self.ospa, self.edge_f1, self.division_f1

    @property
    def totals(self) -> tuple[str, ...]:
        return self.edge_f1, self.division_f1, self.seconds, self.parent_f1


# For batch association and smoothing, and for fixed-lag smoothing.
TRACK_SCORES = TrackScoreNames("ospa_tracks", "edge_f1", "division_f1", "tracks_seconds", "parent_f1")
LIVE_SCORES = TrackScoreNames(
    "ospa_live", "edge_f1_live", "division_f1_live", "live_seconds", "parent_f1_live"
)


def rmse_name(column: str) -> str:
    """Of the score of one state column."""
    return f"rmse_{column}"


def show_settings(settings: dict[str, Any]) -> str:
    """As in `clutter.rate=10, smc.particles=500`."""
    return ", ".join(f"{key}={show_value(value)}" for key, value in settings.items())


def show_value(value: Any) -> str:
    """As it is written after --sweep."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return str(value)


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, protected_namespaces=())


class FilterEntry(_Frozen):
    """One filter of a study: a backend, a model and its swept values."""

    backend: str
    model: str
    settings: dict[str, Any]  # the swept values that only the filter is given
    description: dict[str, Any]

    @property
    def is_stand_in(self) -> bool:
        return STAND_IN_FOR in self.description

    @property
    def label(self) -> str:
        short = {
            key.removeprefix("filter.").removeprefix(f"{self.backend}."): value
            for key, value in self.settings.items()
        }
        details = ", ".join(filter(None, ["Gaussian stand-in" * self.is_stand_in, show_settings(short)]))
        return f"{self.backend} {self.model}" + (f" ({details})" if details else "")


class WorldEntry(_Frozen):
    """One source of scans, and the filters that are run on it."""

    settings: dict[str, Any]  # the swept values that change the scans
    description: dict[str, Any]
    filters: list[FilterEntry]
    position_columns: list[str]
    velocity_columns: list[str]
    sensor_columns: list[str]

    @property
    def label(self) -> str:
        return show_settings(self.settings)


class Settings(_Frozen):
    """Everything that decides the numbers of a run. Runs of unequal settings are never combined."""

    name: str
    seed: int
    cutoff: float
    recorded: bool
    has_truth: bool
    cphd_version: str
    worlds: list[WorldEntry]
    tracks: bool = False
    lag: int | None = None


class Manifest(_Frozen):
    """The content of study.json."""

    format: Literal["cphd-study"] = "cphd-study"
    version: int = FORMAT_VERSION
    fingerprint: str  # hash of the settings; every run file repeats it
    settings: Settings
    runs: int
    units: dict[str, str]
    budget_ms: float | None
    command: str
    environment: dict[str, str]
    rank: str | None = None


@dataclass(frozen=True)
class RunRecord:
    """One run of one world: F filters on the same K scans. NaN marks a failed filter or an absent metric."""

    world: int
    run: int
    seed: int
    errors: list[str]  # (F,), empty where the filter finished
    warnings: list[list[str]]  # (F, any)
    metrics: list[str] = field(default_factory=list)  # (M,)
    # times (K,), scores (F, K, M), cpu_seconds (F,); with truth, events (K, 3) and delays (F, daughters);
    # on recorded data, agreement (F, F, 3); in run 0, the example_* rows that the pictures show;
    # totals (F, T); on simulations, floor (2, K); in a few runs, the moment_* arrays.
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    totals: list[str] = field(default_factory=list)  # (T,), the scores of a whole run

    @property
    def failed(self) -> bool:
        return any(self.errors)

    @property
    def has_results(self) -> bool:
        return not all(self.errors)
