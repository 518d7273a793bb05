"""The front that both backends inherit: whole files, online steps, fitting and checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from cphd.diagnostics.filter_checks import check_run, warn_of_cap
from cphd.errors import InputError
from cphd.estimates.intensity import Intensity
from cphd.estimates.records import FilterRecord, Scan
from cphd.files.scans import DetectionSeries, read_groups, read_scans
from cphd.fitting.fit_result import Fit
from cphd.fitting.methods import fit
from cphd.groups import Groups, track_groups
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.models.part import Part
from cphd.models.settings import register_settings
from cphd.recursion.protocol import Representation
from cphd.recursion.step import Recursion
from cphd.result import Result
from cphd.running import checkpoint, loop
from cphd.running.finished_run import FinishedRun
from cphd.running.lag import LagState
from cphd.running.live import LiveTracker
from cphd.running.randomness import Randomness
from cphd.running.stream import Stream
from cphd.tracking.fixed_lag import GaussianFixedLag
from cphd.tracking.long_runs import gaussian_tracks
from cphd.tracking.protocol import FixedLagSmoother
from cphd.tracking.tracks import Tracks


class Filter(ABC):
    """The CPHD filter with spawning. `GaussianCPHD` and `ParticleCPHD` are its two kinds."""

    # What a backend provides. `_representation` is required, and `_tracks` and `_fixed_lag` have defaults.
    _table: ClassVar[str]  # its name, which is also that of its table of settings in a model
    _settings: ClassVar[type[Part]]  # the class of that table
    _intensity: ClassVar[type]  # the NamedTuple that holds its intensity
    _shortcut: loop.Shortcut | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_settings" in vars(cls):
            register_settings(cls._table, cls._settings)

    def __init__(self, model: Model, rng: Any, **settings: Any) -> None:
        if not isinstance(model, Model):
            raise InputError(f"a filter needs a Model, not {type(model).__name__}; see Model.from_toml")
        changes = {f"{self._table}.{key}": value for key, value in settings.items() if value is not None}
        self._model = model.replace(changes) if changes else model
        self._recursion = self._recursion_for(self._model)
        self._randomness = rng if isinstance(rng, Randomness) else Randomness.of(rng)
        self._stream = Stream(self._randomness.generator())

    @staticmethod
    @abstractmethod
    def _representation(compiled: CompiledModel) -> Representation: ...

    @staticmethod
    def _tracks(
        compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord], rng: np.random.Generator
    ) -> Tracks:
        return gaussian_tracks(compiled, scans, records)

    @staticmethod
    def _fixed_lag(compiled: CompiledModel, lag: int) -> FixedLagSmoother:
        return GaussianFixedLag(compiled, lag)

    @classmethod
    def _recursion_for(cls, model: Model) -> Recursion:
        compiled = compile_model(model)
        return Recursion(compiled, cls._representation(compiled))

    @property
    def model(self) -> Model:
        """The model, with the settings that were passed to the filter."""
        return self._model

    def run(
        self,
        detections: Any,
        *,
        columns: Mapping[str, str] | None = None,
        date_order: str | None = None,
        features: Sequence[str] = (),
        minimum: Mapping[str, float] | None = None,
    ) -> Result:
        """Filter a whole file, DataFrame or list of arrays, starting from the model's initial state.

        `features` are columns, such as an area, that tracks take as evidence for links and divisions. Rows
        below a `minimum`, such as {"confidence": 0.5}, are left out. This leaves alone the state that `step`
        keeps.
        """
        compiled = self._recursion.compiled
        scans = read_scans(
            detections, compiled, columns=columns, date_order=date_order, features=features, minimum=minimum
        )
        rng = self._randomness.generator()
        finished = FinishedRun(
            self._model, scans, deepcopy(rng), self._representation, self._tracks, self._fixed_lag
        )
        records = loop.run(self._recursion, scans, rng, self._shortcut)
        warn_of_cap(self._model, records)
        check_run(compiled, scans, records)
        return Result(finished, records)

    def run_groups(
        self, detections: Any, group: str | Sequence[str], *, jobs: int | None = None, **reading: Any
    ) -> Groups:
        """`run`, with its keywords, on each value of a column such as a well, or each combination of several.

        `jobs` are processes: by default one for each core, if the table is large.
        """
        columns, groups = read_groups(detections, self._recursion.compiled, group, **reading)
        return track_groups(partial(self._run_afresh, self._model, self._randomness), columns, groups, jobs)

    @classmethod
    def _made(cls, model: Model, randomness: Randomness) -> Self:
        made = cls.__new__(cls)
        Filter.__init__(made, model, randomness)
        return made

    @classmethod
    def _run_afresh(cls, model: Model, randomness: Randomness, scans: DetectionSeries) -> Result:
        return cls._made(model, deepcopy(randomness)).run(scans)

    def step(self, time: Any, points: Any) -> Scan:
        """Take in one scan, in constant memory: its time, a number or a date, and its detections (n, m).

        With [sensors], `points` maps each one that looked to its detections, or is a table with a column
        sensor.

        On a regular clock, steps that were skipped count as empty scans. After an error the filter is as it
        was before the call.
        """
        records = self._stream.step(self._recursion, time, points)
        warn_of_cap(self._model, records)
        return loop.merged(records)

    def live(self, lag: int = 0) -> LiveTracker:
        """A tracker that takes one scan at a time, and returns the tracks of `lag` scans ago.

        It starts from the model's initial state, and leaves alone the state that `step` keeps.
        """
        rng = self._randomness.generator()
        state = LagState.initial(self._fixed_lag, self._recursion.compiled, lag, deepcopy(rng))
        return LiveTracker(self._table, self._model, self._recursion, Stream(rng), state)

    def intensity(self) -> Intensity:
        """The particles or components after the last `step`. For a whole run, see `Result.intensity`."""
        if self._stream.state is None:
            raise InputError(
                "there is no intensity before the first step; after run, use result.intensity(time)"
            )
        return Intensity(
            self._recursion,
            self._stream.state.posterior,
            self._stream.last_sensor_index,
            self._stream.last_points,
        )

    def fit(
        self,
        detections: Any,
        *,
        fixed: Iterable[str] = (),
        columns: Mapping[str, str] | None = None,
        date_order: str | None = None,
        progress: Callable[[int, float], None] | None = None,
        minimum: Mapping[str, float] | None = None,
    ) -> Fit:
        """Estimate the model's noise levels, probabilities and rates from detections alone.

        `fixed` names parameters or tables to leave alone, such as "clutter.rate" or "sensor".
        progress(filter runs, best log-likelihood) is called after each run. This filter is not changed.
        """
        scans = read_scans(
            detections, self._recursion.compiled, columns=columns, date_order=date_order, minimum=minimum
        )
        seed = int(self._randomness.generator().integers(2**63))
        run = partial(self._records, seed)
        trace = partial(self._tracks, rng=np.random.default_rng(seed))
        return fit(
            self._model, scans, run, trace, [fixed] if isinstance(fixed, str) else list(fixed), progress
        )

    @classmethod
    def _records(cls, seed: int, model: Model, scans: DetectionSeries) -> list[FilterRecord]:
        """One trial of a fit. The seed gives every trial the same random numbers."""
        return loop.run(cls._recursion_for(model), scans, np.random.default_rng(seed), cls._shortcut)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the state that `step` keeps, so that `load` continues exactly from here."""
        checkpoint.save(
            Path(path), self._table, checkpoint.Checkpoint(self._model, self._stream, self._randomness.source)
        )

    @classmethod
    def load(cls, path: str | PathLike[str], model: Model) -> Self:
        """Restore a saved filter, with its settings. The model is passed again, as it may hold functions."""
        stored = checkpoint.load(Path(path), cls._table, cls._intensity, model)
        assert stored.run_rng is not None
        restored = cls._made(stored.model, Randomness(stored.run_rng))
        restored._stream = stored.stream
        return restored

    @classmethod
    def load_live(cls, path: str | PathLike[str], model: Model) -> LiveTracker:
        """Restore what `LiveTracker.save` stored."""
        stored = checkpoint.load(Path(path), cls._table, cls._intensity, model, cls._fixed_lag)
        assert stored.live is not None
        return LiveTracker(
            cls._table, stored.model, cls._recursion_for(stored.model), stored.stream, stored.live
        )
