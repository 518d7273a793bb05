"""Compiling a job's kernels before it starts, on all cores. Workers hand them over through the cache."""

import importlib
from collections.abc import Iterable
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba

from cphd.numerics.kernel import KERNELS, Kernel, explain_wait, seal_cache
from cphd.progress import reached

_MOST_JOBS = 4  # kernels wait on those that they call, so more would find little to do
_FEWEST = 4  # kernels: fewer are compiled before a worker has started
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def signature(kernel: Kernel) -> tuple[Any, ...]:
    """The types that its annotations promise."""
    return _types_in(kernel.function)


def _types_in(annotated: Any) -> tuple[Any, ...]:
    """The numba types of a function's arguments, or of a record's fields."""
    hints = get_type_hints(annotated, include_extras=True)
    return tuple(_type_of(hint) for name, hint in hints.items() if name != "return")


def _type_of(hint: Any) -> Any:
    """The numba type of one annotation: a scalar, a named tuple or an array."""
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "_fields"):
        return numba.types.BaseTuple.from_types(_types_in(hint), hint)
    array = hint
    axes = 1
    if get_origin(hint) is Annotated:
        array, axes = get_args(hint)
    element = get_args(array)[-1]
    if get_args(element):  # some versions of NumPy give the scalar type, and others a dtype of it
        element = get_args(element)[0]
    return numba.types.Array(numba.from_dtype(element), axes, "C")


@cache
def _called_by(function: Any) -> frozenset[Kernel]:
    """The kernels that a function calls, however indirectly."""
    kernels: set[Kernel] = set()
    for name in function.__code__.co_names:
        named = function.__globals__.get(name)
        if isinstance(named, Kernel):
            kernels.add(named)
            kernels |= _called_by(named.function)
        elif _is_our_function(named):
            kernels |= _called_by(named)
    return frozenset(kernels)


def _is_our_function(value: Any) -> bool:
    module_name = getattr(value, "__globals__", {}).get("__name__", "")
    return "cphd." in module_name


def in_order(roots: Iterable[Kernel]) -> list[Kernel]:
    """These kernels and all that they call, in critical-path order, so each comes before its callers."""
    kernels = {each for root in roots for each in (root, *_called_by(root.function))}

    @cache
    def work_from(kernel: Kernel) -> int:
        """The bytecode to compile along the longest line of callers from this kernel."""
        # numba optimises a kernel's callees again as a part of it.
        own = sum(len(each.function.__code__.co_code) for each in (kernel, *_called_by(kernel.function)))
        callers = [each for each in kernels if kernel in _called_by(each.function)]
        return own + max(map(work_from, callers), default=0)

    return sorted(kernels, key=lambda kernel: (-work_from(kernel), _name_of(kernel)))


def _name_of(kernel: Kernel) -> tuple[str, str]:
    return kernel.function.__module__, kernel.function.__name__


def _compile(name: tuple[str, str]) -> None:
    """A worker's task. It finds the kernel by its module and name."""
    module, function = name
    kernel = getattr(importlib.import_module(module), function)
    kernel.compile(signature(kernel))


def _workers(jobs: int | None) -> int:
    from joblib import cpu_count

    return min(jobs or cpu_count(), _MOST_JOBS)


def uncompiled(modules: Iterable[str], jobs: int | None = None) -> list[Kernel]:
    """The kernels that these imported modules or packages lack, in order; none if workers would not pay."""
    prefixes = tuple(f"{module}." for module in modules)
    roots = [each for each in KERNELS if f"{each.function.__module__}.".startswith(prefixes)]
    missing = [each for each in in_order(roots) if each.folder and not each.ready]
    return missing if len(missing) >= _FEWEST and _workers(jobs) > 1 else []


def compile_ahead(missing: list[Kernel], jobs: int | None = None) -> None:
    """Compile kernels in worker processes. Any that this does not compile is compiled at its first call."""
    if not missing:
        return
    from cphd.processes import in_workers

    explain_wait()
    reached("Compiling, kernel", 0, len(missing))
    with suppress(BrokenProcessPool, OSError):
        finished = in_workers(_compile, map(_name_of, missing), _workers(jobs))
        for done, _ in enumerate(finished, 1):
            reached("Compiling, kernel", done, len(missing))
    seal_cache()
