"""A running filter on disk: a NumPy .npz archive of plain arrays, one of which is a JSON header.

The arrays are named after the fields of the records that hold them. So a change to any of those records needs
a new format version, and an entry in `migrations`.
"""

import json
from dataclasses import replace
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np

from cphd.cardinality import Cardinality
from cphd.disk.atomic import atomic_path
from cphd.errors import InputError
from cphd.estimates.labels import Labels
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.document import differences, tables
from cphd.models.identity import identify_in_version_1
from cphd.models.model import Model
from cphd.models.settings import MEANING_IF_ABSENT, settings_tables
from cphd.recursion.step import Posterior
from cphd.recursion.undetected import UndetectedIntensity
from cphd.running.lag import LagState, MakeSmoother, WaitingTime
from cphd.running.loop import FilterState
from cphd.running.migrations import migrated
from cphd.running.stream import Stream

FORMAT_VERSION = 4
_FORMAT = "cphd checkpoint"
_GENERATORS = (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)

Header = dict[str, Any]
Arrays = dict[str, Any]


class Checkpoint(NamedTuple):
    model: Model
    stream: Stream
    run_rng: np.random.Generator | None = None  # a filter's: that from which its whole runs start
    live: LagState | None = None  # a live tracker's


def save(path: Path, backend: str, checkpoint: Checkpoint) -> None:
    stream = checkpoint.stream
    header: Header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "backend": backend,
        "model": checkpoint.model.describe(),
        "first_model": stream.first_model,
        "rng": stream.rng.bit_generator.state,
    }
    arrays: Arrays = {}
    if checkpoint.run_rng:
        header["run_rng"] = checkpoint.run_rng.bit_generator.state
    if stream.state:
        posterior = stream.state.posterior
        header["time"] = posterior.time
        header["origin"] = stream.origin
        arrays |= _flattened("cardinality", posterior.cardinality)
        arrays |= _flattened("intensity", posterior.intensity)
        arrays |= _flattened("undetected", posterior.undetected)
        arrays |= _flattened("labels", stream.state.labels)
    arrays |= {f"poses.{index}": poses for index, poses in stream.poses.items()}
    if checkpoint.live:
        header["live"] = {
            "lag": checkpoint.live.lag,
            "rng": checkpoint.live.rng.bit_generator.state,
            "counted": checkpoint.live.detection_count,
            "waiting": checkpoint.live.waiting,
        }
        arrays |= _flattened("window", checkpoint.live.window)
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, header=np.array(json.dumps(header, default=np.ndarray.tolist)), **arrays)


def load(
    path: Path, backend: str, intensity_type: type, model: Model, make_smoother: MakeSmoother | None = None
) -> Checkpoint:
    """With the stored numerical settings in the model and, given `make_smoother`, the live tracks."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read the checkpoint: {error.strerror}") from None
    try:
        with file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        _check_format(header, backend)
        model = _with_stored_settings(header, model)
        poses = {
            int(name.removeprefix("poses.")): array
            for name, array in arrays.items()
            if name.startswith("poses.")
        }
        compiled = compile_model(model, poses)
        arrays = migrated(arrays, header["format_version"])
        return Checkpoint(
            model=model,
            stream=replace(_stream(header, arrays, intensity_type, compiled), poses=poses),
            run_rng=_generator(header.get("run_rng", header["rng"])),
            live=_live(header, arrays, make_smoother, compiled) if make_smoother else None,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the zip and array readers raise many kinds
        raise InputError(f"{path}: not a checkpoint written by `save`, or a damaged one") from error


def _flattened(name: str, value: Any) -> Arrays:
    """The arrays of a record, named after its fields; or of a plain tuple, after their places."""
    if value is None:
        return {}
    if not isinstance(value, tuple):
        return {name: value}
    arrays: Arrays = {}
    for field, part in zip(getattr(value, "_fields", range(len(value))), value, strict=True):
        arrays |= _flattened(f"{name}.{field}", part)
    return arrays


def _rebuilt(name: str, kind: Any, arrays: Arrays) -> Any:
    """The value of this type that was flattened under this name."""
    if name in arrays:
        return arrays[name] if arrays[name].ndim else arrays[name].item()
    prefix = f"{name}."
    fields = {key.removeprefix(prefix).partition(".")[0] for key in arrays if key.startswith(prefix)}
    options = get_args(kind)
    if not fields:
        if NoneType in options:
            return None
        raise KeyError(name)
    if get_origin(kind) is tuple:
        return tuple(_rebuilt(f"{prefix}{index}", options[0], arrays) for index in range(len(fields)))
    record = options[0] if options else kind  # the first, in `Record | None`
    return record(*(_rebuilt(prefix + field, part, arrays) for field, part in record.__annotations__.items()))


def _check_format(header: Header, backend: str) -> None:
    if header["format"] != _FORMAT:
        raise ValueError(header["format"])
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(f"this release reads checkpoints up to version {FORMAT_VERSION}; upgrade cphd")
    if header["backend"] != backend:
        raise InputError(f"saved by the {header['backend']} backend, so the {backend} backend cannot load it")


def _with_stored_settings(header: Header, model: Model) -> Model:
    """Any other difference from the stored model is an error."""
    stored = header["model"]
    model = model.replace({name: stored.get(name) for name in settings_tables()})
    # Version 1 identified functions in another way.
    current = tables(model, identify_in_version_1) if header["format_version"] == 1 else model.describe()
    changed = [
        key
        for key, old, new in differences(stored, current)
        if (old, new) not in [(None, MEANING_IF_ABSENT.get(key)), (MEANING_IF_ABSENT.get(key), None)]
    ]
    if changed and header.get("first_model") != current:
        raise InputError(f"saved with another model, which differs at {', '.join(changed)}")
    return model


def _stream(header: Header, arrays: Arrays, intensity_type: type, compiled: CompiledModel) -> Stream:
    stream = Stream(_generator(header["rng"]), first_model=header.get("first_model"))
    if "time" in header:
        posterior = Posterior(
            time=header["time"],
            cardinality=_rebuilt("cardinality", Cardinality, arrays),
            intensity=_rebuilt("intensity", intensity_type, arrays),
            undetected=_rebuilt("undetected", UndetectedIntensity, arrays)
            if compiled.has_uniform_birth
            else None,
        )
        stream.state = FilterState(posterior, _rebuilt("labels", Labels, arrays))
        stream.origin = header["origin"]
    return stream


def _live(header: Header, arrays: Arrays, make_smoother: MakeSmoother, compiled: CompiledModel) -> LagState:
    if "live" not in header:
        raise InputError("saved by a filter and not by a live tracker, so it holds no tracks; use load")
    stored = header["live"]
    state = LagState.initial(make_smoother, compiled, stored["lag"], _generator(stored["rng"]))
    return state._replace(
        window=_rebuilt("window", state.smoother.window_type, arrays) if "time" in header else None,
        waiting=tuple(WaitingTime(*entry) for entry in stored["waiting"]),
        detection_count=stored["counted"],
    )


def _generator(state: dict[str, Any]) -> np.random.Generator:
    kinds: dict[str, Any] = {kind.__name__: kind for kind in _GENERATORS}
    bits = kinds[state["bit_generator"]](0)
    bits.state = state
    return np.random.Generator(bits)
