"""From a user's choices to the grid of worlds and filters, checked before anything runs."""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from comparisons.backends import BACKENDS
from comparisons.scenarios import Scenario
from comparisons.scenarios.variants import own_name
from comparisons.study.cases import Case, simulated_case
from comparisons.study.records import PARTICLES, FilterEntry, Settings, WorldEntry, show_settings
from comparisons.study.sweeps import MAX_CONFIGURATIONS, Axis, Sweep, grid, read_axes
from cphd import Model
from cphd.disk.encoding import printable
from cphd.errors import InputError
from cphd.models.compiled import compile_model

ModelSource = str | os.PathLike[str] | Model
Models = str | Sequence[ModelSource] | Mapping[str, ModelSource]
Point = list[tuple[Axis, Any]]

_USUAL_PARTICLES, _FEWEST_PARTICLES = 2000, 50  # for the ladder of --find-particles


@dataclass(frozen=True)
class World:
    """A source of scans, and the filters that all get them."""

    entry: WorldEntry
    source: Scenario | Case
    models: tuple[Model, ...]  # one for each of entry.filters

    def case(self, seed: int) -> Case:
        return self.source if isinstance(self.source, Case) else simulated_case(self.source, seed)


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    worlds: tuple[World, ...]

    @property
    def fingerprint(self) -> str:
        text = json.dumps(self.settings.model_dump(mode="json"), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def seed(self, run: int) -> int:
        """The run's scans come from this seed, and every filter's draws from the next integer.

        So a filter's results depend on nothing else in the study. 48 bits survive a spreadsheet.
        """
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=(run,))
        return int(sequence.generate_state(1, np.uint64)[0]) >> 16


def make_plan(
    scenario: Scenario,
    recording: Case | None,
    *,
    backends: str | Sequence[str] | None,
    models: Models | None,
    sweep: Sweep | None,
    seed: int,
    cutoff: float,
    tracks: bool,
    lag: int | None,
    find_particles: bool,
) -> Plan:
    backends = list(BACKENDS) if backends is None else _backends(backends)
    if models is None and (recording or find_particles):  # the others are the scenario's, not the user's own
        models = {own_name(scenario.model): scenario.model}
    named = _models(scenario, models)
    axes = read_axes(sweep, backends, BACKENDS)
    if find_particles:
        if "smc" not in backends or any(axis.path == PARTICLES for axis in axes):
            raise InputError(
                f"--find-particles needs the smc backend, and makes its own sweep of {PARTICLES}."
            )
        usual = next(iter(named.values())).smc.particles or _USUAL_PARTICLES
        ladder = sorted({max(round(usual * 2.0**power), _FEWEST_PARTICLES) for power in range(-4, 3)})
        axes += read_axes({PARTICLES: ladder}, backends, BACKENDS)
    if recording:
        for axis in axes:
            if not axis.in_filter or axis.path.startswith("time"):
                raise InputError(f"--sweep {axis.key}: a recording cannot change. Sweep the filter's model.")
    world_axes = [] if recording else [axis for axis in axes if axis.in_world]
    filter_axes = [axis for axis in axes if axis not in world_axes]
    own_axes = {backend: [a for a in filter_axes if a.backend in (None, backend)] for backend in backends}
    count = len(named) * sum(math.prod(len(a.values) for a in world_axes + own) for own in own_axes.values())
    if count > MAX_CONFIGURATIONS:
        raise InputError(
            f"The study has {count:,} configurations, and the limit is {MAX_CONFIGURATIONS}. "
            "Sweep fewer values, or choose fewer --models."
        )

    filters = [(b, name, point) for b in backends for name in named for point in grid(own_axes[b])]
    worlds = []
    for world_point in grid(world_axes):
        actual = _changed(scenario.model, world_point, "the scenario")
        source = recording or (scenario.with_model(actual) if world_point else scenario)
        told = [(axis, value) for axis, value in world_point if axis.in_filter]
        entries, filter_models = [], []
        for backend, name, point in filters:
            model = _changed(named[name], told + point, f"model {name!r} (choose others with --models)")
            _check_filter(backend, name, model, actual)
            filter_models.append(model)
            entries.append(
                FilterEntry(
                    backend=backend, model=name, settings=_values(point), description=model.describe()
                )
            )
        entry = WorldEntry(
            settings=_values(world_point),
            description=_describe(source) if isinstance(source, Case) else source.describe(),
            filters=entries,
            position_columns=list(actual.motion.position_columns),
            velocity_columns=list(actual.motion.velocity_columns),
            sensor_columns=list(compile_model(actual).sensors[0].measurement.columns),
        )
        worlds.append(World(entry, source, tuple(filter_models)))
    settings = Settings(
        name=scenario.name,
        seed=seed,
        cutoff=cutoff,
        recorded=recording is not None,
        has_truth=recording is None or recording.truth is not None,
        cphd_version=version("cphd"),
        worlds=[world.entry for world in worlds],
        tracks=tracks,
        lag=lag,
    )
    # Through JSON, so that the settings equal what a resumed study reads back.
    return Plan(Settings.model_validate_json(settings.model_dump_json()), tuple(worlds))


