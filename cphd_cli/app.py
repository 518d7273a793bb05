"""The commands, and how their errors and warnings reach the user."""

import atexit
import errno
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Annotated

import typer

from cphd_cli.compare import compare
from cphd_cli.fit import fit
from cphd_cli.progress import discard_output, listening
from cphd_cli.report import report
from cphd_cli.score import score
from cphd_cli.simulate import simulate
from cphd_cli.track import track

_USER_MISTAKE = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (track, fit, score, simulate, compare, report):
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cphd {version('cphd')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Track targets that split: the CPHD filter with spawning, on a Gaussian mixture or on particles."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 2, and a message rather than a traceback, after a user's mistake."""
    if arguments is None:
        _set_up_process()
    with warnings.catch_warnings(), _notes_shown():
        say = _printer("warning")
        warnings.showwarning = lambda message, *_, **__: say(str(message))
        try:
            _run(arguments)
        except ValueError as error:
            from cphd.errors import InputError  # here, so that --help loads no numerical library

            if not isinstance(error, InputError):
                raise
            print(f"cphd: error: {error}", file=sys.stderr)
            sys.exit(_USER_MISTAKE)
        except MemoryError:
            print("cphd: error: there is not enough memory; use fewer particles or rows.", file=sys.stderr)
            sys.exit(_USER_MISTAKE)


def _run(arguments: Sequence[str] | None) -> None:
    try:
        try:
            app(arguments, prog_name="cphd")
        finally:
            sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        discard_output()
        cure = "Make room on the disk, or write elsewhere."
        print(f"cphd: error: cannot write the output: {error.strerror}. {cure}", file=sys.stderr)
        sys.exit(_USER_MISTAKE)


def _set_up_process() -> None:
    """Settings for a process that runs one command and nothing else."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names that the terminal cannot show
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are tiny, and idle threads spin
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own keeps what tables have freed
    # Leave as Ctrl-C does, so that a file that is half written is removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Imports make a million lasting objects. Searching them for cycles, then and at exit, takes a second.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)


def _printer(kind: str) -> Callable[[str], None]:
    """Prints each message once. Python forgets which warnings it has shown whenever a filter changes."""
    said = set[str]()

    def say(message: str) -> None:
        if message not in said:
            said.add(message)
            print(f"cphd: {kind}: {message}", file=sys.stderr)

    return say


def _notes_shown() -> AbstractContextManager[None]:
    """How files were read and written, each said once."""
    say = _printer("note")
    return listening("cphd.files", logging.INFO, lambda record: say(record.getMessage()))
