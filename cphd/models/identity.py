"""Telling whether two functions are the same, across processes, so that stored work is never misapplied."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType
from typing import Any

import numpy as np

from cphd.models.functions import FileFunction, FilterpyFunction, digest

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def identify_function(function: Any) -> str:
    """A name, and a hash of the function's code and of every value that it can reach."""
    name = getattr(inspect.unwrap(function), "__name__", type(function).__name__)
    hashed, pending = hashlib.sha256(), [function]
    met: dict[int, tuple[int, Any]] = {}
    while pending:
        value = pending.pop()
        if value is None or isinstance(value, int | float | complex | str | bytes):
            hashed.update(value if isinstance(value, bytes) else ascii(value).encode() + b",")
        elif id(value) in met and not isinstance(value, tuple):  # equal tuples may or may not be one object
            hashed.update(b"again %d," % met[id(value)][0])
        else:
            if not isinstance(value, tuple):
                met[id(value)] = len(met), value  # kept alive, so that its id is not used again
            parts = list(_parts(value))
            pending += [*parts, len(parts), type(value).__name__]
    return f"{name}#{hashed.hexdigest()[:16]}"


def _parts(value: Any) -> Iterator[Any]:
    """What a value depends on. A library's code is known by its name alone."""
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        yield from (str(value.dtype), value.shape, content, getattr(value, "__dict__", None))
    elif isinstance(value, set | frozenset):
        yield from sorted(map(identify_function, value))
    elif type(value) in (list, tuple, dict):
        yield from value.items() if isinstance(value, dict) else value
    elif inspect.isfunction(value):
        yield from _function_parts(value)
    elif inspect.ismethod(value):
        yield from (value.__func__, value.__self__)
    elif inspect.ismodule(value):
        yield value.__name__
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, cached_property):
        yield value.func
    elif inspect.isclass(value):
        yield value.__qualname__
        if _is_users(sys.modules.get(value.__module__)):
            yield from value.__bases__
            yield from (
                item for item in sorted(vars(value).items()) if callable(item[1]) or item[0][:2] != "__"
            )
    elif isinstance(value, FileFunction):
        yield from (value.source, value.__wrapped__)
    elif isinstance(value, FilterpyFunction):
        yield vars(value)
    elif hasattr(value, "__wrapped__") and not _is_users(sys.modules.get(type(value).__module__)):
        yield value.__wrapped__  # a compiled or memoised function, whose other state is incidental
    else:
        yield type(value)
        try:  # what pickle would store
            state = value.__reduce_ex__(4)
            yield from (
                [state] if isinstance(state, str) else (*state[1:3], *(list(s or ()) for s in state[3:5]))
            )
        except Exception:  # a lock or an open file, say
            yield getattr(value, "__dict__", None)


def _function_parts(function: Any) -> Iterator[Any]:
    reached = [function.__defaults__, function.__kwdefaults__, function.__dict__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            reached.append(cell.cell_contents)
    if not function.__code__.co_filename.startswith(_LIBRARIES):
        codes = [function.__code__]
        for code in codes:
            codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
            yield [constant for constant in code.co_consts if not isinstance(constant, CodeType | type(None))]
        try:
            text = inspect.getsource(function.__code__)
        except (OSError, TypeError):
            text = ""
        # Bytecode changes with Python's version, so it counts only where the text does not tell.
        telling = text and (function.__name__ != "<lambda>" or text.count("lambda") == 1)
        yield text if telling else [code.co_code for code in codes]
        names = sorted({name for code in codes for name in code.co_names})
        reached += [names, *(function.__globals__[name] for name in names if name in function.__globals__)]
        modules = [value for value in reached if inspect.ismodule(value) and _is_users(value)]
        for module in modules:  # as in `settings.gain`
            found = [vars(module)[name] for name in names if name in vars(module)]
            modules += [m for m in found if inspect.ismodule(m) and _is_users(m) and m not in modules]
            reached += found
    yield from (function.__name__, *reached)


def _is_users(module: Any) -> bool:
    path = getattr(module, "__file__", None)
    return not path.startswith(_LIBRARIES) if path else getattr(module, "__name__", "__main__") == "__main__"


def identify_in_version_1(function: Any) -> str:
    """As version 1 of the checkpoint did: by text, defaults and captured numbers alone."""
    if isinstance(function, FilterpyFunction):  # it gave them all the same names
        return "sensor#11a1ca12505bcb64" if function.step is None else "<lambda>#d3620512a9b193fe"
    if isinstance(function, FileFunction):
        return f"{function.name}#{digest(function.source)}"
    plain = getattr(function, "func", function)  # functools.partial
    try:
        text = inspect.getsource(plain)
    except (OSError, TypeError):
        text = " ".join(getattr(getattr(plain, "__code__", None), "co_names", ()))
    captured: list[Any] = [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    if inspect.isfunction(plain):
        variables = inspect.getclosurevars(plain)
        captured += [*(plain.__defaults__ or ()), *plain.__code__.co_consts]
        captured += [value for _, value in sorted({**variables.globals, **variables.nonlocals}.items())]
    numbers = [np.asarray(v).tolist() for v in captured if isinstance(v, int | float | np.ndarray)]
    return f"{getattr(plain, '__name__', type(plain).__name__)}#{digest(text + repr(numbers))}"
