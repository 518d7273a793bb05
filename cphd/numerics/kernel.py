"""The one way in which hot loops are compiled."""

import logging
import multiprocessing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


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


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result beside the package or in the user's cache folder."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no writable folder
        compiled = numba.njit(**_OPTIONS)(function)
        _notice.cached = False
    _notice.kernels.add(id(compiled))
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A few lines that kernels call in their innermost loops."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
