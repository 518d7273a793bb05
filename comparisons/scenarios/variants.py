"""The filter models that a scenario compares: derived by the paper's rule, or given in its file."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cphd import Model
from cphd.fitting.parameters import has_key
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.part import InvalidKeyError, inside

_NAMES = {"zero_inflated_poisson": "zip"}


def own_name(model: Model) -> str:
    """What a model is called among variants: by its kind of spawning."""
    kind = getattr(model.spawn, "kind", "birth")
    return _NAMES.get(kind, kind)


def variants_of(model: Model, given: Mapping[str, Mapping[str, Any]]) -> dict[str, Model]:
    """The derived variants and the model itself, then those given as changes to the model."""
    variants = {
        name: model.replace(changes) for name, changes in _derived(model).items() if name not in given
    }
    variants[own_name(model)] = model
    for name, table in given.items():
        with inside(f"scenario.variants.{name}"):
            variants[name] = model.replace(_changes(model, table))
    order = dict.fromkeys(["birth", "bernoulli", "poisson", "zip", *variants])
    return {name: variants[name] for name in order if name in variants}


def _changes(model: Model, table: Mapping[str, Any]) -> dict[str, Any]:
    """A variant's table as changes for `Model.replace`, with None for each key under `remove`."""
    removed = table.get("remove", [])
    if not isinstance(removed, list):
        raise InvalidKeyError(("remove", 'must be a list of keys, such as ["spawn"]'))
    tables = model.describe()
    for key in removed:
        if not isinstance(key, str) or not has_key(tables, key):
            raise InvalidKeyError(("remove", f"the model has no key {key!r}"))
    changes = dict(_dotted({key: value for key, value in table.items() if key != "remove"}))
    return dict.fromkeys(removed) | changes


def _dotted(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Leaves by dotted key. A table with a `kind` is a whole new part."""
    for key, value in table.items():
        if isinstance(value, Mapping) and "kind" not in value:
            yield from ((f"{key}.{inner}", leaf) for inner, leaf in _dotted(value))
        else:
            yield key, value


def _derived(model: Model) -> dict[str, dict[str, Any]]:
    """The changes that give the model each of the paper's laws of spawning, or births in its place.

    Bernoulli keeps the frequency of spawn events; Poisson and birth keep the expected number of daughters.
    """
    if model.spawn is None:
        return {}
    if not all(isinstance(getattr(model.spawn, key, 0.0), float) for key in ("probability", "rate")):
        return {}  # no one number stands for spawning that depends on the state
    compiled = compile_model(model)
    if compiled.division and compiled.modes.width:
        return {}  # the other half's spread would differ from mode to mode
    daughters, frequency = _spawn_moments(model)
    laws: dict[str, dict[str, Any]] = {
        "bernoulli": {"kind": "bernoulli", "probability": frequency},
        "poisson": {"kind": "poisson", "rate": daughters},
        "zip": {
            "kind": "zero_inflated_poisson",
            "probability": frequency,
            "rate": daughters / frequency if frequency else 1.0,
        },
    }
    components = _daughter_components(model.spawn.components, compiled)
    derived: dict[str, dict[str, Any]] = {}
    if compiled.primary_sensor.can_place_births:
        derived["birth"] = {"spawn": None, "birth": [*model.birth, _uniform_birth(compiled, daughters)]}
    for name, law in laws.items():
        derived[name] = {"spawn": {**law, "components": components}}
    return derived


def _daughter_components(components: Any, compiled: CompiledModel) -> Any:
    """The spawn's components, for a law under which the parent lives on."""
    if not compiled.division:
        return components
    # The mother goes on as one half, and the other is twice as far from that.
    covariances = [
        4 * daughter.covariance - 3 * daughter.division_noise.shared
        for daughter in compiled.one_step.daughters
        if daughter.division_noise
    ]
    return [
        {**dict(component), "std": None, "covariance": covariance.tolist()}
        for component, covariance in zip(components, covariances, strict=True)
    ]


def _spawn_moments(model: Model) -> tuple[float, float]:
    """The mean number of daughters, and the frequency of spawn events, per target and step."""
    spawn: Any = model.spawn
    if spawn.kind == "tabulated":
        law = np.array(spawn.probabilities)
        return float(law @ np.arange(len(law))), min(1.0, float(law[1:].sum()))
    rate = getattr(spawn, "rate", 1.0)
    if hasattr(spawn, "probability"):
        return rate * spawn.probability, spawn.probability
    return rate, min(rate, 1.0)


def _uniform_birth(compiled: CompiledModel, daughters: float) -> dict[str, Any]:
    """Births anywhere in view, in place of the initial targets' daughters and as widely spread as they."""
    initial_targets = float(compiled.initial.gaussian.weights.sum() + compiled.initial.uniform.weights.sum())
    parents = max(1.0, initial_targets)
    birth: dict[str, Any] = {"kind": "uniform", "rate": daughters * parents}
    sensor = compiled.primary_sensor
    names = [compiled.columns[index] for index in sensor.unseen if index < len(compiled.columns)]
    if names:
        prior = compiled.unseen_prior(sensor)  # its last columns are the mode's
        birth["mean"] = dict(zip(names, prior.mean.tolist(), strict=False))
        birth["std"] = dict(zip(names, np.sqrt(np.diag(prior.covariance)).tolist(), strict=False))
    return birth
