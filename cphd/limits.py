"""Sizes past which input is refused at once, as a likely slip or as more than the machine can hold."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from cphd.errors import InputError

LONG_GAP = 1000  # steps between two scans that arrive, past which the time is in doubt and the gap is hurried
MAX_SCANS = 2_000_000  # in one file, or skipped by one online step
MAX_DETECTIONS_PER_SCAN = 1_000_000
MAX_DETECTIONS = 50_000_000  # in one file
MAX_GROUPS = 10_000
MAX_LAG = 1_000  # scans; each scan's work grows with it
MAX_PARTICLES = 20_000_000
MAX_TARGETS = 1_000_000  # the top of the cardinality's support

TOO_MANY_TARGETS = f"more than the limit of {MAX_TARGETS:,} targets; lower the initial, birth or spawn rates"


@cache
def machine_memory() -> float:
    """In bytes. Past it, most systems kill a process rather than refuse it."""
    most = math.inf
    with suppress(AttributeError, ValueError):  # Windows, which does refuse
        most = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for container in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            most = min(most, int(Path("/sys/fs/cgroup", container).read_text()))
    return most


def require_memory(needed: float, subject: str, cure: str) -> None:
    if needed > (most := machine_memory()):
        raise InputError(
            f"{subject} need over {needed / 1e9:,.1f} GB, more than the memory ({most / 1e9:,.1f} GB); {cure}"
        )
