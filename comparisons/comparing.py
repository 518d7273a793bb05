"""Compare filters on a scenario or on recorded detections."""

import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib

from comparisons.metrics.distances import check_positive
from comparisons.outcome import Study
from comparisons.report.writing import table_paths
from comparisons.scenarios import Scenario, load_scenario
from comparisons.study import provenance
from comparisons.study.cases import recorded_case
from comparisons.study.execution import Progress, execute
from comparisons.study.moments import with_moments
from comparisons.study.plan import Models, Plan, make_plan
from comparisons.study.records import Manifest
from comparisons.study.store import Store
from comparisons.study.sweeps import Sweep
from comparisons.tables.problems import failure_messages, warning_messages
from comparisons.tables.ranking import criterion
from comparisons.tables.results import by_world
from cphd import Model
from cphd.disk.atomic import refuse_overwrite
from cphd.disk.encoding import printable
from cphd.errors import InputError, TrackingWarning
from cphd.limits import MAX_LAG

SIMULATED_RUNS = 100
RECORDED_RUNS = 10  # they differ only in the particles' seed
MAX_RUNS = 1_000_000

ScenarioSource = str | os.PathLike[str] | Scenario | Model


def compare(
    scenario: ScenarioSource,
    *,
    backends: str | Sequence[str] | None = None,
    models: Models | None = None,
    sweep: Sweep | None = None,
    runs: int | None = None,
    seed: int = 0,
    cutoff: float | None = None,
    budget_ms: float | None = None,
    detections: Any = None,
    truth: Any = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    tracks: bool = False,
    lag: int | None = None,
    rank: str | None = None,
    find_particles: bool = False,
) -> Study:
    """Run every backend with every model on the same scans, many times, in a Monte Carlo study.

    Parameters
    ----------
    scenario : str, path-like, Scenario or Model
        A built-in name, a scenario or model file, a scenario, or a model from which to draw the truth.
    backends : str or sequence of str, optional
        Of "gm" and "smc": by default both.
    models : sequence or dict, optional
        The filters' models, as the scenario's names, files or Models, in a list or by name in a dict. By
        default they are all the scenario's variants, or its own model on recorded detections.
    sweep : mapping of str to sequence, optional
        Values by dotted key, such as ``{"smc.particles": [500, 2000]}``, of which every combination is run. A
        key changes both the simulated model and the filters'. With "world." in front it changes only the
        first, and with "filter." only the second.
    runs : int, optional
        The number of runs: by default 100, or 10 on recorded detections.
    seed : int, default 0
        From it and a run's number comes that run's seed.
    cutoff : float, optional
        Of OSPA and GOSPA, in the position's unit: by default the scenario's.
    budget_ms : float, optional
        The most CPU time for each scan, in milliseconds, for the recommendation.
    detections : path or DataFrame, optional
        Recorded detections, as for `Filter.run`, in place of simulated ones.
    truth : path or DataFrame, optional
        Their true states: time, the position, and perhaps the velocity, id and parent. Without them, filters
        are compared by likelihood, agreement and cost.
    columns : mapping of str to str, optional
        The table's headings by our names, such as ``{"time": "Bild"}``. The usual headings are found without
        it.
    date_order : {"dmy", "mdy", "ymd"}, optional
        For dates in which the day and the month could be swapped.
    out : str or path-like, optional
        A folder for the runs and the report, from which the same call resumes. By default nothing is written.
    jobs : int, optional
        The number of processes on this machine: by default one for each core. It changes no score.
    scheduler : str, optional
        The address of a Dask cluster, in place of `jobs`.
    progress : callable, optional
        ``progress(finished, total)`` is called with numbers of runs.
    tracks : bool, default False
        Whether to score the smoothed tracks too.
    lag : int, optional
        A lag, in scans, at which to score the live tracks too.
    rank : str, optional
        The score by which to recommend, such as "ospa_tracks". By default it is the estimates' position OSPA,
        or the log-likelihood if there is no truth.
    find_particles : bool, default False
        Whether to try a ladder of particle counts, to find how many match the mixture and where more stop
        helping.

    Returns
    -------
    Study
        The tables, and a recommendation.

    Raises
    ------
    InputError
        If an option is not valid, or `out` holds a study with other settings.

    Warns
    -----
    TrackingWarning
        Once for each kind of warning or failure in the runs. A filter that fails loses only that run.

    Examples
    --------
    >>> from comparisons import compare
    >>> study = compare("paper", backends="gm", models=["birth", "zip"], runs=2, jobs=1)
    >>> study.summary[["backend", "model", "runs"]].to_numpy().tolist()
    [['gm', 'birth', 2], ['gm', 'zip', 2]]
    """
    plan, manifest = prepare(
        scenario,
        backends=backends,
        models=models,
        sweep=sweep,
        runs=runs,
        seed=seed,
        cutoff=cutoff,
        budget_ms=budget_ms,
        detections=detections,
        truth=truth,
        columns=columns,
        date_order=date_order,
        tracks=tracks,
        lag=lag,
        rank=rank,
        find_particles=find_particles,
    )
    folder = None if out is None else Path(out)
    study = carry_out(plan, manifest, folder, [detections, truth], jobs, scheduler, progress)
    if folder:
        study.report(folder)
    return study


