"""One run: draw the scans, give them to every filter, and score what comes back."""

import contextlib
import copy
import dataclasses
import gc
import itertools
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numba.core import event
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from comparisons.backends import BACKENDS
from comparisons.metrics import hellinger, score_scans
from comparisons.metrics.distances import set_distances
from comparisons.metrics.matching import match_scans, matched_rows_of_scans
from comparisons.metrics.reliability import reliability
from comparisons.metrics.state_errors import state_errors
from comparisons.scenarios import Scenario
from comparisons.study.cases import Case, ScoredTruth
from comparisons.study.events import TrueSpawn, confirmation_delays, find_events
from comparisons.study.example import example_arrays
from comparisons.study.floor import floor_arrays
from comparisons.study.plan import Plan, World
from comparisons.study.records import LIVE_SCORES, TRACK_SCORES, RunRecord, TrackScoreNames, rmse_name
from comparisons.study.reports import alive, by_step
from comparisons.study.tracking import track_scores
from cphd import Model, Result, Scan
from cphd.cardinality import Cardinality
from cphd.errors import UnstartedTargetWarning
from cphd.files.scans import DetectionSeries

METRICS = [
    *("ospa_position", "ospa_velocity", "hellinger_predicted", "hellinger_updated"),
    *("gospa", "gospa_localisation", "gospa_missed", "gospa_false"),
    *("count_map", "count_true", "count_error", "log_likelihood"),
]
WARM_UP_SCANS = 4
_CLOCK_READINGS = 1_000_000  # these take several of Windows's ticks
MAX_WARNINGS = 20  # kept for one filter in one run

# Warning filters and BLAS limits belong to the whole process, and a Dask worker may have several threads.
_one_at_a_time = threading.Lock()

History = Sequence[Scan]
Made = TypeVar("Made")


class _TrackKind(NamedTuple):
    """A kind of tracks that is scored."""

    names: TrackScoreNames
    make: Callable[[Result], pd.DataFrame]


class _RunEstimates(NamedTuple):
    """One filter's output on one run."""

    history: History
    positions: list[np.ndarray]  # K of (n, position columns)
    tracks: pd.DataFrame | None  # smoothed, if they are scored


class _Scored(NamedTuple):
    """One filter's results on one run."""

    estimates: _RunEstimates
    scores: np.ndarray  # (K, M)
    totals: dict[str, float]  # of the whole run
    cpu_seconds: float


