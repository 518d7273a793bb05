"""Work on several of this machine's cores."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import joblib

Task = TypeVar("Task")
Done = TypeVar("Done")


def in_workers(function: Callable[[Task], Done], tasks: Iterable[Task], jobs: int) -> Iterator[Done]:
    """Tasks begin in order, and their results come as they finish."""
    with joblib.parallel_config("loky", inner_max_num_threads=1), _ctrl_c_ignored():
        parallel = joblib.Parallel(
            jobs,
            return_as="generator_unordered",
            batch_size=1,
            initializer=_serve_only,
            initargs=(os.getpid(),),
        )
        return parallel(map(joblib.delayed(function), tasks))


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
