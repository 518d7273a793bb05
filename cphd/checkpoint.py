"""A running filter on disk: a NumPy .npz archive of plain arrays, one of which is a JSON header."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cphd.errors import InputError
from cphd.files.atomic import atomic_path

FORMAT_VERSION = 1
_FORMAT = "cphd checkpoint"


def write_checkpoint(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps(
        {"format": _FORMAT, "format_version": FORMAT_VERSION, **header}, default=np.ndarray.tolist
    )
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, header=np.array(text), **arrays)


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop("header").item())
        known = header["format"] == _FORMAT
    except OSError as error:
        raise InputError(f"{path}: cannot read the checkpoint: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        known = False
    if not known:
        raise InputError(f"{path}: not a checkpoint written by `save`, or a damaged one")
    if header["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path}: this release reads checkpoints of version {FORMAT_VERSION}, "
            f"not {header['format_version']}; upgrade cphd"
        )
    return header, arrays


def differences(stored: Any, current: Any, key: str = "") -> list[str]:
    """The dotted keys at which a stored model's description differs from the current one's."""
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        stored, current = dict(enumerate(stored)), dict(enumerate(current))
    if isinstance(stored, dict) and isinstance(current, dict):
        names = {**stored, **current}
        return [
            found
            for name in names
            for found in differences(stored.get(name), current.get(name), f"{key}.{name}".lstrip("."))
        ]
    return [] if stored == current else [key]


def generator_from(state: dict[str, Any]) -> np.random.Generator:
    """A generator that continues from a stored state."""
    kinds = (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)
    bits = {kind.__name__: kind for kind in kinds}[state["bit_generator"]](0)
    bits.state = state  # type: ignore[assignment]
    return np.random.Generator(bits)
