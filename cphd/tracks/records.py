"""What every way of making tracks returns, in hindsight or live."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from cphd.estimates.records import FilterRecord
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


def shown(rows: Tracks, moments: Ints, reporters_only: bool) -> Tracks:
    """From a row for each look to one for each time, numbered by `moments`: that of the track's last look."""
    if reporters_only:
        rows = Tracks._make(field[rows.detections >= 0] for field in rows)
    if len(moments) == moments[-1] + 1:
        return rows
    keys = moments[rows.scans] * (rows.ids.max(initial=0) + 1) + rows.ids
    last = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
    return Tracks._make(field[last] for field in rows._replace(scans=moments[rows.scans]))


class Look(NamedTuple):
    """One sensor's scan, which the filter has taken in."""

    points: Floats  # (n, m)
    record: FilterRecord
    sensor: int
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