class Runner:
    """Runs a plan's runs in this process. Making one compiles or loads the kernels."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.threads = ThreadpoolController()
        self.tick = _cpu_tick()
        for world in plan.worlds:
            # Whatever goes wrong here goes wrong again in the run, which reports it with its seed.
            with self._isolated(), contextlib.suppress(Exception):
                case = _first_scans(world.case(plan.seed(0)))
                for entry, model in zip(world.entry.filters, world.models, strict=True):
                    history = BACKENDS[entry.backend](model, 0).run(case.scans).history
                    _score(history, case, model, plan.settings.cutoff)

    @contextlib.contextmanager
    def _isolated(self) -> Iterator[list[warnings.WarningMessage]]:
        """One BLAS thread: more would hide time from the clock, and could change the last bits."""
        with _one_at_a_time, self.threads.limit(limits=1), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if not self.plan.settings.recorded:  # with truth at hand, a lost target is scored instead
                warnings.simplefilter("ignore", UnstartedTargetWarning)
            yield caught

    def run(self, world: int, run: int) -> RunRecord:
        """One run of the world with this index. An error is recorded, not raised."""
        with self._isolated() as caught:
            try:
                return self._run(world, run, caught)
            except Exception as error:
                return failed_run(self.plan, world, run, _explain(error))

    def _run(self, index: int, run: int, caught: list[warnings.WarningMessage]) -> RunRecord:
        settings = self.plan.settings
        world = self.plan.worlds[index]
        seed = self.plan.seed(run)
        case = world.case(seed)
        warnings_of_scans = len(caught)  # every filter reports these too
        truth = case.truth
        true_positions = list(truth.select(world.entry.position_columns)) if truth else []

        metrics = list(METRICS)
        totals = ["coverage", "lost_share"]
        for kind in self._track_kinds:
            metrics.append(kind.names.ospa)
            totals += kind.names.totals
        if truth:
            totals += ["nees", *map(rmse_name, truth.columns)]
        count = len(world.models)
        arrays, spawns = _blank_arrays(case, count, len(metrics), len(totals))

        errors = [""] * count
        messages = []
        kept: dict[int, _RunEstimates] = {}
        for number in range(count):
            try:
                scored = self._run_filter(world, number, case, true_positions, seed + 1)
            except Exception as error:
                errors[number] = _explain(error)
            else:
                arrays["scores"][number] = scored.scores
                arrays["cpu_seconds"][number] = scored.cpu_seconds
                arrays["totals"][number] = [scored.totals.get(name, np.nan) for name in totals]
                if truth and truth.ids and spawns:
                    arrays["delays"][number] = confirmation_delays(
                        spawns, truth.ids, true_positions, scored.estimates.positions, settings.cutoff
                    )
                if run == 0 or settings.recorded:
                    kept[number] = scored.estimates
            distinct = dict.fromkeys(str(warning.message) for warning in caught)
            messages.append(list(distinct)[:MAX_WARNINGS])
            del caught[warnings_of_scans:]

        if settings.recorded:
            arrays["agreement"] = _agreement(kept, count, settings.cutoff)
        if case.known and isinstance(world.source, Scenario):
            arrays |= floor_arrays(world.source.model, case.known, run, seed + 1, settings.cutoff)
        if run == 0:
            positions = {number: estimates.positions for number, estimates in kept.items()}
            tracks = {number: each.tracks for number, each in kept.items() if each.tracks is not None}
            arrays |= example_arrays(world, case, positions, tracks)
        if case.known and _reporting(world.models[0]):
            arrays |= by_step(arrays, world.models[0].time.step)
        return RunRecord(index, run, seed, errors, messages, metrics, arrays, totals)

    def _run_filter(
        self, world: World, number: int, case: Case, true_positions: list[np.ndarray], seed: int
    ) -> _Scored:
        """Run one of a world's filters, and score its estimates and its tracks."""
        cutoff = self.plan.settings.cutoff
        columns = world.entry.position_columns
        backend = world.entry.filters[number].backend
        model = world.models[number]
        result, seconds = _timed(partial(_filtered, backend, model, seed, case.scans), self.tick)

        history = result.history
        chosen = np.array([model.state_columns.index(name) for name in columns])
        positions = [scan.states.take(chosen, axis=1) for scan in history]
        scores = [_score(history, case, model, cutoff)]
        totals = {}
        if case.truth:
            covariances = np.concatenate([scan.covariances for scan in history])
            spreads = covariances[:, chosen[:, None], chosen]
            totals = reliability(positions, spreads, true_positions, case.truth.ids, cutoff)
            matches = match_scans(positions, true_positions, cutoff)
            rows = matched_rows_of_scans(positions, true_positions, matches)
            totals |= _state_scores(history, covariances, model, case.truth, *rows)

        tracks = None
        for kind in self._track_kinds:
            table, tracking_seconds = _timed(partial(_of_a_copy, kind.make, result), self.tick)
            of_tracks = track_scores(table, case, columns, cutoff)
            scores.append(of_tracks.ospa)
            totals[kind.names.edge_f1] = of_tracks.edge_f1
            totals[kind.names.division_f1] = of_tracks.division_f1
            totals[kind.names.seconds] = tracking_seconds
            totals[kind.names.parent_f1] = of_tracks.parent_f1
            if kind.names == TRACK_SCORES:
                tracks = table
        return _Scored(_RunEstimates(history, positions, tracks), np.column_stack(scores), totals, seconds)

    @property
    def _track_kinds(self) -> list[_TrackKind]:
        settings = self.plan.settings
        kinds = []
        if settings.tracks:
            kinds.append(_TrackKind(TRACK_SCORES, Result.tracks))
        if settings.lag is not None:
            kinds.append(_TrackKind(LIVE_SCORES, partial(Result.live, lag=settings.lag)))
        return kinds


def _blank_arrays(
    case: Case, filter_count: int, metric_count: int, total_count: int
) -> tuple[dict[str, np.ndarray], list[TrueSpawn]]:
    """The arrays of a `RunRecord`, with NaN for every filter's scores; and the truth's spawn events."""
    truth = case.truth
    times = case.scans.times[case.scans.first_scans]
    events = np.zeros((len(times), 3), np.int64)
    spawns: list[TrueSpawn] = []
    if truth and truth.ids is not None and truth.parents is not None:
        events, spawns = find_events(truth.ids, truth.parents)
    daughter_count = sum(len(spawn.daughters) for spawn in spawns)
    arrays = {
        "times": times,
        "time_labels": _storable(case.scans.labels[case.scans.first_scans]),
        "events": events,
        "scores": np.full((filter_count, len(times), metric_count), np.nan),
        "totals": np.full((filter_count, total_count), np.nan),
        "cpu_seconds": np.full(filter_count, np.nan),
        "delays": np.full((filter_count, daughter_count), np.nan),
    }
    return arrays, spawns


