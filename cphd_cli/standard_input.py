"""Standard input as it arrives. A signal to stop ends it, and lets the work on what was read go on."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

from cphd import InputError
from cphd.tables.arriving import Chunk

_READ_SIZE = 16_384  # bytes: their scans must be tracked before a signal takes effect
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class StoppedError(BaseException):
    """A signal came during work that may be interrupted."""


class StandardInput:
    """Within this context, the first such signal is put off until the context ends. A second acts at once."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._signal: int | None = None
        self._is_interruptible = False

    def __enter__(self) -> Self:
        if sys.stdin is None:
            raise InputError("standard input is closed. Pipe a table into it, or give a file's name.")
        if threading.current_thread() is threading.main_thread():
            for number in _STOPS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._stop)
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self._restore_handlers()
        if self._signal is not None and error_type is None:
            signal.raise_signal(self._signal)

    @property
    def is_stopped(self) -> bool:
        return self._signal is not None

    def has_ended(self) -> bool:
        """Once the chunks have run out: whether the input ended of itself."""
        return not self.is_stopped

    def chunks(self) -> Iterator[Chunk]:
        while content := self._read():
            yield Chunk(content, is_all=len(content) < _READ_SIZE)
        if self.is_stopped:
            yield Chunk(b"", is_all=True, is_cut_short=True)

    def _read(self) -> bytes:
        """Whatever has arrived, after waiting if nothing has."""
        content = b""
        with suppress(StoppedError), self.interruptible():
            content = sys.stdin.buffer.read1(_READ_SIZE)  # type: ignore[union-attr]
        return content

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """For work that may take very long. A signal, even an earlier one, raises StoppedError."""
        self._is_interruptible = True
        try:
            if self.is_stopped:
                raise StoppedError
            yield
        finally:
            self._is_interruptible = False

    def _stop(self, number: int, _: object) -> None:
        self._signal = number
        self._restore_handlers()
        if self._is_interruptible:
            raise StoppedError

    def _restore_handlers(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
