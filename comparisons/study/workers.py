"""Runs on this machine's cores."""

import gc
from collections.abc import Generator, Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import lru_cache, partial

import cloudpickle

from comparisons.study.plan import Plan
from comparisons.study.records import RunRecord
from comparisons.study.trial import Runner, failed_run
from cphd.errors import InputError
from cphd.processes import in_workers

Task = tuple[int, int]  # world, run
Records = Generator[RunRecord, None, None]

WORKER_DIED = "The worker process died. It may have run out of memory, or a model's function crashed it."


def pack(plan: Plan) -> bytes:
    """The plan as bytes for other processes, with the model's functions."""
    try:
        return cloudpickle.dumps(plan)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to other processes ({error}). Keep open files and locks out of its "
            "functions, or run with one job."
        ) from error


@lru_cache(maxsize=2)
def runner_of(packed: bytes) -> Runner:
    """A worker unpacks and warms up once for each study."""
    runner = Runner(cloudpickle.loads(packed))
    gc.freeze()  # collections, which loky forces every second, then skip all that the imports made
    return runner


def run_packed(packed: bytes, task: Task) -> RunRecord:
    """A worker's task: one run of a packed plan."""
    return runner_of(packed).run(*task)


def run_locally(plan: Plan, tasks: Sequence[Task], jobs: int) -> Records:
    """Records in the order in which they finish."""
    runner = Runner(plan)  # before any worker starts, so that kernels compile once
    if jobs == 1:
        yield from (runner.run(*task) for task in tasks)
        return
    jobs = min(jobs, len(tasks) + 1)  # with 1, joblib would run here, where a crash ends the study
    run = partial(run_packed, pack(plan))
    pending = dict.fromkeys(tasks)
    while pending:
        try:
            for record in in_workers(run, list(pending), jobs):
                del pending[record.world, record.run]
                yield record
        except BrokenProcessPool:
            # The pool cannot say which run killed it, so those that had started are tried one by one.
            for task in list(pending)[:jobs]:
                del pending[task]
                try:
                    yield from in_workers(run, [task], jobs)
                except BrokenProcessPool:
                    yield failed_run(plan, *task, WORKER_DIED)
