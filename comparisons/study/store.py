"""A study's folder: study.json, and one file per finished run. Nothing in it is pickled."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from comparisons.study.records import FORMAT_VERSION, Manifest, RunRecord
from cphd.disk.atomic import atomic_path
from cphd.errors import InputError, TrackingWarning
from cphd.models.document import differences

MANIFEST_FILE = "study.json"
RUNS_FOLDER = "runs"


def read_manifest(folder: Path) -> Manifest:
    """Read a folder's study.json, and refuse one that is damaged or of a later format."""
    path = folder / MANIFEST_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no {MANIFEST_FILE}. Name a folder that `cphd compare` wrote.")
    damaged = f"{path} is damaged or is not a study's. Run `cphd compare` again into another folder."
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        is_newer = document["version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(damaged) from None
    if is_newer:
        raise InputError(
            f"{path} has format version {document['version']}, and this cphd reads up to version "
            f"{FORMAT_VERSION}. Upgrade cphd."
        )
    try:
        return Manifest.model_validate(document)
    except ValidationError:
        raise InputError(damaged) from None


def conflict(folder: Path, manifest: Manifest) -> str | None:
    """How the runs already in a folder differ from this study's; None if the study may use the folder."""
    if not any((folder / RUNS_FOLDER).glob("[0-9]*.npz")):
        return None
    stored = read_manifest(folder)
    if stored.fingerprint == manifest.fingerprint:
        return None
    for key, old, new in differences(stored.settings.model_dump(), manifest.settings.model_dump()):
        if isinstance(old, list) and isinstance(new, list):
            return f"{key} has {len(old)} entries there and {len(new)} here"
        return f"{key} is {old!r:.80} there and {new!r:.80} here"
    return "the fingerprint differs"


def refuse_conflict(folder: Path, manifest: Manifest) -> None:
    """Raise InputError unless the study may use the folder."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    difference = conflict(folder, manifest)
    if difference:
        raise InputError(
            f"{folder} holds a study with different settings: {difference}. Give --out another folder, "
            f"or repeat the settings of its {MANIFEST_FILE} to resume it."
        )


class Store:
    """The runs of one study, in its folder."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest

    def claim(self) -> None:
        """Write study.json, unless the folder holds another study's runs."""
        refuse_conflict(self.folder, self.manifest)
        with atomic_path(self.folder / MANIFEST_FILE) as temporary:
            temporary.write_text(self.manifest.model_dump_json(indent=1) + "\n", encoding="utf-8")

    def write(self, record: RunRecord) -> None:
        header = {name: value for name, value in vars(record).items() if name != "arrays"}
        text = json.dumps(header | {"fingerprint": self.manifest.fingerprint})
        arrays: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **record.arrays}
        with atomic_path(self._path(record.world, record.run)) as temporary:
            np.savez(temporary, **arrays)

    def remove(self, record: RunRecord) -> None:
        self._path(record.world, record.run).unlink(missing_ok=True)

    def read(self) -> list[RunRecord]:
        """The stored runs among those that the manifest asks for."""
        records = []
        for run in range(self.manifest.runs):
            for world in range(len(self.manifest.settings.worlds)):
                path = self._path(world, run)
                record = self._read_run(path, world, run) if path.exists() else None
                if record:
                    records.append(record)
        return records

    def _read_run(self, path: Path, world: int, run: int) -> RunRecord | None:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            header = json.loads(arrays.pop("header").tobytes())
            fingerprint = header.pop("fingerprint")
            record = RunRecord(**header, arrays=arrays)
        except Exception:  # the zip and array readers raise many kinds
            warnings.warn(
                f"{path} is damaged, so that run counts as not done.", TrackingWarning, stacklevel=1
            )
            return None
        if (fingerprint, record.world, record.run) != (self.manifest.fingerprint, world, run):
            raise InputError(f"{path} comes from another study or run. Delete that file.")
        return record

    def _path(self, world: int, run: int) -> Path:
        return self.folder / RUNS_FOLDER / f"{world}-{run:06d}.npz"
