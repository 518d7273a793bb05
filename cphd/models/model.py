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
    """Everything that a filter needs to know. One model runs on either backend.

    Each argument is a table of the model file, and may be given as a part or as a dict of that part's keys.
    Nothing is converted, so lengths and times are in the units of the detections. A model and its parts are
    frozen: `replace` makes a changed copy.

    Parameters
    ----------
    time : Time, optional
        The clock: by default a scan at every unit of time.
    motion : motion
        How targets move and survive: a `ConstantVelocity`, `RandomWalk`, `CoordinatedTurn`, `ConstantTurn`,
        `Stationary`, `Orbit`, `LinearMotion`, `FunctionMotion` or `OdeMotion`; or a `SwitchingMotion` between
        several of those. It defines the d state columns.
    sensor : sensor, optional
        A `PositionSensor`, `GeodeticSensor`, `LinearSensor`, `RangeBearingSensor`, `BearingSensor`,
        `RangeAzimuthElevationSensor` or `FunctionSensor`. Give either this or `sensors`.
    sensors : dict of str to sensor, optional
        Sensors by name, each with its own clutter and schedule. Those that scan at one time update the filter
        in this order.
    clutter : Clutter, optional
        The false detections of `sensor`. By default every detection comes from a target.
    spawn : spawn, optional
        How targets split: a `BernoulliSpawn`, `PoissonSpawn`, `ZeroInflatedPoissonSpawn`, `TabulatedSpawn` or
        `Division`. By default none does.
    birth : sequence of GaussianBirth or UniformBirth, default ()
        The targets that appear in each step with no parent.
    initial : sequence of GaussianBirth or UniformBirth, default ()
        The targets that exist at the start.
    cardinality : CardinalitySettings, optional
        Numerical settings of the count and the estimates.
    gm : MixtureSettings, optional
        Numerical settings of `GaussianCPHD`.
    smc : ParticleSettings, optional
        Numerical settings of `ParticleCPHD`.

    Raises
    ------
    InputError
        If a key is unknown, missing or out of range, or the parts do not fit together. The message names the
        key. Each part raises it too, for its own keys.

    Examples
    --------
    >>> import cphd
    >>> model = cphd.Model(
    ...     motion=cphd.ConstantVelocity(noise_std=0.5, survival_probability=0.99),
    ...     sensor=cphd.PositionSensor(noise_std=2.0, detection_probability=0.9),
    ...     clutter=cphd.Clutter(rate=5.0, region={"x": (0, 640), "y": (0, 480)}),
    ...     birth=[cphd.UniformBirth(rate=0.05, std={"vx": 5.0, "vy": 5.0})],
    ... )
    >>> model.state_columns, model.detection_columns
    (('x', 'y', 'vx', 'vy'), ('x', 'y'))
    >>> model.replace({"clutter.rate": 10}).clutter.rate
    10.0
    """

    @model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        compile_model(self)
        return self

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> Self:
        """Read a model file. This runs any Python file that it names.

        Parameters
        ----------
        path : str or path-like
            A TOML file. The Python files that it names are found from its folder.

        Returns
        -------
        Model
            The model. A [scenario] table is passed over.

        Raises
        ------
        InputError
            If the file cannot be read, is of a later format, or holds no valid model.
        """
        keys = document.read_toml(Path(path))
        try:
            return cls.from_dict(keys, folder=Path(path).parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error.__cause__

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any], folder: str | PathLike[str] | None = None) -> Self:
        """Build a model from the tables of a model file. This runs any Python file that they name.

        Parameters
        ----------
        keys : mapping
            The tables, as nested dicts and lists.
        folder : str or path-like, optional
            From where a function given as "file.py:name" is found: by default the working directory.

        Returns
        -------
        Model
            The model.

        Raises
        ------
        InputError
            If the tables are no valid model.
        """
        return cls(**document.model_tables(keys, Path(folder or ".")))

    def to_toml(self, path: str | PathLike[str]) -> None:
        """Write a model file, with the keys that were given.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace. Python files are named relative to it.

        Raises
        ------
        InputError
            If the model has a function that is not at the top level of a Python file of its own, such as a
            lambda.
        """
        document.write_toml(self, Path(path))

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Make a checked copy with some values changed.

        Parameters
        ----------
        changes : mapping of str to object
            New values or parts by dotted key, such as ``{"clutter.rate": 10, "birth.0.rate": 0.1}``. None
            removes a key.

        Returns
        -------
        Model
            The copy.

        Raises
        ------
        InputError
            If a key is unknown, or the copy is no valid model.
        """
        return type(self)(**document.changed(self, changes))

    def describe(self) -> dict[str, Any]:
        """Give the whole model as plain data.

        Returns
        -------
        dict
            The tables, with defaults filled in and without the keys that are None. A function is given by its
            name and a hash of all that it depends on.
        """
        return document.tables(self, identify_function)
