"""The error of rounding in recorded coordinates, without which repeated positions would seem noiseless."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cphd.files.sensor_scans import to_table_columns
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats

_METRES_PER_DEGREE = 111_195.0
_FINEST = 1e-7  # of the scene's extent: about what single precision keeps
_OFF_GRID = 1e-6  # of the resolution
_OFF_LATTICE = 1e-3  # of its step
_FEWEST_GAPS = 3  # between distinct values
_FEWEST_STEPS = 100  # of a lattice, across the scene
_SAMPLE = 2000  # detections
_FLICKER_SAMPLE = 20_000  # detections
_NEAR = 3.0  # times the usual step along the other axes
_BEYOND_CHANCE = 3.0  # standard deviations of a Poisson count


class Rounding(NamedTuple):
    """Half of the positions' resolution, as of a value that flickers: the least noise of a sensor."""

    finest_std: float = 0.0
    coarser_stds: Mapping[str, float] = {}  # of the axes that were rounded more, as a stack's slices are

    def std_of(self, axis: str) -> float:
        return self.coarser_stds.get(axis, self.finest_std)

    def at_least(self, other: "Rounding") -> "Rounding":
        axes = {*self.coarser_stds, *other.coarser_stds}
        stds = {axis: max(self.std_of(axis), other.std_of(axis)) for axis in sorted(axes)}
        return Rounding(max(self.finest_std, other.finest_std), stds)


def rounding_of(compiled: CompiledModel, scans: list[Floats]) -> Rounding:
    """Of the detections of consecutive scans; none if they are no positions."""
    points = np.concatenate(scans)
    if not (compiled.measures_position and len(points)):
        return Rounding()
    sample = points[:: 1 + len(points) // _SAMPLE]
    finest = _FINEST * (np.ptp(sample, axis=0).max() or abs(sample).max() or 1.0)
    if compiled.projection:
        degrees = to_table_columns(compiled.primary_sensor, sample)[:, :2]
        shared_step = _decimal_step(degrees, finest / _METRES_PER_DEGREE) * _METRES_PER_DEGREE
    else:
        shared_step = max(_decimal_step(sample, finest), _lattice_step(sample, finest))
    shared_step = float(max(shared_step, finest))

    pairs = list(pairwise(scans))[:: 1 + len(points) // _FLICKER_SAMPLE]
    stds = {}
    for index, axis in enumerate(compiled.primary_sensor.measurement.columns):
        step = _least_gap(points[:, index], finest)
        is_coarser = step > shared_step * (1 + _OFF_LATTICE)
        stds[axis] = step / 2 if is_coarser and _flickers(pairs, index, step, finest) else shared_step / 2
    finest_std = min(stds.values())
    return Rounding(finest_std, {axis: std for axis, std in stds.items() if std > finest_std})


def _decimal_step(values: Floats, finest: float) -> float:
    """The power of ten of which all values are multiples; or the first at or below `finest`."""
    # Whole numbers that happen to be round say no more, and tiny ones are not 0.
    step = min(1.0, 10 ** np.floor(np.log10(abs(values).max() or 1.0)))
    while step > finest and abs(values / step - np.rint(values / step)).max() > _OFF_GRID:
        step /= 10
    return float(step)


def _lattice_step(points: Floats, finest: float) -> float:
    """As of pixels that were scaled to another unit; or 0. A few targets in a row make no lattice."""
    gaps = np.diff(np.sort(points, axis=0), axis=0).ravel()
    gaps = gaps[gaps > finest]
    if len(gaps) < _FEWEST_GAPS:
        return 0.0
    steps = gaps / gaps.min()
    is_lattice = (
        abs(steps - np.rint(steps)).max() < _OFF_LATTICE and steps.sum() > _FEWEST_STEPS * points.shape[1]
    )
    return float(gaps.min()) if is_lattice else 0.0


def _least_gap(values: Floats, finest: float) -> float:
    """Between distinct values; or 0 if there are none."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > finest]
    return float(gaps.min()) if len(gaps) else 0.0


def _flickers(pairs: list[tuple[Floats, Floats]], axis: int, step: float, finest: float) -> bool:
    """Whether targets pass between an axis's neighbouring levels, which are a `step` apart.

    Rounded values do, and exact ones such as lanes do not. A passage shows in two consecutive scans: a
    detection has no successor on its own level, and one on the next level has no predecessor. Misses give the
    same sign by chance, in so far as targets on neighbouring levels lie beside each other.
    """
    pairs = [(before, after) for before, after in pairs if len(before) and len(after)]
    if not pairs:
        return False
    levels = _Levels(axis, step, across=max(np.ptp(np.vstack(pair), axis=0).max() for pair in pairs) + step)
    onwards = [levels.distances(before, after) for before, after in pairs]
    usual = np.median(np.concatenate(onwards))
    if (
        usual >= levels.across
    ):  # most leave their level at every scan, so rounding is the least of their moves
        return False
    near = _NEAR * usual + finest
    passages = 0
    by_chance = 0.0
    for (before, after), onward in zip(pairs, onwards, strict=True):
        ends = before[onward > near]
        starts = after[levels.distances(after, before) > near]
        passages += levels.count_beside(ends, starts, near)
        # By chance, an end has a neighbour beside it, and that neighbour happens to be a start.
        share_with_neighbour = levels.count_beside(before, before, near) / len(before)
        by_chance += len(ends) * share_with_neighbour * len(starts) / len(after)
    return bool(passages > by_chance + _BEYOND_CHANCE * np.sqrt(by_chance))


class _Levels(NamedTuple):
    """The values of one axis, as separate planes in which distances are measured along the other axes."""

    axis: int
    step: float
    across: float  # more than the scene's width

    def distances(self, origins: Floats, others: Floats, shift: int = 0) -> Floats:
        """From each origin to the nearest other that is so many levels up; at least `across` if none is."""
        lowest = min(origins[:, self.axis].min(), others[:, self.axis].min())

        def spread_out(points: Floats, shift: int) -> Floats:
            spread = points.copy()
            spread[:, self.axis] = (
                2 * self.across * (np.rint((points[:, self.axis] - lowest) / self.step) + shift)
            )
            return spread

        return np.asarray(KDTree(spread_out(others, 0)).query(spread_out(origins, shift))[0])

    def count_beside(self, origins: Floats, others: Floats, near: float) -> int:
        """The origins that have another so near them on a neighbouring level."""
        if not (len(origins) and len(others)):
            return 0
        nearest = np.minimum(self.distances(origins, others, 1), self.distances(origins, others, -1))
        return int((nearest <= near).sum())
