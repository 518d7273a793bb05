"""From a user's choices to the grid of worlds and filters, checked before anything runs."""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from comparisons.backends import BACKENDS
from comparisons.scenarios import Scenario
from comparisons.scenarios.variants import own_name
from comparisons.study.cases import Case, simulated_case
from comparisons.study.records import (
    PARTICLES,
    STAND_IN_FOR,
    FilterEntry,
    Settings,
    WorldEntry,
    show_settings,
)
from comparisons.study.sweeps import MAX_CONFIGURATIONS, Axis, Sweep, grid, read_axes
from cphd import Model
from cphd.disk.encoding import printable
from cphd.errors import InputError
from cphd.models.compiled import compile_model

ModelSource = str | os.PathLike[str] | Model
Models = str | Sequence[ModelSource] | Mapping[str, ModelSource]
Point = list[tuple[Axis, Any]]  # a value for each of some swept settings

# For the sweep that --find-particles makes.
_USUAL_PARTICLES = 2000
_FEWEST_PARTICLES = 50


@dataclass(frozen=True)
class World:
    """A source of scans, and the filters that all get them."""

    entry: WorldEntry
    source: Scenario | Case
    models: tuple[Model, ...]  # one for each of entry.filters

    def case(self, seed: int) -> Case:
        """The recording, or the scans that this seed draws."""
        return self.source if isinstance(self.source, Case) else simulated_case(self.source, seed)


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a process needs to do any run of a study."""

    settings: Settings
    worlds: tuple[World, ...]

    @property
    def fingerprint(self) -> str:
        """A hash of the settings, by which stored runs are known to belong to this study."""
        text = json.dumps(self.settings.model_dump(mode="json"), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def seed(self, run: int) -> int:
        """The run's scans come from this seed, and every filter's draws from the next integer.

        So a filter's results depend on nothing else in the study. 48 bits survive a spreadsheet.
        """
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=(run,))
        return int(sequence.generate_state(1, np.uint64)[0]) >> 16


class _FilterChoice(NamedTuple):
    """One filter, before a world's swept values are applied to it."""

    backend: str
    name: str
    model: Model
    point: Point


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
    """Check the options of `comparisons.compare`, and make every world and filter that they ask for."""
    backends = list(BACKENDS) if backends is None else _backends(backends)
    if models is None and (recording or find_particles):  # the others are the scenario's, not the user's own
        models = {own_name(scenario.model): scenario.model}
    named = _models(scenario, models)
    axes = read_axes(sweep, backends, BACKENDS)
    if find_particles:
        axes += _particle_sweep(next(iter(named.values())), axes, backends)
    if recording:
        for axis in axes:
            if not axis.in_filter or axis.path.startswith("time"):
                raise InputError(f"--sweep {axis.key}: a recording cannot change. Sweep the filter's model.")
    world_axes = [] if recording else [axis for axis in axes if axis.in_world]
    filter_axes = [axis for axis in axes if axis not in world_axes]
    own_axes = {backend: [a for a in filter_axes if a.backend in (None, backend)] for backend in backends}
    _check_size(len(named), world_axes, own_axes)

    filters = [
        _FilterChoice(backend, name, model, point)
        for backend in backends
        for name, model in named.items()
        for point in grid(own_axes[backend])
    ]
    worlds = [_world(scenario, recording, point, filters) for point in grid(world_axes)]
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


def _particle_sweep(model: Model, axes: list[Axis], backends: Sequence[str]) -> list[Axis]:
    """For --find-particles: doublings, from a sixteenth of the model's particles to four times as many."""
    if "smc" not in backends or any(axis.path == PARTICLES for axis in axes):
        raise InputError(f"--find-particles needs the smc backend, and makes its own sweep of {PARTICLES}.")
    usual = model.smc.particles or _USUAL_PARTICLES
    counts = sorted({max(round(usual * 2.0**power), _FEWEST_PARTICLES) for power in range(-4, 3)})
    return read_axes({PARTICLES: counts}, backends, BACKENDS)


