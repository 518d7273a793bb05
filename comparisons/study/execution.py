"""Do the runs that are not yet stored, and store each as it finishes."""

import contextlib
import warnings
from collections.abc import Callable

from comparisons.study.cluster import run_on_cluster
from comparisons.study.plan import Plan
from comparisons.study.records import RunRecord
from comparisons.study.store import Store
from comparisons.study.workers import run_locally
from cphd.errors import InputError

Progress = Callable[[int, int], None]


def execute(
    plan: Plan, runs: int, store: Store | None, jobs: int, scheduler: str | None, progress: Progress | None
) -> list[RunRecord]:
    """All records, in order of run. Stored runs that failed are tried again: the cause may have passed."""
    records = {}
    if store:
        store.claim()
        records = {(record.world, record.run): record for record in store.read() if not record.failed}
    wanted = [(world, run) for run in range(runs) for world in range(len(plan.worlds))]
    tasks = [task for task in wanted if task not in records]
    if progress:
        progress(len(records), len(wanted))
    if tasks:
        stream = run_on_cluster(plan, tasks, scheduler) if scheduler else run_locally(plan, tasks, jobs)
        try:
            for record in stream:
                if store:
                    store.write(record)
                records[record.world, record.run] = record
                if progress:
                    progress(len(records), len(wanted))
        finally:
            with warnings.catch_warnings(), contextlib.closing(stream):
                warnings.simplefilter("ignore")  # joblib remarks on the runs that an interruption cancels

    done = [records[task] for task in wanted]
    if not any(record.has_results for record in done):
        if store:  # so that the folder is free for the mended model
            for record in done:
                store.remove(record)
        raise InputError(f"Every run failed. The first, with seed {done[0].seed}: {done[0].errors[0]}")
    return done
