"""Models as nested tables, and those tables as TOML files."""

import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from cphd.disk.atomic import atomic_path
from cphd.disk.encoding import decode, printable
from cphd.errors import InputError
from cphd.models.functions import REFERENCE, locate_function
from cphd.models.part import InvalidKeyError, Part
from cphd.tables.fields import with_plain_line_ends

FORMAT_VERSION = 1
# Levels of tables and lists: far more than a model has, and far fewer than Python's stack holds.
_DEEPEST = 32


def tables(value: Any, name_function: Callable[[Any], Any], *, defaults: bool = True) -> Any:
    """Parts as dicts and tuples as lists, with no None, and with or without the keys left at defaults."""
    if isinstance(value, Part):
        always = type(value).model_fields if defaults else ["kind"]
        given = {*value.model_fields_set, *always}
        kind_first = sorted(value, key=lambda item: item[0] != "kind")
        value = {key: entry for key, entry in kind_first if key in given}
    if isinstance(value, Mapping):
        return {k: tables(v, name_function, defaults=defaults) for k, v in value.items() if v is not None}
    if isinstance(value, tuple) and value and {*map(type, value)} == {float}:  # a long path must be quick
        return list(value)
    if isinstance(value, list | tuple):
        return [tables(entry, name_function, defaults=defaults) for entry in value]
    return name_function(value) if callable(value) else value


def differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted keys at which two descriptions differ, with both values."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old = dict(enumerate(old))
        new = dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        if key == "motion.modes" and old.keys() == new.keys() and list(old) != list(new):
            yield f"{key} (their order)", list(old), list(new)
        for name in old | new:
            yield from differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield key, old, new


def changed(model: Part, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The model's tables with new values at dotted keys. None removes a key."""
    root = _given_tables(model)
    for key, value in changes.items():
        set_key(root, key, value)
    return root


def set_key(root: dict[str, Any], key: str, value: Any) -> None:
    """Change nested tables at a dotted key, in place."""
    *parents, last = key.split(".")
    table: Any = root
    for name, below in zip(parents, [*parents[1:], last], strict=False):
        if isinstance(table, dict):
            table = table.setdefault(name, [{}] if below.isdecimal() else {})
        else:
            table = table[_index(key, table, name)]
    if not isinstance(table, dict):
        table[_index(key, table, last)] = _given_tables(value)
    elif value is None:
        table.pop(last, None)
    else:
        table[last] = _given_tables(value)


def _given_tables(value: Any) -> Any:
    """Only the keys that were given, with functions left as they are."""
    return tables(value, lambda function: function, defaults=False)


def _index(key: str, entries: Any, name: str) -> int:
    """The list index that `name`, one step of a dotted key, stands for."""
    if not isinstance(entries, list):
        raise InvalidKeyError((key, f"{entries!r} is a single value, with no '{name}' in it"))
    if not name.isdecimal() or int(name) >= len(entries):
        raise InvalidKeyError((key, f"'{name}' must be an index, from 0, into a list of {len(entries)}"))
    return int(name)


def model_tables(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A file's tables that belong to the model, with the files that they name found from `folder`."""
    version = keys.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"format_version: this release reads version {FORMAT_VERSION}, not {version!r}; upgrade cphd"
        )

    def anchored(value: Any) -> Any:
        if isinstance(value, Mapping):
            entries = {key: anchored(entry) for key, entry in value.items()}
            if isinstance(entries.get("path"), str):  # a sensor's, in a file
                entries["path"] = str(folder / entries["path"])
            return entries
        if isinstance(value, list):
            return [anchored(entry) for entry in value]
        if isinstance(value, str) and REFERENCE.fullmatch(value):
            return str(folder / value)
        return value

    return {key: anchored(value) for key, value in keys.items() if key not in ("format_version", "scenario")}


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file as any editor may have saved it."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    try:
        return parse_toml(with_plain_line_ends(decode(raw)).replace("\xa0", " "))
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError for text that is not TOML, or is nested absurdly."""
    with suppress(RecursionError):
        keys = tomllib.loads(text)
        if not _is_too_deep(keys):
            return keys
    raise ValueError(f"its tables or lists are nested more than {_DEEPEST} deep")


def _is_too_deep(keys: dict[str, Any]) -> bool:
    """Descends level by level, since recursion is what such a document would break."""
    level: list[Any] = [keys]
    for _ in range(_DEEPEST):
        below: list[Any] = []
        for value in level:
            if isinstance(value, dict):
                below += value.values()
            elif isinstance(value, list):
                below += value
        level = below
    return bool(level)


def write_toml(model: Part, path: Path) -> None:
    """Write the keys that were given, with Python files named relative to the model file."""

    def reference(function: Any) -> str:
        source, name = locate_function(function)
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            source = Path(os.path.relpath(source, path.resolve().parent))
        if printable(str(source)) != str(source):
            raise InputError(f"{source}: a model file cannot hold a name that is not UTF-8; rename it")
        return f"{source.as_posix()}:{name}"

    keys = {key: table for key, table in tables(model, reference, defaults=False).items() if table}
    with atomic_path(path) as temporary:
        temporary.write_text(tomli_w.dumps({"format_version": FORMAT_VERSION, **keys}), encoding="utf-8")
