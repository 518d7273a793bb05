"""What the benchmarks share. Importing this first keeps the numerical libraries to one thread."""

import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
_MEGABYTE = 1e6 / (1 if sys.platform == "darwin" else 1024)  # in the unit of ru_maxrss
SCENARIOS = [
    "paper",
    "turning",
    "bearings",
    "blind-zone",
    "deployment",
    "seabed",
    "gyre",
    "long-range",
    "outliers",
    "growth",
    "lorenz",
    "re-entry",
    "vo-ma",
]


def scenario(name: str) -> Any:
    from comparisons import load_scenario

    return load_scenario(example if (example := EXAMPLES / f"{name}.toml").exists() else name)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the CPU seconds that it took."""
    started = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - started


def make_filter(backend: str, model: Any, seed: int = 0) -> Any:
    from comparisons.backends import BACKENDS

    return BACKENDS[backend](model, seed)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MEGABYTE


def command(arguments: Sequence[object], checkout: Path = ROOT, **variables: str) -> tuple[float, float]:
    """The wall-clock seconds and peak megabytes of a cphd command."""
    words, started = [sys.executable, "-m", "cphd_cli", *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(words, cwd=checkout, env=os.environ | variables, stdout=log, stderr=log)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        if child.returncode:
            log.seek(0)
            sys.exit(log.read())
    return time.perf_counter() - started, usage.ru_maxrss / _MEGABYTE


def with_error(values: Any, digits: int = 1, sign: str = "") -> str:
    """A mean, and its standard error where there is more than one value."""
    mean = f"{np.mean(values):{sign}.{digits}f}"
    if len(values) < 2:
        return mean
    return f"{mean} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is known, and then the machine that it was measured on."""
    for row in (header, ["---"] * len(header)):
        print(f"| {' | '.join(row)} |")
    for cells in rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print(f"\n{_processor()}, one thread, Python {platform.python_version()}, NumPy {np.__version__}\n")


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()