def _state_scores(
    history: History,
    covariances: np.ndarray,
    model: Model,
    truth: ScoredTruth,
    rows: np.ndarray,
    true_rows: np.ndarray,
) -> dict[str, float]:
    """NEES and each RMSE, over these matched rows, in the columns that both the filter and the truth have."""
    if not len(rows):
        return {}
    columns = [name for name in model.state_columns if name in truth.columns]
    own = np.array([model.state_columns.index(name) for name in columns])
    states = np.concatenate([scan.states for scan in history])[rows][:, own]
    true_states = np.concatenate(truth.select(columns))[true_rows]
    errors = state_errors(states, covariances[rows][:, own[:, None], own], true_states, columns)
    return {"nees": errors.nees} | {rmse_name(name): value for name, value in errors.rmse.items()}


def _reporting(model: Model) -> bool:
    """Whether targets report at their own times, instead of being scanned together."""
    return any(sensor.report_rate for sensor in model._sensors.values())


def _filtered(backend: str, model: Model, seed: int, scans: DetectionSeries) -> Result:
    return BACKENDS[backend](model, seed).run(scans)


def _of_a_copy(make: Callable[[Result], pd.DataFrame], result: Result) -> pd.DataFrame:
    """A result keeps the tracks that it has made, so it could not be timed twice."""
    return make(copy.copy(result))


def failed_run(plan: Plan, world: int, run: int, reason: str) -> RunRecord:
    """The record of a run in which every filter failed for one reason."""
    count = len(plan.worlds[world].models)
    return RunRecord(world, run, plan.seed(run), [reason] * count, [[] for _ in range(count)])


def _explain(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _storable(labels: ArrayLike) -> np.ndarray:
    """Python objects, such as dates with a time zone, become text, since they would need a pickle."""
    array = np.asarray(labels)
    return array.astype(str) if array.dtype == object else array


def _first_scans(case: Case) -> Case:
    """The start of a case, which is enough to warm up on."""
    scans = case.scans
    first = slice(np.count_nonzero(scans.time_indices < WARM_UP_SCANS))
    first_scans = scans.part(first)
    if case.truth is None:
        return Case(first_scans, None)
    return Case(first_scans, dataclasses.replace(case.truth, states=case.truth.states[:WARM_UP_SCANS]))


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A full collection takes longer than a run, and would be charged to whichever filter met it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _cpu_tick() -> float:
    """The CPU clock's resolution, measured, since Windows states a finer one than it has."""
    start = time.thread_time()
    for _ in range(_CLOCK_READINGS):
        tick = time.thread_time() - start
        if tick:
            return tick
    return 0.0


def _timed(work: Callable[[], Made], tick: float) -> tuple[Made, float]:
    """What it makes, and its CPU time. If it met a kernel that the warm-up did not, it is timed again."""
    for _ in range(2):
        with event.install_recorder("numba:compiler_lock") as loading, _collector_paused():
            start = time.thread_time()
            wall = time.perf_counter()
            made = work()
            # Where the CPU clock is coarse, as on Windows, the wall clock times a short run better.
            seconds = min(time.thread_time() - start + tick, time.perf_counter() - wall)
        if not loading.buffer:
            break
    return made, seconds


def _score(history: History, case: Case, model: Model, cutoff: float) -> np.ndarray:
    """(K, M) in the order of METRICS."""
    scores = {"log_likelihood": np.array([scan.log_likelihood for scan in history])}
    if case.truth is None:
        scores["count_map"] = np.array([scan.updated.mode for scan in history])
    else:
        counts = alive(case.truth) if _reporting(model) else None
        scores |= score_scans(history, case.truth.select(model.state_columns), model, cutoff, counts)
        if not set(model.motion.velocity_columns) <= set(case.truth.columns):
            del scores["ospa_velocity"]
    for name, values in scores.items():
        if not np.isfinite(values).all():  # it would pass for a missing value and drop out of the means
            raise FloatingPointError(f"{name} is not finite in scan {np.argmin(np.isfinite(values)) + 1}")
    absent = np.full(len(history), np.nan)
    return np.column_stack([scores.get(name, absent) for name in METRICS])


def _agreement(kept: dict[int, _RunEstimates], count: int, cutoff: float) -> np.ndarray:
    """(F, F, 3), filled above the diagonal: the means over scans of records.AGREEMENT."""
    table = np.full((count, count, 3), np.nan)
    for i, j in itertools.combinations(kept, 2):
        ospa = set_distances(kept[i].positions, kept[j].positions, cutoff)["ospa_position"]
        distances = []
        same_count = []
        for ours, theirs in zip(kept[i].history, kept[j].history, strict=True):
            distances.append(hellinger(_from_zero(ours.updated), _from_zero(theirs.updated)))
            same_count.append(ours.updated.mode == theirs.updated.mode)
        table[i, j] = [ospa.mean(), np.mean(distances), np.mean(same_count)]
    return table


def _from_zero(cardinality: Cardinality) -> np.ndarray:
    """The probabilities of 0, 1, 2, ... targets."""
    return np.pad(cardinality.probabilities, (cardinality.offset, 0))
