"""Arrays that are seldom read, kept in temporary files once they are many. They stay ordinary arrays."""

import mmap
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np

from cphd.numerics.arrays import Floats

_IN_MEMORY = 32_000_000  # bytes, before anything goes to a file


class Spill:
    """The files have no names, so the system removes them with their last array, however a run ends."""

    _mapped: mmap.mmap

    def __init__(self) -> None:
        self._kept = 0
        self._file: IO[bytes] | None = None

    def __enter__(self) -> "Spill":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None

    def keep(self, parts: Sequence[Floats]) -> Floats:
        """The parts as one array: in memory if there is little so far, or no room on the disk."""
        size = sum(part.nbytes for part in parts)
        self._kept += size
        if size and self._kept > _IN_MEMORY:
            try:
                return self._written(parts, size)
            except OSError:
                self.__exit__()
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _written(self, parts: Sequence[Floats], size: int) -> Floats:
        if not self._file or self._file.tell() + size > len(self._mapped):
            self.__exit__()
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            self._file.truncate(self._kept)  # so each is twice the last, and they are few
            self._mapped = mmap.mmap(self._file.fileno(), self._kept)
        start = self._file.tell()
        for part in parts:
            self._file.write(np.ascontiguousarray(part).data)
            let_go([part])
        self._file.flush()
        return np.ndarray((sum(map(len, parts)), *parts[0].shape[1:]), float, self._mapped, start)


def let_go(arrays: Iterable[Floats]) -> None:
    """Give back the memory that reading these took, if they are in files. They can be read again."""
    bases: list[object] = [array.base for array in arrays]
    for mapped in {base for base in bases if isinstance(base, mmap.mmap)}:
        if hasattr(mmap, "MADV_DONTNEED"):
            mapped.madvise(mmap.MADV_DONTNEED)
