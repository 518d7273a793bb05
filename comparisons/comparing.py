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
    """Run every backend with every model on the same scans, many times.

    scenario: a built-in name, a scenario or model file, a Scenario, or a Model to draw the truth from.
    backends: of "gm" and "smc"; both by default.
    models: the filters' models, as the scenario's names, files or Models, in a list or by name in a dict.
    sweep: values by key, such as {"smc.particles": [500, 2000]}. A key changes the world and the filters'
        models; with "filter." or "world." in front, only that side.
    runs: 100 by default; 10 on recorded detections.
    cutoff: of OSPA and GOSPA; the scenario's by default.
    budget_ms: CPU time per scan, for the recommendation.
    detections, truth, columns, date_order: recorded data to use in place of simulated scans.
    out: a folder for the runs and the report. The same call resumes from it.
    jobs: processes on this machine; all cores by default. scheduler: a Dask cluster's address instead.
    progress: called with the number of finished runs and their total.
    tracks, lag: also score the tracks made in hindsight, and the live ones at this lag.
    rank: the score by which to recommend, such as "ospa_tracks"; by default the estimates' position OSPA.
    find_particles: try a ladder of particle counts, to find how many match the mixture and where more stop
        helping.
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
    runs = options["runs"] if options["runs"] is not None else RECORDED_RUNS if recorded else SIMULATED_RUNS
    _check_whole("--runs", runs, 1, MAX_RUNS)
    _check_whole("--seed", options["seed"], 0)
    cutoff = scenario.cutoff if options["cutoff"] is None else options["cutoff"]
    check_positive("--cutoff", cutoff)
    if options["budget_ms"] is not None:
        check_positive("--budget-ms", options["budget_ms"])
    if options["lag"] is not None:
        _check_whole("--lag", options["lag"], 0, MAX_LAG)
    reading = {name: options[name] for name in ("truth", "columns", "date_order")}
    if not recorded and (stray := [name for name, value in reading.items() if value is not None]):
        raise InputError(f"--{stray[0].replace('_', '-')} is for recorded data. Give --detections too.")
    plan = make_plan(
        scenario,
        recorded_case(options["detections"], scenario.model, **reading) if recorded else None,
        cutoff=cutoff,
        **{
            name: options[name]
            for name in ("backends", "models", "sweep", "seed", "tracks", "lag", "find_particles")
        },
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
