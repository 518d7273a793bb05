"""What every way of making tracks returns."""

from typing import NamedTuple

from cphd.numerics.arrays import Floats, Ints


class Tracks(NamedTuple):
    """A row for each track at each scan of its life, in order of scan and id."""

    scans: Ints  # (rows,)
    ids: Ints  # (rows,), from 1
    parents: Ints  # (rows,), 0 for none
    states: Floats  # (rows, d)
    covariances: Floats  # (rows, d, d)
    detections: Ints  # (rows,), counted through the whole run, or -1 for a miss
