"""The front that both backends inherit: whole files, online steps, fitting and checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from cphd.diagnostics.filter_checks import check_run, warn_of_cap, warn_of_faults
from cphd.errors import InputError
from cphd.estimates.intensity import Intensity
from cphd.estimates.records import FilterRecord, Scan
from cphd.files.scans import DetectionSeries, read_groups, read_scans, scans_of_table
from cphd.fitting.fit_result import Fit
from cphd.fitting.methods import fit
from cphd.groups import Groups, track_groups
from cphd.models.compiled import CompiledModel, compile_model
from cphd.models.model import Model
from cphd.models.part import Part
from cphd.models.platform import RecordedPoses
from cphd.models.settings import register_settings
from cphd.recursion.protocol import Representation
from cphd.recursion.step import Recursion
from cphd.result import Result
from cphd.running import checkpoint, loop
from cphd.running.finished_run import FinishedRun
from cphd.running.forecast import forecast
from cphd.running.lag import LagState
from cphd.running.live import LiveTracker
from cphd.running.randomness import Randomness
from cphd.running.stream import Stream, seconds_of
from cphd.tracking.fixed_lag import GaussianFixedLag
from cphd.tracking.long_runs import gaussian_tracks
from cphd.tracking.protocol import FixedLagSmoother
from cphd.tracking.tracks import Tracks


class Filter(ABC):
    """The CPHD filter with spawning [1]_. `GaussianCPHD` and `ParticleCPHD` are its two kinds.

    It propagates the intensity of the targets, and the distribution of their number. The update is that of
    [2]_, with Poisson or negative binomial clutter. Use `run` on a whole recording, and `step` or `live` on
    scans as they arrive.

    References
    ----------
    .. [1] D. S. Bryant, E. D. Delande, S. Gehly, J. Houssineau, D. E. Clark and B. A. Jones, "Spawning Models
       for the CPHD Filter", arXiv:1507.00033, 2015.
    .. [2] B.-T. Vo, B.-N. Vo and A. Cantoni, "Analytic Implementations of the Cardinalized Probability
       Hypothesis Density Filter", IEEE Transactions on Signal Processing 55, 3553-3567, 2007.
    """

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
        self._has_run = False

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
    def _recursion_for(cls, model: Model, poses: RecordedPoses | None = None) -> Recursion:
        compiled = compile_model(model, poses)
        return Recursion(compiled, cls._representation(compiled))

    def _recursion_at(self, poses: RecordedPoses) -> Recursion:
        """For sensors at the poses that their detections gave."""
        return self._recursion_for(self._model, poses) if poses else self._recursion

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
        """Filter a whole recording, starting from the model's initial state.

        This leaves alone the state that `step` keeps.

        Parameters
        ----------
        detections : path, DataFrame, dict of columns, ndarray or list of arrays
            A table with a row for each detection: its time, the model's `detection_columns` and, with several
            sensors, a column sensor. A file may be text, xlsx or Parquet. A list has an array (n, m) for each
            scan in turn, a step apart. The units must be the model's.
        columns : mapping of str to str, optional
            The table's headings by our names, such as ``{"time": "Bild"}``. The usual headings are found
            without it.
        date_order : {"dmy", "mdy", "ymd"}, optional
            For dates in which the day and the month could be swapped.
        features : sequence of str, default ()
            Further columns, such as an area, that tracks take as evidence for links and divisions.
        minimum : mapping of str to float, optional
            The least value in some columns, such as ``{"confidence": 0.5}``. Rows below it, or blank there,
            are left out.

        Returns
        -------
        Result
            The estimates and the count at each scan, from which it makes tracks on request.

        Raises
        ------
        InputError
            If the detections cannot be read, or do not fit the model's columns or clock.
        ImpossibleScanError
            If the model gives some scan probability zero.

        Warns
        -----
        TrackingWarning
            If rows are left out, or the model plainly does not suit the detections.

        Examples
        --------
        >>> from gm_cphd import GaussianCPHD
        >>> import cphd
        >>> model = cphd.Model(
        ...     motion=cphd.RandomWalk(noise_std=1.0, survival_probability=0.99),
        ...     sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.95),
        ...     clutter=cphd.Clutter(rate=0.1, region={"x": (0, 100), "y": (0, 100)}),
        ...     initial=[cphd.UniformBirth(rate=2.0)],
        ... )
        >>> table = {"time": [1, 1, 2, 2, 3, 3], "x": [10, 80, 11, 79, 12, 78], "y": [20, 50, 20, 51, 21, 52]}
        >>> result = GaussianCPHD(model).run(table)
        >>> result.scans["count_map"].tolist()
        [2, 2, 2]
        >>> list(result.tracks().columns)
        ['time', 'id', 'parent', 'x', 'y']
        """
        scans = read_scans(
            detections,
            self._recursion.compiled,
            columns=columns,
            date_order=date_order,
            features=features,
            minimum=minimum,
        )
        rng = self._randomness.generator()
        rng_before = deepcopy(rng)
        recursion = self._recursion_at(scans.poses)
        state, records = loop.run(recursion, scans, rng, self._shortcut)
        finished = FinishedRun(
            self._model, scans, rng_before, state, self._representation, self._tracks, self._fixed_lag
        )
        self._has_run = True
        warn_of_cap(self._model, records)
        check_run(recursion.compiled, scans, records)
        return Result(finished, records)

    def run_groups(
        self,
        detections: Any,
        group: str | Sequence[str],
        *,
        jobs: int | None = None,
        models: Mapping[Any, Model] | None = None,
        **reading: Any,
    ) -> Groups:
        """Filter and track several recordings in one table, such as wells or films, each on its own.

        Parameters
        ----------
        detections : path, DataFrame or dict of columns
            A table as for `run`, with the group's columns.
        group : str or sequence of str
            The column whose values part the recordings, or several whose combinations do.
        jobs : int, optional
            The number of processes: by default one for each core if the table is large, and otherwise one. It
            changes no result.
        models : mapping, optional
            Other models for some groups, by their keys in `Groups.results`, as in `Fit.group_models`. They
            take this filter's numerical settings, and must have its detections' columns.
        **reading
            The keywords of `run`: `columns`, `date_order`, `features` and `minimum`.

        Returns
        -------
        Groups
            The tables of all the recordings, with ids that are unique across them.

        Raises
        ------
        InputError
            If a group's column is absent or has a blank, or as `run` does, with the group's name.
        """
        table = read_groups(
            detections, self._model, group, reading.pop("columns", None), reading.get("date_order")
        )
        settings = {self._table: self._model._settings_of(self._table)}
        own = {key: model.replace(settings) for key, model in (models or {}).items()}
        run = partial(self._run_afresh, self._randomness)
        read = partial(scans_of_table, detections, **reading)
        return track_groups(run, read, self._model, own, table, jobs)

    @classmethod
    def _made(cls, model: Model, randomness: Randomness) -> Self:
        made = cls.__new__(cls)
        Filter.__init__(made, model, randomness)
        return made

    @classmethod
    def _run_afresh(cls, randomness: Randomness, model: Model, scans: DetectionSeries) -> Result:
        return cls._made(model, deepcopy(randomness)).run(scans)

    def step(self, time: Any, points: Any) -> Scan:
        """Take in one scan, in constant memory.

        On a regular clock, steps that were skipped count as empty scans. After an error the filter is as it
        was before the call.

        Parameters
        ----------
        time : float, date or str
            The scan's time, which must come after the last. On a regular clock it must be within a fifth of a
            step of a whole number of steps.
        points : array_like of shape (n, m), DataFrame or mapping
            Its detections, in the order and units of the sensor's columns. There may be none. With several
            sensors, a mapping from the name of each that scanned to its detections, or a table with a column
            sensor.

        Returns
        -------
        Scan
            The estimates, and the distribution of the number of targets.

        Raises
        ------
        InputError
            If the time goes back or is off the clock, or the points are not finite or of the wrong shape.
        ImpossibleScanError
            If the model gives the scan probability zero.

        Examples
        --------
        >>> from gm_cphd import GaussianCPHD
        >>> import cphd
        >>> model = cphd.Model(
        ...     motion=cphd.RandomWalk(noise_std=1.0, survival_probability=0.99),
        ...     sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.95),
        ...     clutter=cphd.Clutter(rate=0.1, region={"x": (0, 100), "y": (0, 100)}),
        ...     initial=[cphd.UniformBirth(rate=2.0)],
        ... )
        >>> tracker = GaussianCPHD(model)
        >>> first = tracker.step(1, [[10, 20], [80, 50]])
        >>> second = tracker.step(2, [[11, 20], [79, 51]])
        >>> second.updated.mode, second.states.shape
        (2, (2, 2))
        >>> set(second.ids) == set(first.ids)
        True
        """
        records = self._stream.step(self._recursion_at, time, points)
        warn_of_cap(self._model, records)
        return loop.merged(records)

    def forecast(self, time: Any) -> Scan:
        """Predict the count and the targets at a later time, from the last `step`. This changes nothing.

        Before any step it starts from the initial targets. After `run`, use the result's own `forecast`.

        Parameters
        ----------
        time : float, date or str
            A time after the last scan. On a regular clock it must be a whole number of steps later.

        Returns
        -------
        Scan
            Its `predicted` and `updated` are both the distribution of the number of targets at that time,
            with deaths, daughters and births. Its estimates keep their ids. Uniform births are counted, but
            get no estimate.

        Raises
        ------
        InputError
            If there has been a run but no step, or no step and the clock has no `start`; or if the time is
            not later, or is off the clock.

        Examples
        --------
        >>> from gm_cphd import GaussianCPHD
        >>> import cphd
        >>> model = cphd.Model(
        ...     motion=cphd.ConstantVelocity(noise_std=0.1, survival_probability=0.99),
        ...     sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.9),
        ...     initial=[cphd.GaussianBirth(existence=1.0, mean=[0, 0, 2, 1], std=1)],
        ... )
        >>> tracker = GaussianCPHD(model)
        >>> scan = tracker.step(1, [[2, 1]])
        >>> ahead = tracker.forecast(11)
        >>> ahead.states[:, :2].round().tolist(), round(ahead.predicted.mean, 2)
        ([[22.0, 11.0]], 0.9)
        """
        seconds = seconds_of(time)
        rng = deepcopy(self._stream.rng)
        state = self._stream.state
        if state is None:
            if self._has_run:  # the caller surely means that run, and not the initial targets
                raise InputError("run leaves the filter as it was; use the result's forecast(time)")
            if self._model.time.start is None:
                raise InputError("a forecast before the first step needs a start under [time]")
            state = loop.start(self._recursion, seconds, rng)
        return forecast(self._recursion_at(self._stream.poses), state, seconds, rng)

    def live(self, lag: int = 0) -> LiveTracker:
        """Make a fixed-lag smoother, which takes one scan at a time and reports the tracks of earlier ones.

        It starts from the model's initial state, and leaves alone the state that `step` keeps.

        Parameters
        ----------
        lag : int, default 0
            The number of later scans that each scan's tracks may use, from 0 to 1,000.

        Returns
        -------
        LiveTracker
            Its `step` returns the tracks of `lag` scans ago.

        Raises
        ------
        InputError
            If the lag is no whole number in that range.

        Examples
        --------
        >>> from gm_cphd import GaussianCPHD
        >>> import cphd
        >>> model = cphd.Model(
        ...     motion=cphd.RandomWalk(noise_std=1.0, survival_probability=0.99),
        ...     sensor=cphd.PositionSensor(noise_std=0.5, detection_probability=0.95),
        ...     clutter=cphd.Clutter(rate=0.1, region={"x": (0, 100), "y": (0, 100)}),
        ...     initial=[cphd.UniformBirth(rate=2.0)],
        ... )
        >>> live = GaussianCPHD(model).live(lag=1)
        >>> live.step(1, [[10, 20], [80, 50]])
        []
        >>> [(scan.time, len(scan.ids)) for scan in live.step(2, [[11, 20], [79, 51]])]
        [(1.0, 2)]
        >>> [scan.time for scan in live.flush()]
        [2.0]
        """
        rng = self._randomness.generator()
        state = LagState.initial(self._fixed_lag, self._recursion.compiled, lag, deepcopy(rng))
        return LiveTracker(self._table, self._model, self._recursion_at, self._fixed_lag, Stream(rng), state)

    def intensity(self) -> Intensity:
        """Give the intensity after the last `step`. For a whole run, see `Result.intensity`.

        Returns
        -------
        Intensity
            A copy of the particles or components.

        Raises
        ------
        InputError
            If there has been no step.
        """
        if self._stream.state is None:
            raise InputError(
                "there is no intensity before the first step; after run, use result.intensity(time)"
            )
        return Intensity(
            self._recursion_at(self._stream.poses),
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

        The search starts from this filter's model, and does not change the filter. A value of 0 or a
        probability of 1 says what cannot happen, and is left alone.

        Parameters
        ----------
        detections : path, DataFrame, dict of columns, ndarray or list of arrays
            A table with a row for each detection: its time, the model's `detection_columns` and, with several
            sensors, a column sensor. A file may be text, xlsx or Parquet. A list has an array (n, m) for each
            scan in turn, a step apart. The units must be the model's.
        fixed : iterable of str, default ()
            The dotted keys of parameters or tables to leave alone, such as "clutter.rate" or "sensor".
        columns : mapping of str to str, optional
            The table's headings by our names, such as ``{"time": "Bild"}``. The usual headings are found
            without it.
        date_order : {"dmy", "mdy", "ymd"}, optional
            For dates in which the day and the month could be swapped.
        progress : callable, optional
            ``progress(runs, log_likelihood)`` is called after each run of the filter, with the number of runs
            and the best log-likelihood so far.
        minimum : mapping of str to float, optional
            The least value in some columns, such as ``{"confidence": 0.5}``. Rows below it, or blank there,
            are left out.

        Returns
        -------
        Fit
            The fitted model, and a table of its parameters with 95% intervals.

        Raises
        ------
        InputError
            If the detections cannot be read or are too few, a key in `fixed` is not the model's, or nothing
            is left to fit.

        Examples
        --------
        A clutter rate that is ten times too low is corrected:

        >>> from comparisons import load_scenario, simulate
        >>> from gm_cphd import GaussianCPHD
        >>> scenario = load_scenario("paper")
        >>> scenario.model.clutter.rate
        50.0
        >>> detections = simulate(scenario, rng=0).detections
        >>> guess = scenario.model.replace({"clutter.rate": 5})
        >>> fit = GaussianCPHD(guess).fit(detections, fixed=["motion", "sensor", "spawn"])
        >>> 45 < fit.model.clutter.rate < 55
        True
        """
        scans = read_scans(
            detections, self._recursion.compiled, columns=columns, date_order=date_order, minimum=minimum
        )
        warn_of_faults(scans)
        seed = int(self._randomness.generator().integers(2**63))
        run = partial(self._records, seed)
        trace = partial(self._tracks, rng=np.random.default_rng(seed))
        fixed_keys = [fixed] if isinstance(fixed, str) else list(fixed)
        return fit(self._model, scans, run, trace, fixed_keys, progress)

    @classmethod
    def _records(cls, seed: int, model: Model, scans: DetectionSeries) -> list[FilterRecord]:
        """One trial of a fit. The seed gives every trial the same random numbers."""
        recursion = cls._recursion_for(model, scans.poses)
        _, records = loop.run(recursion, scans, np.random.default_rng(seed), cls._shortcut)
        return records

    def save(self, path: str | PathLike[str]) -> None:
        """Store the state that `step` keeps, so that `load` continues exactly from here.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace. It is a NumPy archive, and holds no pickle.
        """
        checkpoint.save(
            Path(path), self._table, checkpoint.Checkpoint(self._model, self._stream, self._randomness.source)
        )

    @classmethod
    def load(cls, path: str | PathLike[str], model: Model) -> Self:
        """Restore a saved filter, with its settings and its random numbers.

        Parameters
        ----------
        path : str or path-like
            A file that `save` wrote.
        model : Model
            The model that it ran. It is passed again because it may hold functions, which the file does not.
            The numerical settings are taken from the file.

        Returns
        -------
        Filter
            Of this class. Its `step` continues exactly as the saved one's would.

        Raises
        ------
        InputError
            If the file is unreadable, damaged or another backend's, or was made with a different model.
        """
        stored = checkpoint.load(Path(path), cls._table, cls._intensity, model)
        assert stored.run_rng is not None
        restored = cls._made(stored.model, Randomness(stored.run_rng))
        restored._stream = stored.stream
        return restored

    @classmethod
    def load_live(cls, path: str | PathLike[str], model: Model) -> LiveTracker:
        """Restore a saved live tracker.

        Parameters
        ----------
        path : str or path-like
            A file that `LiveTracker.save` wrote.
        model : Model
            The model that it ran. It is passed again because it may hold functions, which the file does not.
            The numerical settings are taken from the file.

        Returns
        -------
        LiveTracker
            It continues exactly as the saved one would.

        Raises
        ------
        InputError
            If the file is unreadable, damaged or another backend's, or was made with a different model.
        """
        stored = checkpoint.load(Path(path), cls._table, cls._intensity, model, cls._fixed_lag)
        assert stored.live is not None
        tracker = cls._made(stored.model, Randomness(stored.stream.rng))
        return LiveTracker(
            cls._table, stored.model, tracker._recursion_at, cls._fixed_lag, stored.stream, stored.live
        )
