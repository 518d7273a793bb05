"""What every way of making tracks returns, in hindsight or live."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from cphd.estimates.scan import Record
from cphd.numerics.arrays import Floats, Ints
from cphd.recursion.protocol import Generator


class Tracks(NamedTuple):
    """A row for each track at each scan of its life, in order of scan and id."""

    scans: Ints  # (rows,)
    ids: Ints  # (rows,), from 1
    parents: Ints  # (rows,), 0 for none
    states: Floats  # (rows, d)
    covariances: Floats  # (rows, d, d)
    detections: Ints  # (rows,), counted through the whole run, or -1 for a miss


def all_of(parts: list[Tracks]) -> Tracks:
    return Tracks._make(map(np.concatenate, zip(*parts, strict=True)))


class Look(NamedTuple):
    """A scan that the filter has taken in."""

    points: Floats  # (n, m)
    record: Record
    counted: int  # the detections before it
    features: Floats | None = None  # (n, f)


Recent = TypeVar("Recent")  # nested NamedTuples and tuples of arrays, so that checkpoints can hold it


class Window(Protocol[Recent]):
    """Hindsight over the latest scans. No method changes its input."""

    @property
    def memory(self) -> type[Recent]: ...

    def advance(self, recent: Recent | None, look: Look, rng: Generator) -> Recent:
        """With one more scan, and without those that no longer matter."""

    def report(self, recent: Recent, age: int, rng: Generator) -> tuple[Recent, Tracks]:
        """The rows of the scan that is `age` before the last, as scan 0. Each is asked for once, in order."""
