"""Runs on this machine's cores."""

import contextlib
import gc
import os
import signal
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import lru_cache
from typing import Any

import cloudpickle
import joblib

from comparisons.study.plan import Plan
from comparisons.study.records import RunRecord
from comparisons.study.trial import Runner, failed_run
from cphd.errors import InputError

Task = tuple[int, int]  # world, run
Records = Generator[RunRecord, None, None]

WORKER_DIED = "The worker process died. It may have run out of memory, or a model's function crashed it."


def pack(plan: Plan) -> bytes:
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
    return runner_of(packed).run(*task)


def run_locally(plan: Plan, tasks: Sequence[Task], jobs: int) -> Records:
    """Records in the order in which they finish."""
    runner = Runner(plan)  # before any worker starts, so that kernels compile once
    if jobs == 1:
        yield from (runner.run(*task) for task in tasks)
        return
    jobs = min(jobs, len(tasks) + 1)  # with 1, joblib would run here, where a crash ends the study
    packed, pending = pack(plan), dict.fromkeys(tasks)
    while pending:
        try:
            for record in _in_workers(packed, list(pending), jobs):
                del pending[record.world, record.run]
                yield record
        except BrokenProcessPool:
            # The pool cannot say which run killed it, so those that had started are tried one by one.
            for task in list(pending)[:jobs]:
                del pending[task]
                try:
                    yield from _in_workers(packed, [task], jobs)
                except BrokenProcessPool:
                    yield failed_run(plan, *task, WORKER_DIED)


def _in_workers(packed: bytes, tasks: Sequence[Task], jobs: int) -> Any:
    with joblib.parallel_config("loky", inner_max_num_threads=1), _ctrl_c_ignored():
        parallel = joblib.Parallel(
            jobs,
            return_as="generator_unordered",
            batch_size=1,
            initializer=_serve_only,
            initargs=(os.getpid(),),
        )
        return parallel(joblib.delayed(run_packed)(packed, task) for task in tasks)


@contextlib.contextmanager
def _ctrl_c_ignored() -> Iterator[None]:
    """Workers that start meanwhile inherit this, and so print no traceback if it comes while they import."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _serve_only(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
