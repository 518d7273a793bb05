"""The one way in which hot loops are compiled."""

import atexit
import logging
import multiprocessing
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted, register_jitable, typeof_impl

from cphd.numerics.arrays import Floats
from cphd.numerics.cache import (
    discard_all,
    discard_damaged,
    failed_to_load,
    failed_to_save,
    is_stored,
    seal,
    stamp,
)
from cphd.progress import reached

Function = TypeVar("Function", bound=Callable[..., Any])

ONE = np.uint64(1)  # an unsigned index plus a plain 1 would be a float

_COMPILING = is_jitted(numba.njit(lambda: None))  # unless NUMBA_DISABLE_JIT is set
KERNELS: list["Kernel"] = []


class Kernel:
    """A compiled function that outlives a damaged or unwritable cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        try:
            self.compiled: Any = numba.njit(cache=True, error_model="numpy")(function)
            self.folder: Path | None = Path(str(self.compiled.stats.cache_path))
            discard_damaged(self.folder)
        except RuntimeError:  # numba found no writable folder
            self.abandon_cache()

    def abandon_cache(self) -> None:
        self.compiled, self.folder = numba.njit(error_model="numpy")(self.function), None

    def compile(self, types: tuple[Any, ...]) -> None:
        """Ahead of any call. A fault is left for the call to meet."""
        with suppress(Exception):
            self.compiled.compile(types)

    @property
    def ready(self) -> bool:
        """Whether it is compiled, here or in the cache."""
        return bool(self.compiled.signatures or (self.folder and is_stored(self.function, self.folder)))

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return self.compiled(*arguments, **named)
        except MemoryError:  # even while loading, this says nothing about the cache
            raise
        except Exception as error:
            if failed_to_load(error):
                discard_all(_folders())  # the damaged file may be a callee's, in another folder
            elif not failed_to_save(error):
                raise
        for each in KERNELS:
            each.abandon_cache()
        return self.compiled(*arguments, **named)


def _folders() -> set[Path]:
    return {each.folder for each in KERNELS if each.folder}


def seal_cache() -> None:
    seal(_folders())


@cache
def explain_wait() -> None:
    logging.getLogger("cphd").warning(
        "cphd: compiling the numerical kernels that this job needs, which can take a minute. %s",
        "They are kept; only a new kind of job compiles more."
        if all(each.folder for each in KERNELS)
        else "No cache folder is writable, or it was damaged. If this recurs, set NUMBA_CACHE_DIR.",
    )


@typeof_impl.register(Kernel)
def _type_of_kernel(callee: Kernel, _: Any) -> Any:
    """Lets kernels call each other."""
    return numba.typeof(callee.compiled)


class _Compilations(event.Listener):
    """Explains the wait, and counts. numba sends no event when it loads a kernel from its cache."""

    begun = 0

    def on_start(self, compilation: event.Event) -> None:
        if all(each.compiled is not compilation.data["dispatcher"] for each in KERNELS):
            return
        self.begun += 1
        reached("Compiling, kernel", self.begun)
        if self.begun == 1:
            atexit.register(seal_cache)
            if multiprocessing.parent_process() is None:
                explain_wait()

    def on_end(self, compilation: event.Event) -> None:
        """Required by numba's listener interface."""


event.register("numba:compile", _Compilations())


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result beside the package or in the user's cache folder."""
    if not _COMPILING:  # plain Python, which overflows as quietly as compiled code
        return np.errstate(all="ignore")(function)
    function.__qualname__ += f"_{stamp(Path(function.__code__.co_filename))}"  # part of the cache's key
    KERNELS.append(Kernel(function))
    return cast(Function, KERNELS[-1])


def glue(function: Function) -> Function:
    """A few calls of kernels: plain Python, unless a kernel calls it."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def subroutine(function: Function) -> Function:
    """One step of a kernel, which only kernels call. It compiles sooner than a kernel of its own would."""
    return glue(function)


def inlined(function: Function) -> Function:
    """A few lines that kernels call in their innermost loops."""
    return cast(Function, register_jitable(forceinline=True, error_model="numpy")(function))


def summing(function: Function) -> Function:
    """A long sum, for kernels to call, whose terms may be reordered to vectorise."""
    return cast(Function, register_jitable(fastmath={"reassoc"}, error_model="numpy")(function))


@inlined
def span(first: Any, last: Any) -> range:
    """A range of unsigned indices. They skip the test for negative ones, which stops loops vectorising."""
    return range(np.uint64(first), np.uint64(last))


@inlined
def upto(count: Any) -> range:
    """`span` from 0."""
    return range(np.uint64(count))


@kernel
def total_of(values: Floats) -> float:
    """A sum that is quicker to call than NumPy's, and to compile than numba's."""
    total = 0.0
    for value in values:
        total += value
    return total
