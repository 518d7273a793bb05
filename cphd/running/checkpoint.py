"""A running filter on disk: a NumPy .npz archive of plain arrays, one of which is a JSON header."""

import json
from functools import partial
from pathlib import Path
from types import NoneType
from typing import Any, get_args, get_origin

import numpy as np

from cphd.cardinality import Cardinality
from cphd.disk.atomic import atomic_path
from cphd.errors import InputError
from cphd.estimates.labels import Labels
from cphd.models.document import differences, tables
from cphd.models.identity import identify_in_version_1
from cphd.models.model import Model
from cphd.models.world import World
from cphd.recursion.passage import Passage
from cphd.recursion.step import Posterior
from cphd.recursion.undetected import UndetectedIntensity
from cphd.running.following import Following, MakeWindow, Waiting
from cphd.running.loop import FilterState
from cphd.running.stream import Stream

FORMAT_VERSION = 2  # 1 identifies functions in another way, and has no labels.masses or live tracks
_FORMAT = "cphd checkpoint"
_GENERATORS = (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)


def save(path: Path, backend: str, model: Model, stream: Stream, following: Following | None = None) -> None:
    header: dict[str, Any] = {"format": _FORMAT, "format_version": FORMAT_VERSION, "backend": backend}
    header |= {
        "model": model.describe(),
        "first_model": stream.first_model,
        "rng": stream.rng.bit_generator.state,
    }
    arrays: dict[str, Any] = {}
    if stream.position:
        state, labels = stream.position
        header |= {"time": state.time, "origin": stream.origin}
        parts = {"cardinality": state.cardinality, "intensity": state.intensity, "labels": labels}
        for name, part in (parts | ({"pool": state.pool} if state.pool else {})).items():
            arrays |= _flattened(name, part)
    if following:
        header["live"] = {
            "lag": following.lag,
            "rng": following.rng.bit_generator.state,
            "counted": following.counted,
            "waiting": following.waiting,
        }
        arrays |= _flattened("recent", following.recent)
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, header=np.array(json.dumps(header, default=np.ndarray.tolist)), **arrays)


def _flattened(name: str, value: Any) -> dict[str, Any]:
    """The arrays of a record, named after its fields."""
    if not isinstance(value, tuple):
        return {} if value is None else {name: value}
    fields = zip(getattr(value, "_fields", range(len(value))), value, strict=True)
    return {
        key: array for field, part in fields for key, array in _flattened(f"{name}.{field}", part).items()
    }


def _rebuilt(name: str, kind: Any, arrays: dict[str, Any]) -> Any:
    """The record of this type that was flattened, or None if none was."""
    if name in arrays:
        return arrays[name] if arrays[name].ndim else arrays[name].item()
    if not any(key.startswith(f"{name}.") for key in arrays):
        if kind is Passage or NoneType in get_args(kind):  # passages are made again from the times
            return None
        raise KeyError(name)
    if get_origin(kind) is tuple:
        count = len(
            {key.removeprefix(f"{name}.").partition(".")[0] for key in arrays if key.startswith(f"{name}.")}
        )
        return tuple(_rebuilt(f"{name}.{index}", get_args(kind)[0], arrays) for index in range(count))
    kind = (get_args(kind) or [kind])[0]
    return kind(*(_rebuilt(f"{name}.{field}", part, arrays) for field, part in kind.__annotations__.items()))


def load(
    path: Path, backend: str, intensity: type, model: Model, window: MakeWindow | None = None
) -> tuple[Model, Stream, Following | None]:
    """The model with the stored numerical settings, the stream and, given a `window`, the live tracks."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read the checkpoint: {error.strerror}") from None
    try:
        with file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        model = _agreeing(header, backend, model)
        world = World(model)
        stream = _stream(header, arrays, intensity, world.has_uniform_birth)
        return model, stream, _following(header, arrays, window, world) if window else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the zip and array readers raise many kinds
        raise InputError(f"{path}: not a checkpoint written by `save`, or a damaged one") from error


def _agreeing(header: dict[str, Any], backend: str, model: Model) -> Model:
    version = {_FORMAT: header["format_version"]}[header["format"]]
    if version > FORMAT_VERSION:
        raise InputError(f"this release reads checkpoints up to version {FORMAT_VERSION}; upgrade cphd")
    if header["backend"] != backend:
        raise InputError(f"saved by the {header['backend']} backend, so the {backend} backend cannot load it")
    stored = header["model"]
    model = model.replace({"gm": stored["gm"], "smc": stored["smc"]})
    current = tables(model, identify_in_version_1) if version == 1 else model.describe()
    if (changed := [key for key, _, _ in differences(stored, current)]) and header.get(
        "first_model"
    ) != current:
        raise InputError(f"saved with another model, which differs at {', '.join(changed)}")
    return model


def _stream(header: dict[str, Any], arrays: dict[str, Any], intensity: type, pooled: bool) -> Stream:
    part = partial(_rebuilt, arrays=arrays)
    stream = Stream(_generator(header["rng"]), first_model=header.get("first_model"))
    if "time" in header:
        if header["format_version"] == 1:  # the masses only refine the next scan's estimates
            arrays["labels.masses"] = (arrays["labels.table"][:, 0] > 0).astype(float)
        pool = part("pool", UndetectedIntensity) if pooled else None
        state = Posterior(
            header["time"], part("cardinality", Cardinality), part("intensity", intensity), pool
        )
        stream.position, stream.origin = FilterState(state, part("labels", Labels)), header["origin"]
    return stream


def _following(header: dict[str, Any], arrays: dict[str, Any], window: MakeWindow, world: World) -> Following:
    if (live := header.get("live")) is None:
        raise InputError("saved by a filter and not by a live tracker, so it holds no tracks; use load")
    following = Following.begun(window, world, live["lag"], _generator(live["rng"]))
    recent = _rebuilt("recent", following.window.memory, arrays) if "time" in header else None
    waiting = tuple(Waiting(*scan) for scan in live["waiting"])
    return following._replace(recent=recent, waiting=waiting, counted=live["counted"])


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits: Any = {kind.__name__: kind for kind in _GENERATORS}[state["bit_generator"]](0)
    bits.state = state
    return np.random.Generator(bits)
