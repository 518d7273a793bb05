"""The wait after installation: each command with an empty cache of kernels, and then again."""

import argparse
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import bench

FILM = bench.EXAMPLES / "film"
COMMANDS = {
    "`track`, with no model": ["track", FILM / "detections.csv"],
    "`track`, with a model": ["track", FILM / "detections.csv", "--model", FILM / "model.toml"],
    "`compare paper`": ["compare", "paper"],
}


def twice(arguments: list, checkout: Path, scratch: str) -> list[float]:
    """Wall-clock seconds. Python's own bytecode is ready, as pip leaves it."""
    cache = {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=scratch)}
    return [
        bench.command([*arguments, "--out", tempfile.mkdtemp(dir=scratch)], checkout, **cache)[0]
        for _ in range(2)
    ]


def rows(earlier: Path | None, scratch: str) -> Iterator[list[str]]:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PYTHONPYCACHEPREFIX"] = scratch
    bench.command([*COMMANDS["`track`, with a model"], "--out", scratch])
    cases = [(name, arguments, bench.ROOT) for name, arguments in COMMANDS.items()]
    if earlier:
        cases.append(("`compare paper`, in the earlier checkout", COMMANDS["`compare paper`"], earlier))
    for name, arguments, checkout in cases:
        first, second = twice(arguments, checkout, scratch)
        yield [name, f"{first:.1f}", f"{second:.1f}", f"{first / second:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, help="the checkout of another release, to compare with")
    with tempfile.TemporaryDirectory() as folder:
        bench.print_table(
            ["command", "first, s", "second, s", "ratio"], rows(parser.parse_args().earlier, folder)
        )
