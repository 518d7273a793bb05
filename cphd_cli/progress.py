"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

_SECONDS_BETWEEN_LINES = 10


class ShowProgress(Protocol):
    def __call__(self, done: int, total: int | None = None, note: str = "") -> None: ...


@contextmanager
def progress_bar(description: str) -> Iterator[ShowProgress]:
    """Yields update(done, total=None, note=""). With no total, the bar only shows that work goes on."""
    if not sys.stderr.isatty():
        yield _line_printer(description)
        return

    from rich.progress import BarColumn, TimeElapsedColumn, TimeRemainingColumn

    with _live_line(description, BarColumn(), TimeElapsedColumn(), TimeRemainingColumn()) as show:

        def update(done: int, total: int | None = None, note: str = "") -> None:
            show(completed=done, total=total, description=_status(description, done, total, note))

        yield update


class _Relay(logging.Handler):
    def __init__(self, receive: Callable[[logging.LogRecord], None]) -> None:
        super().__init__()
        self._receive = receive

    def emit(self, record: logging.LogRecord) -> None:
        self._receive(record)


@contextmanager
def listening(name: str, level: int, receive: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    """Hands on what the library says to the logger of this name."""
    logger = logging.getLogger(name)
    handler = _Relay(receive)
    before = logger.level
    logger.setLevel(level)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before)


@contextmanager
def stages_shown() -> Iterator[None]:
    """On a terminal, the stage that the library has reached. In a pipe or a log, nothing."""
    if not sys.stderr.isatty():
        yield
        return

    from rich.progress import SpinnerColumn, TimeElapsedColumn

    with (
        _live_line("", SpinnerColumn(), TimeElapsedColumn()) as show,
        listening("cphd.progress", logging.DEBUG, lambda record: show(description=record.getMessage())),
    ):
        yield


@contextmanager
def _live_line(description: str, *columns: Any) -> Iterator[Callable[..., None]]:
    """Text and then these columns, on a line that is erased at the end."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    text = TextColumn("{task.description}", markup=False)
    console = Console(stderr=True, soft_wrap=True)
    with Progress(text, *columns, console=console, transient=True, redirect_stdout=False) as line:
        yield partial(line.update, line.add_task(description, total=None))


def _line_printer(description: str) -> ShowProgress:
    """Prints the status now and then, and at the end."""
    due = 0.0

    def update(done: int, total: int | None = None, note: str = "") -> None:
        nonlocal due
        if time.monotonic() >= due or done == total:
            print(_status(description, done, total, note), file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return update


def _status(description: str, done: int, total: int | None, note: str) -> str:
    count = f"{done}" if total is None else f"{done}/{total}"
    return f"{description}: {count} {note}".rstrip()


def discard_output() -> None:
    """Once standard output has failed; or else Python would complain of it again as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
