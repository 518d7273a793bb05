"""The base of every model part: frozen, strict about keys, and plain in its errors."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from cphd.errors import InputError

MISSING = "this key is required"

_OPEN_TABLES: ContextVar[tuple[str, ...]] = ContextVar("open_tables", default=())  # outermost first


class InvalidKeyError(InputError):
    """Problems with keys, whose dotted paths grow as the error passes up through the parts."""

    def __init__(self, *problems: tuple[str, str]) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "; ".join(f"{key}: {cause}" if key else cause for key, cause in self.problems)

    def under(self, table: str) -> "InvalidKeyError":
        """The same problems, seen from the part that holds `table`."""
        return InvalidKeyError(*((".".join(filter(None, (table, key))), why) for key, why in self.problems))


@contextmanager
def inside(table: str) -> Iterator[None]:
    """Name the table to which keys belong: those of any `InvalidKeyError`, and those given to `full_key`."""
    token = _OPEN_TABLES.set((*_OPEN_TABLES.get(), table))
    try:
        yield
    except InvalidKeyError as error:
        raise error.under(table) from None
    finally:
        _OPEN_TABLES.reset(token)


def full_key(key: str) -> str:
    """The dotted path of a key of the table that the caller is `inside`, such as "sensors.north.function".

    A part does not know where in the model it stands. A user's function fails long after `inside` has
    ended, so its path must be noted while the part is being built.
    """
    return ".".join((*_OPEN_TABLES.get(), key))


def require_plain_name(key: str, name: str) -> None:
    """Refuse a name for a sensor or a mode that could not be one step of a dotted path."""
    if not re.fullmatch(r"[^\s.]([^.]*[^\s.])?", name):
        raise InvalidKeyError((key, "a name needs a letter, and no dot or outer space"))


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The end of a message about a word that is not among the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(choices)}"


class Part(BaseModel):
    """A part of a model, built from keyword arguments or from a table of the model file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        known = type(self)._known_keys()
        unknown = [(key, f"unknown key; {suggestion(key, known)}") for key in keys if key not in known]
        if unknown:
            raise InvalidKeyError(*unknown)
        try:
            super().__init__(**{key: _plain(value) for key, value in keys.items()})
        except ValidationError as error:
            raise InvalidKeyError(*_problems(error)) from None

    @classmethod
    def _known_keys(cls) -> list[str]:
        return list(cls.model_fields)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _problems(error: ValidationError) -> Iterable[tuple[str, str]]:
    for detail in error.errors():
        path = ".".join(map(str, detail["loc"]))
        cause = detail.get("ctx", {}).get("error")
        if isinstance(cause, InvalidKeyError):
            yield from cause.under(path).problems
        elif cause is not None:
            yield path, str(cause)
        elif detail["type"] == "missing":
            yield path, MISSING
        else:
            message = detail["msg"].replace("Input should", "must").replace("valid tuple", "list")
            yield path, f"{message}, not {detail['input']!r}"


def by_kind(*classes: type[Part]) -> Callable[[Any], Any]:
    """A parser that builds the class named by a table's `kind`, and lets built parts through."""
    kinds = {part.model_fields["kind"].default: part for part in classes}

    def parse(value: Any) -> Any:
        if isinstance(value, classes):
            return value
        if not isinstance(value, Mapping):
            raise ValueError(f"must be a table with a kind ({', '.join(kinds)}), not {value!r}")
        if "kind" not in value:
            raise InvalidKeyError(("kind", f"{MISSING}; choose from {', '.join(kinds)}"))
        kind = str(value["kind"])
        if kind not in kinds:
            raise InvalidKeyError(("kind", f"unknown kind '{kind}'; {suggestion(kind, kinds)}"))
        return kinds[kind](**value)

    return parse


def one_of(part: Part, *keys: str) -> None:
    """Refuse a part that gives none, or several, of some alternative keys."""
    if not (given := sum(getattr(part, key) is not None for key in keys)):
        raise InvalidKeyError((keys[0], f"{MISSING}: give exactly one of {' and '.join(keys)}"))
    if given > 1:
        raise InvalidKeyError(("", f"give exactly one of {' and '.join(keys)}"))


def require_size(key: str, values: Any, columns: tuple[str, ...]) -> None:
    """Refuse a vector, or the rows of a matrix, that do not match the columns."""
    if values is not None and len(values) != len(columns):
        cause = f"has {len(values)} entries, but needs {len(columns)}, for {', '.join(columns)}"
        raise InvalidKeyError((key, cause))


def require_names(key: str, names: Iterable[str], columns: tuple[str, ...]) -> None:
    """Refuse names that are not among the columns."""
    for name in names:
        if name not in columns:
            hint = suggestion(name, columns)
            if name == "range_rate" and "range" in columns:
                hint = "a radar has it with range_rate = true"
            raise InvalidKeyError((key, f"there is no column '{name}'; {hint}"))


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {value}")
    return _plain(value)


def probability(value: Any) -> Any:
    """Refuse a number outside 0 to 1."""
    if isinstance(_number(value), int | float) and not 0 <= value <= 1:
        raise ValueError(f"a probability must lie between 0 and 1, not {value}")
    return value


def _rectangular(rows: Any) -> Any:
    if not isinstance(rows, list | tuple) or not rows or any(np.ndim(row) != 1 for row in rows):
        raise ValueError("must be a matrix: a list of rows")
    if len({len(row) for row in rows}) != 1:
        raise ValueError("the rows of a matrix must be equally long")
    return rows


def _column_names(names: Any) -> Any:
    if isinstance(names, list | tuple):
        if not names or len({str(name).lower() for name in names}) != len(names):
            raise ValueError("needs at least one name, and no name twice")
        if taken := {"time", "id", "parent", "weight"}.intersection(str(name).lower() for name in names):
            raise ValueError(f"'{taken.pop()}' is a column of the output files; choose another name")
    return names


Number = Annotated[float, BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Probability = Annotated[float, Field(ge=0, le=1), BeforeValidator(probability)]
Vector = tuple[Number, ...]
MatrixRows = Annotated[tuple[Vector, ...], BeforeValidator(_rectangular)]
Columns = Annotated[tuple[str, ...], BeforeValidator(_column_names)]
