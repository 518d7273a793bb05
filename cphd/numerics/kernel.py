"""The one way in which hot loops are compiled."""

import logging
import multiprocessing
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload_method, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

ONE = np.uint64(1)  # an unsigned index plus a plain 1 would be a float

# No fast-math: a kernel must give the same bits wherever it is inlined, so that run, step and a resumed study
# agree exactly.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# For helpers that only kernels call. They may not allocate, so they need no reference counts.
_INTERNAL: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}


class _CompilationNotice(event.Listener):
    """Explains the wait, once. numba sends no event when it loads a kernel from its cache."""

    def __init__(self) -> None:
        self.kernels: set[int] = set()
        self.cached = True
        self.given = False

    def on_start(self, compilation: event.Event) -> None:
        if self.given or id(compilation.data["dispatcher"]) not in self.kernels:
            return
        self.given = True
        if multiprocessing.parent_process() is None:
            logging.getLogger("cphd").warning(
                "cphd: compiling numerical kernels, which can take a minute. %s",
                "This happens once per installation."
                if self.cached
                else "No cache folder is writable: set NUMBA_CACHE_DIR to one to compile only once.",
            )

    def on_end(self, compilation: event.Event) -> None:
        """Required by numba's listener interface."""


_notice = _CompilationNotice()
event.register("numba:compile", _notice)


@cache
def _stamp(folder: Path) -> str:
    """Changes with any source that a kernel in this folder can call."""
    package = Path(__file__).parents[1]
    shared = ("numerics",) if folder.parent == package else ("numerics", "cardinality", "recursion")
    sources = sorted({source for name in (folder, *shared) for source in (package / name).glob("*.py")})
    return f"{zlib.crc32(b''.join(source.read_bytes() for source in sources)):08x}"


def kernel(function: Function, beside: str | None = None) -> Function:
    """Compile on first use, and keep the result beside the package or in the user's cache folder.

    `beside` names a file of the folder whose kernels it calls, if that is not its own.
    """
    # numba watches only a kernel's own file, so after an upgrade it would keep old copies of what the kernel
    # calls. The name is part of the cache's key.
    function.__qualname__ += f"_{_stamp(Path(beside or function.__code__.co_filename).parent)}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no writable folder
        compiled = numba.njit(**_OPTIONS)(function)
        _notice.cached = False
    _notice.kernels.add(id(compiled))
    return cast(Function, compiled)


def portable(function: Function) -> Function:
    """Plain Python when Python calls it, and compiled when a kernel does."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def portable_method(name: str) -> None:
    """Let kernels call the three-argument method of this name on any NamedTuple that has one."""

    def method(self: Any, first: Any, second: Any, third: Any) -> Any:
        return getattr(self.instance_class, name, None)

    options: dict[str, Any] = {"strict": False, "jit_options": _OPTIONS}
    overload_method(numba.types.BaseNamedTuple, name, **options)(method)


def inlined(function: Function) -> Function:
    """A few lines that kernels call in their innermost loops."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def summing(function: Function) -> Function:
    """A long sum whose terms may be reordered to vectorise. Only for kernels that Python alone calls."""
    return cast(Function, numba.njit(fastmath={"reassoc"}, **_INTERNAL)(function))


@inlined
def span(first: Any, last: Any) -> range:
    """A range of unsigned indices. They skip the test for negative ones, which stops loops vectorising."""
    return range(np.uint64(first), np.uint64(last))


@inlined
def upto(count: Any) -> range:
    """`span` from 0."""
    return range(np.uint64(count))


@kernel
def total_of(values: Any) -> float:
    """A sum that is the same from Python and from a kernel: NumPy and numba add in different orders."""
    total = 0.0
    for value in values:
        total += value
    return total
