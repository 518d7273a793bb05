"""A scenario, and its file: a model file with a [scenario] table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from comparisons.scenarios.branching import random_truth
from comparisons.scenarios.script import Target, check_script, scripted_truth
from comparisons.scenarios.truth import Truth, TruthTable
from comparisons.scenarios.variants import own_name, variants_of
from cphd import InputError, Model
from cphd.disk.encoding import printable
from cphd.models import document
from cphd.models.compiled import CompiledModel
from cphd.models.part import InvalidKeyError, Part, Positive, inside, require_names, suggestion

_BUILTIN = Path(__file__).parent / "builtin"
_CUTOFF = 100.0


class _ScenarioTable(Part):
    cutoff: Positive = _CUTOFF
    units: dict[str, str] = Field(default_factory=dict)
    truth: str | None = None
    targets: tuple[Target, ...] = ()
    process_noise: bool = False
    variants: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_truth(self) -> Self:
        if self.truth is not None and self.targets:
            raise InvalidKeyError(("truth", "give either a truth file or targets"))
        if self.process_noise and not self.targets:
            raise InvalidKeyError(("process_noise", "applies to scripted targets only; remove it"))
        return self


@dataclass(frozen=True)
class Scenario:
    """A model to simulate, perhaps with given true targets, and the filter models to compare on it.

    Make one with `load_scenario` or `Scenario.from_model`.

    Attributes
    ----------
    name : str
        What reports call it.
    model : Model
        The true model, from which simulations are drawn.
    variants : dict of str to Model
        The filters' models, by name.
    cutoff : float
        The cut-off of OSPA and GOSPA, in the position's unit: by default 100.
    units : dict of str to str
        Labels for reports, by column, such as ``{"x": "m"}``. Nothing is converted.
    """

    name: str
    model: Model = field(repr=False)
    variants: dict[str, Model] = field(repr=False)
    cutoff: float = _CUTOFF
    units: dict[str, str] = field(default_factory=dict, repr=False)
    _table: TruthTable | None = field(default=None, repr=False)
    _targets: tuple[Target, ...] = field(default=(), repr=False)
    _process_noise: bool = field(default=False, repr=False)

    @classmethod
    def from_model(cls, model: Model, name: str = "model") -> Self:
        """Make a scenario whose truth is drawn afresh from a model for every run.

        Parameters
        ----------
        model : Model
            The true model, and the only variant. To be simulated it needs ``time.end``.
        name : str, default "model"
            What reports call the scenario.

        Returns
        -------
        Scenario
            With the default cut-off.
        """
        return cls(name, model, {own_name(model): model})

    def with_model(self, world: Model) -> Self:
        """Make a copy that simulates another model.

        Parameters
        ----------
        world : Model
            The new true model.

        Returns
        -------
        Scenario
            Its variants and any given targets stay as they are, so the variants may now be mismatched.
        """
        return replace(self, model=world)

    def describe(self) -> dict[str, Any]:
        """Give the scenario as plain data.

        Returns
        -------
        dict
            It differs between any two scenarios that could give different results.
        """
        return {
            "name": self.name,
            "model": self.model.describe(),
            "variants": {name: model.describe() for name, model in self.variants.items()},
            "cutoff": self.cutoff,
            "units": dict(self.units),
            "truth": self._table and self._table.describe(),
            "targets": document.tables(self._targets, repr),
            "process_noise": self._process_noise,
        }

    def _draw_truth(self, compiled: CompiledModel, rng: np.random.Generator) -> Truth:
        if self._process_noise:
            return scripted_truth(self._targets, self.model, rng)
        return self._fixed_truth if self._table or self._targets else random_truth(compiled, rng)

    @cached_property
    def _fixed_truth(self) -> Truth:
        if self._table:
            return self._table.truth(self.model)
        return scripted_truth(self._targets, self.model, None)


def builtin_scenarios() -> dict[str, Path]:
    """List the scenarios that come with the library.

    Returns
    -------
    dict of str to Path
        Their files, by name.
    """
    return {path.stem: path for path in sorted(_BUILTIN.glob("*.toml"))}


def load_scenario(source: str | PathLike[str]) -> Scenario:
    """Load a scenario. This runs any Python file that it names.

    Parameters
    ----------
    source : str or path-like
        A built-in name, such as "paper"; or a model file, with or without a [scenario] table.

    Returns
    -------
    Scenario
        Its variants are the model itself, those derived from its spawning, and those that the file gives.

    Raises
    ------
    InputError
        If there is no such name or file, or the file is not valid.
    """
    builtin = builtin_scenarios()
    path = builtin[source] if isinstance(source, str) and source in builtin else Path(source)
    if not path.is_file():
        raise InputError(
            f"'{source}' is neither a file nor a built-in scenario; {suggestion(source, builtin)}"
        )
    keys = document.read_toml(path)
    try:
        return _from_keys(keys, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _from_keys(keys: Mapping[str, Any], path: Path) -> Scenario:
    model = Model.from_dict(keys, folder=path.parent)
    if not isinstance(keys.get("scenario", {}), dict):
        raise InvalidKeyError(("scenario", "must be a table, written [scenario]"))
    with inside("scenario"):
        table = _ScenarioTable(**keys.get("scenario", {}))
        require_names("units", table.units, ("time", *model.state_columns, *model.detection_columns))
    check_script(table.targets, model)
    given = {name: document.model_tables(changes, path.parent) for name, changes in table.variants.items()}
    return Scenario(
        name=printable(path.stem),
        model=model,
        variants=variants_of(model, given),
        cutoff=table.cutoff,
        units=table.units,
        _table=None if table.truth is None else TruthTable(path.parent / table.truth, model),
        _targets=table.targets,
        _process_noise=table.process_noise,
    )
