"""What the user states of a model that is otherwise inferred: tables of a model file, with keys left out."""

from collections.abc import Iterator, Mapping
from typing import Any

from cphd.fitting.parameters import is_under
from cphd.models.model import Model
from cphd.models.part import InvalidKeyError

ModelKeys = dict[str, Any]  # nested, as in a model file

_MOTIONS = ("random_walk", "constant_velocity")
_SENSORS = ("position", "geodetic")
_SPAWNS = ("division", "bernoulli")
_DIVISION_KEYS = {"separation", "midpoint_std"}
# A stated key displaces the guess at another key that says the same thing.
_ALTERNATIVES = {"noise_covariance": "noise_std", "covariance": "std", "existence": "rate"}


def checked(known: ModelKeys) -> ModelKeys:
    """Refuse what cannot be inferred. In the copy that is returned, births and initial targets are lists."""
    _require_inferable(known, "motion", _MOTIONS)
    _require_inferable(known, "sensor", _SENSORS)
    if "sensors" in known:
        cause = "several sensors cannot be inferred, so give every key of the model"
        raise InvalidKeyError(("sensors", cause))
    if known.get("spawn") is not False:
        _require_inferable(known, "spawn", _SPAWNS)
    _require_inferable(known, "time", ())
    _require_inferable(known, "clutter", ())
    lone_entries = [table for table in ("birth", "initial") if isinstance(known.get(table), Mapping)]
    return known | {table: [known[table]] for table in lone_entries}


def _require_inferable(known: ModelKeys, table: str, kinds: tuple[str, ...]) -> None:
    keys = known.get(table, {})
    if not isinstance(keys, Mapping):
        raise InvalidKeyError((table, f"must be a table, not {keys!r}"))
    if "kind" in keys and keys["kind"] not in kinds:
        cause = f"only {' and '.join(kinds)} can be inferred, so give every key of the model"
        raise InvalidKeyError((f"{table}.kind", cause))


def motion_kinds(known: ModelKeys) -> tuple[str, ...]:
    """Those that remain to be compared."""
    motion = known.get("motion", {})
    return (motion["kind"],) if "kind" in motion else _MOTIONS


def spawn_kinds(known: ModelKeys) -> tuple[str, ...]:
    """Those that remain to be compared."""
    spawn = known.get("spawn", {})
    if spawn is False:
        return ()
    if "kind" in spawn:
        return (spawn["kind"],)
    return ("division",) if _DIVISION_KEYS & set(spawn) else _SPAWNS


def without(tables: ModelKeys, *names: str) -> ModelKeys:
    return {name: value for name, value in tables.items() if name not in names}


def overlaid(guess: Any, known: Any) -> Any:
    """The guess, with all that is known in place of its own values."""
    if isinstance(guess, list) and isinstance(known, list):
        return [overlaid(guess[0], entry) for entry in known]
    if not (isinstance(guess, Mapping) and isinstance(known, Mapping)):
        return known
    if "kind" in known and known["kind"] != guess.get("kind"):  # the guess has another kind's keys
        return known
    displaced = {_ALTERNATIVES.get(key) for key in known}
    kept = {key: value for key, value in guess.items() if key not in displaced}
    return kept | {key: overlaid(guess.get(key), value) for key, value in known.items()}


def fixed_keys(model: Model, known: ModelKeys) -> list[str]:
    """The dotted keys of this model that were stated, and so must not be fitted."""
    stated = set(_dotted_keys(known))
    return [key for key in _dotted_keys(model.describe()) if is_under(key, stated)]


def _dotted_keys(value: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """Of every value that is neither a table nor a list of tables."""
    if isinstance(value, Mapping):
        for name, entry in value.items():
            yield from _dotted_keys(entry, (*path, str(name)))
    elif isinstance(value, list) and all(isinstance(entry, Mapping) for entry in value):
        for index, entry in enumerate(value):
            yield from _dotted_keys(entry, (*path, str(index)))
    else:
        yield ".".join(path)
