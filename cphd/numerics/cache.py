"""Keeping numba's cache of compiled kernels fresh and whole."""

import re
import traceback
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_NUMBA_CACHING = "numba.core.caching"  # the module through which numba reads and writes its cache
_IMPORT = re.compile(rb"^from (\w*cphd[\w.]*) import", re.MULTILINE)


@cache
def _read(source: Path) -> tuple[int, list[Path]]:
    """A module's checksum, and the modules of this project that it imports."""
    text = source.read_bytes() if source.is_file() else b""
    names = [_ROOT.joinpath(*name.decode().split(".")) for name in _IMPORT.findall(text)]
    return zlib.crc32(text), [n / "__init__.py" if n.is_dir() else n.with_suffix(".py") for n in names]


@cache
def stamp(source: Path) -> str:
    """Changes with any module that this one imports, however indirectly: numba watches only its own file."""
    reached = [source]
    for module in reached:
        reached += [other for other in _read(module)[1] if other not in reached]
    return f"{zlib.crc32(repr([_read(module)[0] for module in reached]).encode()):08x}"


def is_stored(function: Callable[..., object], folder: Path) -> bool:
    """Whether numba has an index for it that is newer than its source. A wrong guess only costs time."""
    source = Path(function.__code__.co_filename)
    indices = folder.glob(f"{source.stem}.{function.__qualname__}-*.nbi")
    with suppress(OSError):
        return any(index.stat().st_mtime >= source.stat().st_mtime for index in indices)
    return False


def _checksum(code: Path) -> bytes:
    return b"%08x" % zlib.crc32(code.read_bytes())


def seal(folders: set[Path]) -> None:
    """Store a checksum beside each compiled file that has none."""
    for code in (code for folder in folders for code in folder.glob("*.nbc")):
        with suppress(OSError), code.with_suffix(".crc").open("xb") as file:
            file.write(_checksum(code))


@cache
def discard_damaged(folder: Path) -> None:
    """Delete compiled files that no longer match their checksums: numba would run them as they are."""
    for checksum in folder.glob("*.crc"):
        code = checksum.with_suffix(".nbc")
        with suppress(OSError):
            if not code.exists() or checksum.read_bytes() != _checksum(code):
                code.unlink(missing_ok=True)
                checksum.unlink()


def _cache_calls(error: BaseException | None) -> set[str]:
    """The names of numba's caching functions through which an error, or the cause of it, was raised."""
    if error is None:
        return set()
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    names = {frame.f_code.co_name for frame in frames if frame.f_globals.get("__name__") == _NUMBA_CACHING}
    return names | _cache_calls(error.__cause__)


def failed_to_load(error: Exception) -> bool:
    """Whether numba raised this while reading its cache, which is therefore damaged.

    The error's type cannot tell, because a damaged pickle can raise anything.
    """
    return "load_overload" in _cache_calls(error)


def failed_to_save(error: Exception) -> bool:
    """Whether numba raised this while writing to its cache, as it does when the disk is full."""
    return "save_overload" in _cache_calls(error)


def discard_all(folders: set[Path]) -> None:
    """Delete every compiled file and index in these folders."""
    for folder in folders:
        for stored in folder.glob("*.nb[ic]"):
            with suppress(OSError):
                stored.unlink()
