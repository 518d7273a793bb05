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
from typing import TypeVar

import numpy as np
import pandas as pd
from numba.core import event
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from comparisons.backends import BACKENDS
from comparisons.metrics import hellinger, score_scans
from comparisons.metrics.distances import set_distances
from comparisons.metrics.reliability import reliability
from comparisons.scenarios import Scenario
from comparisons.study.cases import Case
from comparisons.study.events import Brood, confirmation_delays, find_events
from comparisons.study.example import example_arrays
from comparisons.study.floor import floor_arrays
from comparisons.study.plan import Plan
from comparisons.study.records import LIVE_SCORES, TRACK_SCORES, RunRecord
from comparisons.study.reports import alive, by_step
from comparisons.study.tracking import track_scores
from cphd import Model, Result, Scan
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


class Runner:
    """Runs a plan's runs in this process. Making one compiles or loads the kernels."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.threads, self.tick = ThreadpoolController(), _cpu_tick()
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
        with self._isolated() as caught:
            try:
                return self._run(world, run, caught)
            except Exception as error:
                return failed_run(self.plan, world, run, _explain(error))

    def _run(self, index: int, run: int, caught: list[warnings.WarningMessage]) -> RunRecord:
        world, seed, settings = self.plan.worlds[index], self.plan.seed(run), self.plan.settings
        case, cutoff = world.case(seed), settings.cutoff
        of_the_scans = len(caught)
        count, times, truth = len(world.models), case.scans.times[case.scans.first_scans], case.truth
        events, broods = np.zeros((len(times), 3), np.int64), list[Brood]()
        if truth and truth.ids is not None and truth.parents is not None:
            events, broods = find_events(truth.ids, truth.parents)
        metrics = METRICS + [names[0] for names, _ in self._tracking]
        totals = ["coverage", "lost_share", *(name for names, _ in self._tracking for name in names[1:])]
        arrays = {
            "times": times,
            "time_labels": _storable(case.scans.labels[case.scans.first_scans]),
            "events": events,
            "scores": np.full((count, len(times), len(metrics)), np.nan),
            "totals": np.full((count, len(totals)), np.nan),
            "cpu_seconds": np.full(count, np.nan),
            "delays": np.full((count, sum(len(brood.daughters) for brood in broods)), np.nan),
        }
        errors, messages = [""] * count, []
        kept: dict[int, tuple[History, list[np.ndarray]]] = {}
        columns = world.entry.position_columns
        true_positions = list(truth.select(columns)) if truth else []
        for number, (entry, model) in enumerate(zip(world.entry.filters, world.models, strict=True)):
            try:
                result, seconds = _timed(
                    partial(_filtered, entry.backend, model, seed + 1, case.scans), self.tick
                )
                history, chosen = (
                    result.history,
                    np.array([model.state_columns.index(name) for name in columns]),
                )
                positions, scores = (
                    [scan.states.take(chosen, axis=1) for scan in history],
                    [_score(history, case, model, cutoff)],
                )
                whole = {}
                if truth:
                    spreads = np.concatenate([scan.covariances for scan in history])[
                        :, chosen[:, None], chosen
                    ]
                    whole = reliability(positions, spreads, true_positions, truth.ids, cutoff)
                for names, make in self._tracking:
                    table, cost = _timed(partial(_of_a_copy, make, result), self.tick)
                    each_scan, *lineage = track_scores(table, case, columns, cutoff)
                    scores.append(each_scan)
                    whole |= dict(zip(names[1:], [*lineage, cost], strict=True))
            except Exception as error:
                errors[number] = _explain(error)
            else:
                arrays["scores"][number], arrays["cpu_seconds"][number] = np.column_stack(scores), seconds
                arrays["totals"][number] = [whole.get(name, np.nan) for name in totals]
                if truth and truth.ids and broods:
                    delays = confirmation_delays(broods, truth.ids, true_positions, positions, cutoff)
                    arrays["delays"][number] = delays
                if run == 0 or settings.recorded:
                    kept[number] = history, positions
            messages.append(list(dict.fromkeys(str(warning.message) for warning in caught))[:MAX_WARNINGS])
            del caught[of_the_scans:]
        if settings.recorded:
            arrays["agreement"] = _agreement(kept, count, cutoff)
        if case.known and isinstance(world.source, Scenario):
            arrays |= floor_arrays(world.source.model, case.known, run, seed + 1, cutoff)
        if run == 0:
            arrays |= example_arrays(world, case, {number: both[1] for number, both in kept.items()})
        if case.known and _reporting(world.models[0]):
            arrays |= by_step(arrays, world.models[0].time.step)
        return RunRecord(index, run, seed, errors, messages, metrics, arrays, totals)

    @property
    def _tracking(self) -> list[tuple[tuple[str, ...], Callable[[Result], pd.DataFrame]]]:
        """The kinds of tracks that are scored: the names of their scores, and how a result makes them."""
        tracks, lag = self.plan.settings.tracks, self.plan.settings.lag
        live = [] if lag is None else [(LIVE_SCORES, partial(Result.live, lag=lag))]
        return [*[(TRACK_SCORES, Result.tracks)] * tracks, *live]


def _reporting(model: Model) -> bool:
    return any(sensor.report_rate for sensor in model._sensors.values())


def _filtered(backend: str, model: Model, seed: int, scans: DetectionSeries) -> Result:
    return BACKENDS[backend](model, seed).run(scans)


def _of_a_copy(make: Callable[[Result], pd.DataFrame], result: Result) -> pd.DataFrame:
    """A result keeps the tracks that it has made, so it could not be timed twice."""
    return make(copy.copy(result))


def failed_run(plan: Plan, world: int, run: int, reason: str) -> RunRecord:
    count = len(plan.worlds[world].models)
    return RunRecord(world, run, plan.seed(run), [reason] * count, [[] for _ in range(count)])


def _explain(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _storable(labels: ArrayLike) -> np.ndarray:
    """Python objects, such as dates with a time zone, become text, since they would need a pickle."""
    array = np.asarray(labels)
    return array.astype(str) if array.dtype == object else array


def _first_scans(case: Case) -> Case:
    scans, truth, first = (
        case.scans,
        case.truth,
        slice(np.count_nonzero(case.scans.time_indices < WARM_UP_SCANS)),
    )
    sensors = None if scans.sensors is None else scans.sensors[first]
    return Case(
        dataclasses.replace(
            scans,
            times=scans.times[first],
            points=scans.points[first],
            labels=scans.labels[first],
            sensors=sensors,
        ),
        truth and dataclasses.replace(truth, states=truth.states[:WARM_UP_SCANS]),
    )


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
    return next((tick for _ in range(_CLOCK_READINGS) if (tick := time.thread_time() - start)), 0.0)


def _timed(work: Callable[[], Made], tick: float) -> tuple[Made, float]:
    """What it makes, and its CPU time. If it met a kernel that the warm-up did not, it is timed again."""
    for _ in range(2):
        with event.install_recorder("numba:compiler_lock") as loading, _collector_paused():
            start, wall = time.thread_time(), time.perf_counter()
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


def _agreement(kept: dict[int, tuple[History, list[np.ndarray]]], count: int, cutoff: float) -> np.ndarray:
    """(F, F, 3), filled above the diagonal: the means over scans of records.AGREEMENT."""
    table = np.full((count, count, 3), np.nan)
    for (i, (ours, our_positions)), (j, (theirs, their_positions)) in itertools.combinations(kept.items(), 2):
        counts = [(a.updated, b.updated) for a, b in zip(ours, theirs, strict=True)]
        table[i, j] = (
            set_distances(our_positions, their_positions, cutoff)["ospa_position"].mean(),
            np.mean([hellinger(*(np.pad(c.probabilities, (c.offset, 0)) for c in pair)) for pair in counts]),
            np.mean([a.mode == b.mode for a, b in counts]),
        )
    return table
