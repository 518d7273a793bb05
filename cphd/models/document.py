"""Models as nested tables, and those tables as TOML files."""

import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from cphd.errors import InputError
from cphd.files.atomic import atomic_path
from cphd.files.encoding import decode
from cphd.models.functions import REFERENCE, locate_function
from cphd.models.part import InvalidKeyError, Part

FORMAT_VERSION = 1


def tables(value: Any, name_function: Callable[[Any], Any], *, defaults: bool = True) -> Any:
    """Parts as dicts and tuples as lists, with no None, and with or without the keys left at defaults."""
    if isinstance(value, Part):
        given = type(value).model_fields.keys() if defaults else {"kind", *value.model_fields_set}
        kind_first = sorted(value, key=lambda item: item[0] != "kind")
        value = {key: entry for key, entry in kind_first if key in given}
    if isinstance(value, Mapping):
        return {k: tables(v, name_function, defaults=defaults) for k, v in value.items() if v is not None}
    if isinstance(value, list | tuple):
        return [tables(entry, name_function, defaults=defaults) for entry in value]
    return name_function(value) if callable(value) else value


def changed(model: Part, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The model's tables with new values at dotted keys. None removes a key."""
    root = tables(model, lambda function: function, defaults=False)
    for key, value in changes.items():
        *parents, last = key.split(".")
        table = root
        for name in parents:
            table = table.setdefault(name, {}) if isinstance(table, dict) else table[_index(key, table, name)]
        if not isinstance(table, dict):
            table[_index(key, table, last)] = tables(value, lambda function: function, defaults=False)
        elif value is None:
            table.pop(last, None)
        else:
            table[last] = tables(value, lambda function: function, defaults=False)
    return root


def _index(key: str, entries: Any, name: str) -> int:
    if not isinstance(entries, list):
        raise InvalidKeyError((key, f"{entries!r} is a single value, with no '{name}' in it"))
    if not name.isdecimal() or int(name) >= len(entries):
        raise InvalidKeyError((key, f"'{name}' must be an index, from 0, into a list of {len(entries)}"))
    return int(name)


def model_tables(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A file's tables that belong to the model, with its Python files found from `folder`."""
    version = keys.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"format_version: this release reads version {FORMAT_VERSION}, not {version!r}; upgrade cphd"
        )

    def anchored(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: anchored(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [anchored(entry) for entry in value]
        return str(folder / value) if isinstance(value, str) and REFERENCE.fullmatch(value) else value

    return {key: anchored(value) for key, value in keys.items() if key not in ("format_version", "scenario")}


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file as any editor may have saved it."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    try:
        return tomllib.loads(decode(raw).replace("\xa0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def write_toml(model: Part, path: Path) -> None:
    """Write the keys that were given, with Python files named relative to the model file."""

    def reference(function: Any) -> str:
        source, name = locate_function(function)
        return f"{Path(os.path.relpath(source, path.resolve().parent)).as_posix()}:{name}"

    keys = {key: table for key, table in tables(model, reference, defaults=False).items() if table}
    with atomic_path(path) as temporary:
        temporary.write_text(tomli_w.dumps({"format_version": FORMAT_VERSION, **keys}), encoding="utf-8")
