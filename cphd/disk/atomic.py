"""Outputs appear whole or not at all, and never in the place of an input."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cphd.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary path beside `path`, with the same suffix, that takes its place if the block succeeds."""
    path = Path(path)
    temporary = path.parent / f".{uuid.uuid4().hex}{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        os.replace(temporary, path)
    except OSError as error:
        cure = "Choose another place, or close the program that has the file open."
        raise InputError(f"{path}: cannot write the file: {error.strerror or error}. {cure}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def atomic_folder(path: PathLike, marks: Iterable[str]) -> Iterator[Path]:
    """As `atomic_path`, for a folder. It replaces only one of its own kind, which has one of these files."""
    path = Path(path)
    if path.exists() and not any((path / mark).exists() for mark in marks):
        raise InputError(f"{path} exists, and holds something else. Remove it, or choose another place.")
    with atomic_path(path) as temporary:
        try:
            yield temporary
            if path.exists():
                shutil.rmtree(path)
        except BaseException:
            shutil.rmtree(temporary, ignore_errors=True)
            raise


def refuse_overwrite(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Check, before the work starts, that each output can be written and is no input under any name."""
    sources = [source for source in inputs if os.path.exists(source)]
    for output in map(Path, outputs):
        for source in sources:
            # realpath: "new/../input.csv" does not exist yet, but will once its parents are made.
            if os.path.exists(real := os.path.realpath(output)) and os.path.samefile(real, source):
                raise InputError(
                    f"{output} would overwrite the input {source}. Choose another output folder."
                )
        if os.path.isdir(output):
            raise InputError(f"{output} is a folder, where a file must go. Choose another output folder.")
        folder = next(parent for parent in output.absolute().parents if os.path.exists(parent))
        if not folder.is_dir():
            raise InputError(f"{folder} is a file, where a folder must go. Choose another output folder.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{folder} is not writable. Choose another output folder.")
