"""The pictures of `cphd track`. Loading matplotlib takes as long as many a run, so it goes on beside it."""

import multiprocessing
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

import cloudpickle

from cphd.files.atomic import atomic_path
from cphd.result import Result

PICTURE_FILES = ("tracks.png", "count.png", "family.png")


@contextmanager
def painter(folder: Path) -> Iterator[Callable[[Result], None]]:
    """Yields a function to call with the result. Its pictures are in the folder when the block ends."""
    if not _second_process_helps():
        yield lambda result: _write_pictures(result, folder)
        return
    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(receiver, sender, folder))
    process.start()
    receiver.close()
    results = []

    def paint(result: Result) -> None:
        results.append(result)
        with suppress(BrokenPipeError):
            sender.send_bytes(cloudpickle.dumps(result))

    try:
        yield paint
    finally:
        sender.close()
        if not results:
            process.terminate()
        process.join()
    if results and process.exitcode:  # try again here, where an error reaches the user
        _write_pictures(results[0], folder)


def _second_process_helps() -> bool:
    """Only a fork starts fast enough, and it is safe only on Linux with no other Python thread."""
    if sys.platform != "linux" or threading.active_count() > 1 or "matplotlib" in sys.modules:
        return False
    return len(os.sched_getaffinity(0)) > 1


def _serve(receiver: Connection, sender: Connection, folder: Path) -> None:
    sender.close()  # so that the pipe ends, and this process with it, if the command is killed
    try:
        from cphd.pictures.canvas import figure_of, new_figure

        figure_of(new_figure("Load the fonts", 3, 3)[0]).canvas.draw()
        result = pickle.loads(receiver.recv_bytes())
        # The first picture takes as long as the others together, and the command's own core is soon free.
        helper = multiprocessing.get_context("fork").Process(target=_write_quietly, args=(result, folder))
        helper.start()
        _write_pictures(result, folder, PICTURE_FILES[1:])
        helper.join()
        sys.exit(helper.exitcode)
    except (Exception, KeyboardInterrupt):
        sys.exit(1)


def _write_quietly(result: Result, folder: Path) -> None:
    try:
        _write_pictures(result, folder, PICTURE_FILES[:1])
    except (Exception, KeyboardInterrupt):
        sys.exit(1)


def _write_pictures(result: Result, folder: Path, names: tuple[str, ...] = PICTURE_FILES) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from cphd.pictures import count_figure, family_figure, tracks_figure

    figures = dict(zip(PICTURE_FILES, (tracks_figure, count_figure, family_figure), strict=True))
    for name in names:
        with atomic_path(folder / name) as temporary:
            FigureCanvasAgg(figures[name](result)).print_png(temporary, pil_kwargs={"compress_level": 1})
