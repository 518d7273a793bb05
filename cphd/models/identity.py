"""Fingerprints of users' functions, so that stored work is never resumed with a different model.

A fingerprint hashes a depth-first walk over all that a function can reach, and is the same in every process.
Checkpoints and studies store it, so the parts and their order are a file format.
"""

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
    hashed = hashlib.sha256()
    pending = [function]
    order_met: dict[int, int] = {}  # by id; equal tuples may or may not be one object, so they are left out
    kept_alive: list[Any] = []  # so that no id is used again
    while pending:
        value = pending.pop()
        if isinstance(value, bytes):
            hashed.update(value)
        elif value is None or isinstance(value, int | float | complex | str):
            hashed.update(ascii(value).encode() + b",")
        elif id(value) in order_met:
            hashed.update(b"again %d," % order_met[id(value)])
        else:
            if not isinstance(value, tuple):
                order_met[id(value)] = len(kept_alive)
                kept_alive.append(value)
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
        yield from _class_parts(value)
    elif isinstance(value, FileFunction):
        yield from (value.source, value.__wrapped__)
    elif isinstance(value, FilterpyFunction):
        yield vars(value)
    elif hasattr(value, "__wrapped__") and not _is_users(sys.modules.get(type(value).__module__)):
        yield value.__wrapped__  # a compiled or memoised function, whose other state is incidental
    else:
        yield from _instance_parts(value)


def _class_parts(cls: type) -> Iterator[Any]:
    """Its name and, for a user's class, its bases, methods and attributes."""
    yield cls.__qualname__
    if _is_users(sys.modules.get(cls.__module__)):
        yield from cls.__bases__
        for name, member in sorted(vars(cls).items()):
            if callable(member) or not name.startswith("__"):
                yield name, member


def _instance_parts(value: Any) -> Iterator[Any]:
    """Its class, and what pickle would store of it."""
    yield type(value)
    try:
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):  # the name of a global
            stored: list[Any] = [reduced]
        else:
            arguments_and_state = reduced[1:3]
            list_and_dict_items = [list(items or ()) for items in reduced[3:5]]
            stored = [*arguments_and_state, *list_and_dict_items]
    except Exception:  # a lock or an open file, say
        stored = [getattr(value, "__dict__", None)]
    yield from stored


def _function_parts(function: Any) -> Iterator[Any]:
    """Its name, defaults and closure; and for a user's function, its code and the globals that it names."""
    reached = [function.__defaults__, function.__kwdefaults__, function.__dict__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            reached.append(cell.cell_contents)
    if not function.__code__.co_filename.startswith(_LIBRARIES):
        codes = _with_nested_code(function.__code__)
        for code in codes:
            yield [constant for constant in code.co_consts if not isinstance(constant, CodeType | type(None))]
        # Bytecode changes with Python's version, so it counts only where the text does not tell.
        yield _own_source(function) or [code.co_code for code in codes]
        names = sorted({name for code in codes for name in code.co_names})
        reached.append(names)
        reached += [function.__globals__[name] for name in names if name in function.__globals__]
        reached += _module_attributes(reached, names)
    yield function.__name__
    yield from reached


def _with_nested_code(outermost: CodeType) -> list[CodeType]:
    """A function's code and that of the functions and comprehensions within it, breadth first."""
    codes = [outermost]
    for code in codes:  # the list grows as it is read
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return codes


def _own_source(function: Any) -> str:
    """A function's text; empty if there is none, or if it is a lambda that shares its lines with another."""
    try:
        text = inspect.getsource(function.__code__)
    except (OSError, TypeError):
        return ""
    is_ambiguous = function.__name__ == "<lambda>" and text.count("lambda") != 1
    return "" if is_ambiguous else text


def _module_attributes(values: list[Any], names: list[str]) -> list[Any]:
    """What these names reach through the user's modules among the values, as in `settings.gain`."""
    attributes = []
    modules = [value for value in values if _is_users_module(value)]
    for module in modules:  # the list grows as it is read
        found = [vars(module)[name] for name in names if name in vars(module)]
        modules += [value for value in found if _is_users_module(value) and value not in modules]
        attributes += found
    return attributes


def _is_users_module(value: Any) -> bool:
    return inspect.ismodule(value) and _is_users(value)


def _is_users(module: Any) -> bool:
    """Whether a module is the user's own: a file outside the libraries, or the running script or notebook."""
    path = getattr(module, "__file__", None)
    if path:
        return not path.startswith(_LIBRARIES)
    return getattr(module, "__name__", "__main__") == "__main__"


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
        code = getattr(plain, "__code__", None)
        text = " ".join(getattr(code, "co_names", ()))
    captured: list[Any] = [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    if inspect.isfunction(plain):
        variables = inspect.getclosurevars(plain)
        captured += [*(plain.__defaults__ or ()), *plain.__code__.co_consts]
        captured += [value for _, value in sorted({**variables.globals, **variables.nonlocals}.items())]
    numbers = [np.asarray(v).tolist() for v in captured if isinstance(v, int | float | np.ndarray)]
    name = getattr(plain, "__name__", type(plain).__name__)
    return f"{name}#{digest(text + repr(numbers))}"
