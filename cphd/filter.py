"""The driver that both backends inherit: whole files, online steps, and checkpoints."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from cphd import checkpoint
from cphd.cardinality import Cardinality
from cphd.errors import InputError, TrackingWarning
from cphd.files.scans import Scans, check_points, read_scans
from cphd.fitting.search import Fit, maximise
from cphd.limits import MAX_SCANS
from cphd.models.clock import epoch_seconds
from cphd.models.model import Model
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.recursion.driver import Record, Recursion
from cphd.recursion.labels import Labels, unlabelled
from cphd.recursion.protocol import Representation
from cphd.recursion.step import State
from cphd.recursion.undetected import Pool
from cphd.result import Result
from cphd.scan import Scan, scan_of
from cphd.unstarted import warn_of_unstarted

_NOTABLE_AT_CAP = 1e-3


class Filter(ABC):
    """The CPHD filter with spawning. `GaussianCPHD` and `ParticleCPHD` are its two kinds."""

    _table: ClassVar[str]  # the model's table of this backend's settings
    _intensity: ClassVar[Any]  # the NamedTuple that holds its intensity

    def __init__(self, model: Model, rng: Any, **settings: Any) -> None:
        if not isinstance(model, Model):
            raise InputError(f"a filter needs a Model, not {type(model).__name__}; see Model.from_toml")
        changes = {f"{self._table}.{key}": value for key, value in settings.items() if value is not None}
        self._model = model.replace(changes) if changes else model
        world = World(self._model)
        self._recursion = Recursion(world, self._representation(world))
        self._seed, self._rng = rng, np.random.default_rng(rng)
        self._online: tuple[State, Labels] | None = None
        self._origin = 0.0  # of the grid of online scans

    @staticmethod
    @abstractmethod
    def _representation(world: World) -> Representation: ...

    @property
    def model(self) -> Model:
        """The model, with the settings that were passed to the filter."""
        return self._model

    def run(
        self, detections: Any, *, columns: Mapping[str, str] | None = None, date_order: str | None = None
    ) -> Result:
        """Filter a whole file, DataFrame or list of arrays, starting from the model's initial state.

        This leaves alone the state that `step` keeps.
        """
        scans = read_scans(detections, self._recursion.world, columns=columns, date_order=date_order)
        rng = np.random.default_rng(self._seed)
        records = list(self._recursion.run(*self._start(scans.times[0], rng), scans.times, scans.points, rng))
        self._warn_of_cap(records)
        warn_of_unstarted(self._recursion.world, scans, [sighted[0] for _, _, _, sighted, _ in records])
        return Result(self._model, scans, records)

    def step(self, time: Any, points: Any) -> Scan:
        """Take in one scan, in constant memory: its time, a number or a date, and its detections (n, m).

        On a regular clock, steps that were skipped count as empty scans. After an error the filter is as it
        was before the call.
        """
        time = _seconds(time)
        points = check_points(points, self._model.detection_columns, f"scan at time {time:.15g}")
        drawn = self._rng.bit_generator.state
        try:
            state, labels = self._online or self._start(time, self._rng)
            origin = self._origin if self._online else state.time
            *skipped, time = self._scan_times(origin, state.time, time)
            for empty in skipped:
                state, labels, _ = self._recursion.observe(state, labels, empty, points[:0], self._rng)
            state, labels, record = self._recursion.observe(state, labels, time, points, self._rng)
        except BaseException:
            self._rng.bit_generator.state = drawn
            raise
        self._online, self._origin = (state, labels), origin
        self._warn_of_cap([record])
        return scan_of(time, points, record)

    def fit(
        self,
        detections: Any,
        *,
        fixed: Iterable[str] = (),
        columns: Mapping[str, str] | None = None,
        date_order: str | None = None,
        progress: Callable[[int, float], None] | None = None,
    ) -> Fit:
        """Estimate the model's noise levels, probabilities and rates by maximum likelihood, with no truth.

        `fixed` names parameters or tables to leave alone, such as "clutter.rate" or "sensor".
        progress(filter runs, best log-likelihood) is called after each run. This filter is not changed.
        """
        scans = read_scans(detections, self._recursion.world, columns=columns, date_order=date_order)
        generator = np.random.default_rng(self._seed)
        seed = int(generator.integers(2**63))  # every trial gets the same random numbers
        log_likelihoods = partial(_log_likelihoods, self._representation, scans, seed)
        return maximise(self._model, log_likelihoods, [fixed] if isinstance(fixed, str) else fixed, progress)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the state that `step` keeps, so that `load` continues exactly from here."""
        header: dict[str, Any] = {
            "backend": self._table,
            "model": self._model.describe(),
            "rng": self._rng.bit_generator.state,
        }
        arrays: dict[str, Any] = {}
        if self._online is not None:
            state, labels = self._online
            header |= {"time": state.time, "origin": self._origin}
            parts = {"cardinality": state.cardinality, "intensity": state.intensity, "labels": labels}
            for name, part in {**parts, **({"pool": state.pool} if state.pool else {})}.items():
                arrays |= {f"{name}.{field}": value for field, value in part._asdict().items()}
        checkpoint.write_checkpoint(Path(path), header, arrays)

    @classmethod
    def load(cls, path: str | PathLike[str], model: Model) -> Self:
        """Restore a saved filter, with its settings. The model is passed again, as it may hold functions."""
        header, arrays = checkpoint.read_checkpoint(Path(path))
        if header["backend"] != cls._table:
            raise InputError(
                f"{path}: saved by the {header['backend']} backend, so {cls.__name__} cannot load it"
            )
        stored = header["model"]
        model = model.replace({"gm": stored["gm"], "smc": stored["smc"]})
        if changed := checkpoint.differences(stored, model.describe()):
            raise InputError(f"{path}: saved with another model, which differs at {', '.join(changed)}")
        restored = cls.__new__(cls)
        Filter.__init__(restored, model, checkpoint.generator_from(header["rng"]))

        def part(name: str, kind: Any) -> Any:
            values = (arrays[f"{name}.{field}"] for field in kind._fields)
            return kind(*(value if value.ndim else value.item() for value in values))

        if "time" in header:
            pool = part("pool", Pool) if "pool.masses" in arrays else None
            state = State(
                header["time"], part("cardinality", Cardinality), part("intensity", cls._intensity), pool
            )
            restored._online, restored._origin = (state, part("labels", Labels)), header["origin"]
        return restored

    def _start(self, first_scan: float, rng: np.random.Generator) -> tuple[State, Labels]:
        state = self._recursion.start(self._model.time.before(first_scan), rng)
        return state, unlabelled(len(self._recursion.world.initial.gaussian.weights))

    def _scan_times(self, origin: float, last: float, time: float) -> list[float]:
        """The times of the scans after `last`, up to the one at `time`."""
        clock = self._model.time
        done, (wanted, on_grid) = clock.slot(last, origin)[0], clock.slot(time, origin)
        if time <= last or (clock.regular and on_grid and wanted <= done):
            raise InputError(
                f"the scan at time {time:.15g} does not come after the filter's time, {last:.15g}"
            )
        if not clock.regular:
            return [time]
        if not on_grid:
            raise InputError(
                f"time {time:.15g} is not a whole number of steps ({clock.step:g}) after {origin:.15g}; "
                "correct step under [time], or set regular = false there"
            )
        if wanted - done > MAX_SCANS:
            raise InputError(
                f"time {time:.15g} is {wanted - done:,.0f} steps after the last scan, and the limit is "
                f"{MAX_SCANS:,}; is step ({clock.step:g}) in the unit of the times?"
            )
        return [origin + index * clock.step for index in range(int(done) + 1, int(wanted) + 1)]

    def _warn_of_cap(self, records: list[Record]) -> None:
        if max(at_cap for _, _, (_, _, at_cap), _, _ in records) > _NOTABLE_AT_CAP:
            warnings.warn(
                "the number of targets reached cardinality.max_targets, so counts are too low; "
                "raise it, or leave it out so that the support follows the scene",
                TrackingWarning,
                stacklevel=3,
            )


def _log_likelihoods(
    represent: Callable[[World], Representation], scans: Scans, seed: int, model: Model
) -> Floats:
    """Of each scan, without the cost of estimates."""
    world, rng = World(model), np.random.default_rng(seed)
    recursion = Recursion(world, represent(world))
    state, values = recursion.start(model.time.before(scans.times[0]), rng), []
    for time, points in zip(scans.times.tolist(), scans.points, strict=True):
        state, seen = recursion.advance(state, time, points, rng)
        values.append(seen.update.log_likelihood)
    return np.array(values)


def _seconds(time: Any) -> float:
    try:
        seconds = float(epoch_seconds(time))
    except (TypeError, ValueError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise InputError(f"the time of a scan must be a finite number or a date, not {time!r}")
    return seconds
