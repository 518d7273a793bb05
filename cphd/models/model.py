"""A whole model: the targets, the sensors and the numerical settings."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from cphd.errors import InputError
from cphd.models import document
from cphd.models.compiled import compile_model
from cphd.models.identity import identify_function
from cphd.models.tables import ModelTables


class Model(ModelTables):
    """Everything that a filter needs to know. One model runs on either backend."""

    @model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        compile_model(self)
        return self

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> Self:
        """Read a model file. This runs any Python file that it names."""
        keys = document.read_toml(Path(path))
        try:
            return cls.from_dict(keys, folder=Path(path).parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error.__cause__

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any], folder: str | PathLike[str] | None = None) -> Self:
        """Build from the tables of a model file, whose Python files are found from `folder`."""
        return cls(**document.model_tables(keys, Path(folder or ".")))

    def to_toml(self, path: str | PathLike[str]) -> None:
        """Write a model file."""
        document.write_toml(self, Path(path))

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with new values at dotted keys, such as {"clutter.rate": 10, "birth.0.rate": 0.1}."""
        return type(self)(**document.changed(self, changes))

    def describe(self) -> dict[str, Any]:
        """Every value as plain data, with functions given by name and a hash of all that they depend on."""
        return document.tables(self, identify_function)