def prepare(scenario: ScenarioSource, command: str | None = None, **options: Any) -> tuple[Plan, Manifest]:
    """Check the options of `compare` that decide its results, and lay the study out."""
    command = command or provenance.python_call(scenario, options)
    scenario = _scenario(scenario)
    recorded = options["detections"] is not None
    runs = options["runs"]
    if runs is None:
        runs = RECORDED_RUNS if recorded else SIMULATED_RUNS
    _check_whole("--runs", runs, 1, MAX_RUNS)
    _check_whole("--seed", options["seed"], 0)
    cutoff = scenario.cutoff if options["cutoff"] is None else options["cutoff"]
    check_positive("--cutoff", cutoff)
    if options["budget_ms"] is not None:
        check_positive("--budget-ms", options["budget_ms"])
    if options["lag"] is not None:
        _check_whole("--lag", options["lag"], 0, MAX_LAG)
    reading = {name: options[name] for name in ("truth", "columns", "date_order")}
    stray = [name for name, value in reading.items() if value is not None]
    if stray and not recorded:
        raise InputError(f"--{stray[0].replace('_', '-')} is for recorded data. Give --detections too.")
    plan = make_plan(
        scenario,
        recorded_case(options["detections"], scenario.model, **reading) if recorded else None,
        cutoff=cutoff,
        backends=options["backends"],
        models=options["models"],
        sweep=options["sweep"],
        seed=options["seed"],
        tracks=options["tracks"],
        lag=options["lag"],
        find_particles=options["find_particles"],
    )
    criterion(plan.settings, options["rank"])
    manifest = Manifest(
        fingerprint=plan.fingerprint,
        settings=plan.settings,
        runs=runs,
        units=scenario.units,
        budget_ms=options["budget_ms"],
        command=printable(command),
        environment=provenance.environment(),
        rank=options["rank"],
    )
    return plan, manifest


def carry_out(
    plan: Plan,
    manifest: Manifest,
    folder: Path | None,
    inputs: Sequence[Any],
    jobs: int | None,
    scheduler: str | None,
    progress: Progress | None,
) -> Study:
    """Do the runs, and warn once of what went wrong in them."""
    if jobs is not None:
        _check_whole("--jobs", jobs, 1)
        if scheduler:
            raise InputError("--jobs is for this machine, and a cluster has its own workers. Leave it out.")
    if folder:
        scenarios = [world.source for world in plan.worlds if isinstance(world.source, Scenario)]
        inputs = [*inputs, *(scenario._table.path for scenario in scenarios if scenario._table)]
        refuse_overwrite(table_paths(folder), [Path(p) for p in inputs if isinstance(p, str | os.PathLike)])
    store = Store(folder, manifest) if folder else None
    records = execute(plan, manifest.runs, store, jobs or joblib.cpu_count(), scheduler, progress)
    if 0 in [record.world for record in records if record.has_results]:
        first = by_world(manifest, records, None)[0]
        for changed in list(with_moments(plan, records, first.best_of_each_backend[:2], first.criterion)):
            records[changed.run * len(plan.worlds)] = changed
            if store:
                store.write(changed)
    study = Study(manifest, records)
    for message in warning_messages(manifest, records) + failure_messages(study.failures):
        warnings.warn(message, TrackingWarning, stacklevel=3)
    return study


def _scenario(source: ScenarioSource) -> Scenario:
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Model):
        return Scenario.from_model(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The scenario is a {type(source).__name__}. Give a name, file, Scenario or Model.")
    return load_scenario(source)


def _check_whole(name: str, value: Any, low: int, high: int | None = None) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < low or (high and int(value) > high):
        span = f"from {low} to {high:,}" if high else f"of at least {low}"
        raise InputError(f"{name} is {value!r}. Give a whole number {span}.")
