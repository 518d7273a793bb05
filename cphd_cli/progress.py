"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

_SECONDS_BETWEEN_LINES = 10


class Update(Protocol):
    def __call__(self, done: int, total: int | None = None, note: str = "") -> None: ...


@contextmanager
def progress_bar(description: str) -> Iterator[Update]:
    """Yields update(done, total=None, note=""). With no total, the bar only shows that work goes on."""
    if not sys.stderr.isatty():
        yield _line_printer(description)
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    text = TextColumn("{task.description}", markup=False)
    columns = (text, BarColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)

        def update(done: int, total: int | None = None, note: str = "") -> None:
            bar.update(task, completed=done, total=total, description=_status(description, done, total, note))

        yield update


def _line_printer(description: str) -> Update:
    due = 0.0

    def update(done: int, total: int | None = None, note: str = "") -> None:
        nonlocal due
        if time.monotonic() >= due or done == total:
            print(_status(description, done, total, note), file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return update


def _status(description: str, done: int, total: int | None, note: str) -> str:
    return f"{description}: {done}{'' if total is None else f'/{total}'} {note}".rstrip()