def _words(given: str | Iterable[Any]) -> list[Any]:
    return [word.strip() for word in given.split(",") if word.strip()] if isinstance(given, str) else [*given]


def _backends(given: str | Sequence[str]) -> list[str]:
    backends = _words(given)
    if not backends or not set(backends) <= set(BACKENDS) or len(set(backends)) < len(backends):
        raise InputError(f"--backends is {given!r}. Choose among {', '.join(BACKENDS)}, each at most once.")
    return backends


def _models(scenario: Scenario, given: Models | None) -> dict[str, Model]:
    if given is None:
        return dict(scenario.variants)
    pairs = given.items() if isinstance(given, Mapping) else map(_named, _words(given))
    models: dict[str, Model] = {}
    for name, source in pairs:
        name = printable(str(name))
        unique, copy = name, 1
        while unique in models:
            copy += 1
            unique = f"{name} #{copy}"
        models[unique] = _model(scenario, source)
    if not models:
        raise InputError(f"--models is empty. Choose among {', '.join(scenario.variants)}, or name a file.")
    return models


def _named(source: ModelSource) -> tuple[str, ModelSource]:
    if isinstance(source, Model):
        return "model", source
    name, _, rest = os.fspath(source).rpartition("=")
    return name.strip() or Path(rest).name.removesuffix(".toml"), rest.strip()


def _model(scenario: Scenario, source: ModelSource) -> Model:
    if isinstance(source, Model):
        return source
    if isinstance(source, str) and source in scenario.variants:
        return scenario.variants[source]
    if Path(source).is_file():
        return Model.from_toml(source)
    raise InputError(
        f"--models: {os.fspath(source)!r} is neither a file nor a model of {scenario.name}. "
        f"Choose among {', '.join(scenario.variants)}, or name a model file."
    )


def _values(point: Point) -> dict[str, Any]:
    values = {axis.key: value for axis, value in point}
    try:
        return json.loads(json.dumps(values, allow_nan=False))
    except (TypeError, ValueError):
        raise InputError(
            f"The sweep of {', '.join(values)} holds more than finite numbers, text, lists and tables. "
            "To compare functions or parts, pass whole models: models={'name': model, ...}."
        ) from None


def _changed(model: Model, point: Point, whose: str) -> Model:
    try:
        return model.replace({axis.path: value for axis, value in point}) if point else model
    except InputError as error:
        raise InputError(f"--sweep {show_settings(_values(point))} does not fit {whose}: {error}") from None


def _check_filter(backend: str, name: str, model: Model, actual: Model) -> None:
    """A filter may be wrong about anything but what the scans and the positions are."""
    shared = {
        "detection columns": (model.detection_columns, actual.detection_columns),
        "position columns": (model.motion.position_columns, actual.motion.position_columns),
        "sensors": (list(model.sensors or ()), list(actual.sensors or ())),
        "the origin": (compile_model(model).projection, compile_model(actual).projection),
        "time.step": (model.time.step, actual.time.step),
    }
    for what, (ours, theirs) in shared.items():
        if ours != theirs:
            raise InputError(f"Model {name!r} has {what} {ours}, and the scenario {theirs}. Make them equal.")
    try:
        BACKENDS[backend](model, 0)
    except InputError as error:
        raise InputError(f"Model {name!r} on {backend}: {error} (Choose with --backends.)") from None


def _describe(recording: Case) -> dict[str, Any]:
    def digest(*groups: Sequence[np.ndarray] | None) -> str:
        content = hashlib.sha256()
        for group in groups:
            for array in group or ():
                content.update(repr(array.shape).encode() + array.tobytes())
        return content.hexdigest()[:16]

    scans, truth = recording.scans, recording.truth
    return {
        "scans": len(scans.times),
        "detections": digest([scans.times], scans.points),
        "truth": truth and digest(truth.states, truth.ids, truth.parents),
    }
