"""What the live tracker asks of a fixed-lag smoother, whatever holds its states."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.numerics.arrays import Floats
from cphd.tracking.tracks import Tracks


class FilteredScan(NamedTuple):
    """One sensor's scan, which the filter has taken in."""

    sensor_index: int
    points: Floats  # (n, m), padded to the width of the widest sensor
    record: FilterRecord
    first_detection: int  # the number of its first detection in the whole run
    features: Floats | None = None  # (n, f)
    noises: Floats | None = None  # as `ScanModel.row_noises`


Window = TypeVar("Window")  # nested NamedTuples and tuples of arrays, so that checkpoints can hold it


class FixedLagSmoother(Protocol[Window]):
    """Association and smoothing over a window of the latest scans. No method changes its input."""

    @property
    def window_type(self) -> type[Window]:
        """The record that holds all that it remembers."""

    def advance(self, window: Window | None, scan: FilteredScan, rng: np.random.Generator) -> Window:
        """The window with one more scan, and without those that no longer matter."""

    def report(self, window: Window, age: int, rng: np.random.Generator) -> tuple[Window, Tracks]:
        """The rows of the scan that is `age` before the last, as scan 0. Each is asked for once, in order."""
