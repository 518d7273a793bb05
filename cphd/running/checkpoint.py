"""A running filter on disk: a NumPy .npz archive of plain arrays, one of which is a JSON header."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from cphd.cardinality import Cardinality
from cphd.disk.atomic import atomic_path
from cphd.errors import InputError
from cphd.estimates.labels import Labels
from cphd.models.document import differences, tables
from cphd.models.identity import identify_in_version_1
from cphd.models.model import Model
from cphd.models.world import World
from cphd.recursion.step import State
from cphd.recursion.undetected import Pool
from cphd.running.loop import Position
from cphd.running.stream import Stream

FORMAT_VERSION = 2  # 1 identifies functions in another way, and has no labels.masses
_FORMAT = "cphd checkpoint"
_GENERATORS = (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)


def save(path: Path, backend: str, model: Model, stream: Stream) -> None:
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
            arrays |= {f"{name}.{field}": value for field, value in part._asdict().items()}
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, header=np.array(json.dumps(header, default=np.ndarray.tolist)), **arrays)


def load(path: Path, backend: str, intensity: type, model: Model) -> tuple[Model, Stream]:
    """The model with the stored numerical settings, and the stream as it was saved."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot read the checkpoint: {error.strerror}") from None
    try:
        with file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        model = _agreeing(header, backend, model)
        return model, _stream(header, arrays, intensity, World(model).has_uniform_birth)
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
    def part(name: str, kind: Any) -> Any:
        values = (arrays[f"{name}.{field}"] for field in kind._fields)
        return kind(*(value if value.ndim else value.item() for value in values))

    bits = {kind.__name__: kind for kind in _GENERATORS}[header["rng"]["bit_generator"]](0)
    bits.state = header["rng"]
    stream = Stream(np.random.Generator(bits), first_model=header.get("first_model"))
    if "time" in header:
        if header["format_version"] == 1:  # the masses only refine the next scan's estimates
            arrays["labels.masses"] = (arrays["labels.table"][:, 0] > 0).astype(float)
        pool = part("pool", Pool) if pooled else None
        state = State(header["time"], part("cardinality", Cardinality), part("intensity", intensity), pool)
        stream.position, stream.origin = Position(state, part("labels", Labels)), header["origin"]
    return stream