def _check_size(model_count: int, world_axes: list[Axis], own_axes: dict[str, list[Axis]]) -> None:
    """Refuse too large a grid, before it is made. `own_axes` are the filter's, by backend."""
    count = 0
    for axes in own_axes.values():
        count += model_count * math.prod(len(axis.values) for axis in world_axes + axes)
    if count > MAX_CONFIGURATIONS:
        raise InputError(
            f"The study has {count:,} configurations, and the limit is {MAX_CONFIGURATIONS}. "
            "Sweep fewer values, or choose fewer --models."
        )


def _world(scenario: Scenario, recording: Case | None, point: Point, filters: list[_FilterChoice]) -> World:
    """The world at one point of the sweep. Its filters get those of its values that they share."""
    actual = _changed(scenario.model, point, "the scenario")
    source = recording or (scenario.with_model(actual) if point else scenario)
    shared = [(axis, value) for axis, value in point if axis.in_filter]
    entries = []
    models = []
    for choice in filters:
        whose = f"model {choice.name!r} (choose others with --models)"
        model = _changed(choice.model, shared + choice.point, whose)
        removed = _keys_for_particles(model) if choice.backend == "gm" else []
        model = model.replace(dict.fromkeys(removed)) if removed else model
        _check_filter(choice.backend, choice.name, model, actual)
        models.append(model)
        entries.append(
            FilterEntry(
                backend=choice.backend,
                model=choice.name,
                settings=_values(choice.point),
                description=model.describe() | ({STAND_IN_FOR: removed} if removed else {}),
            )
        )
    entry = WorldEntry(
        settings=_values(point),
        description=_describe(source) if isinstance(source, Case) else source.describe(),
        filters=entries,
        position_columns=list(actual.motion.position_columns),
        velocity_columns=list(actual.motion.velocity_columns),
        sensor_columns=list(compile_model(actual).sensors[0].measurement.columns),
    )
    return World(entry, source, tuple(models))


def _keys_for_particles(model: Model) -> list[str]:
    """Those without which the model is its Gaussian stand-in."""
    keys = compile_model(model).non_gaussian_parts()
    samplers = [
        f"{key}.sampler" for key, sensor in model._sensors.items() if getattr(sensor, "sampler", None)
    ]
    return list(dict.fromkeys(keys + samplers))


def _words(given: str | Iterable[Any]) -> list[Any]:
    """The entries of a list, or of a text with commas."""
    if isinstance(given, str):
        return [word.strip() for word in given.split(",") if word.strip()]
    return list(given)


def _backends(given: str | Sequence[str]) -> list[str]:
    backends = _words(given)
    if not backends or not set(backends) <= set(BACKENDS) or len(set(backends)) < len(backends):
        raise InputError(f"--backends is {given!r}. Choose among {', '.join(BACKENDS)}, each at most once.")
    return backends


def _models(scenario: Scenario, given: Models | None) -> dict[str, Model]:
    """The filters' models by name. A name that repeats is numbered."""
    if given is None:
        return dict(scenario.variants)
    pairs = given.items() if isinstance(given, Mapping) else map(_named, _words(given))
    models: dict[str, Model] = {}
    for name, source in pairs:
        name = printable(str(name))
        unique = name
        copy = 1
        while unique in models:
            copy += 1
            unique = f"{name} #{copy}"
        models[unique] = _model(scenario, source)
    if not models:
        raise InputError(f"--models is empty. Choose among {', '.join(scenario.variants)}, or name a file.")
    return models


def _named(source: ModelSource) -> tuple[str, ModelSource]:
    """Split NAME=MODEL. Without a name, a file's stem serves."""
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
    """The swept values by key, as JSON gives them back."""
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
    """A recording's size and hashes, by which a resumed study knows it again."""

    def digest(*groups: Sequence[np.ndarray | None] | None) -> str:
        content = hashlib.sha256()
        for group in groups:
            for array in (each for each in group or () if each is not None):
                content.update(repr(array.shape).encode() + array.tobytes())
        return content.hexdigest()[:16]

    scans = recording.scans
    truth = recording.truth
    return {
        "scans": len(scans.times),
        "detections": digest([scans.times], scans.points, scans.noises, list(scans.poses.values())),
        "truth": truth and digest(truth.states, truth.ids, truth.parents),
    }
