"""Detections that are given as arrays."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.limits import MAX_DETECTIONS_PER_SCAN, MAX_SCANS
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Floats
from cphd.tables.names import Wanted, metres_in_unit
from cphd.tables.table import LARGEST


def listed(source: Any) -> list[Any]:
    """What is given for each scan."""
    if not isinstance(source, Iterable) or isinstance(source, bytes) or hasattr(source, "read"):
        raise InputError(f"Give a path, a DataFrame, or an array for each scan, not {type(source).__name__}.")
    points = list(islice(source, MAX_SCANS + 1))
    if not 1 <= len(points) <= MAX_SCANS:
        raise InputError(f"A run needs 1 to {MAX_SCANS:,} scans. For an endless stream, use step().")
    return points


def points_by_scan(source: Any, columns: Sequence[str]) -> list[Floats]:
    """Check an array for each scan."""
    points = listed(source)
    sizes = [len(scan) for scan in points if _is_plain(scan, len(columns))]
    if (
        len(sizes) == len(points) and max(sizes) <= MAX_DETECTIONS_PER_SCAN
    ):  # the usual case: check all at once
        rows = np.ascontiguousarray(np.concatenate(points))
        if abs(rows).max(initial=0) <= LARGEST:
            return [rows[first:last] for first, last in pairwise(accumulate(sizes, initial=0))]
    return [check_points(scan, columns, f"scan {k}") for k, scan in enumerate(points, 1)]


def _is_plain(scan: Any, width: int) -> bool:
    return type(scan) is np.ndarray and scan.dtype == np.float64 and scan.shape[1:] == (width,)


def check_points(points: Any, columns: Sequence[str], where: str) -> Floats:
    """One scan as a fresh (n, m) array. A flat list is one point, or n points if m is 1."""
    width = len(columns)
    units = np.ones(width)
    if isinstance(points, pd.DataFrame) and len(points):
        header = [str(name) for name in points.columns]
        positions = Wanted(tuple(columns)).match(header, where)
        if "alt" in columns:
            units[columns.index("alt")] = metres_in_unit(header[positions["alt"]])
        points = (
            points.iloc[:, [positions[name] for name in columns]].astype(object).to_numpy(na_value=np.nan)
        )
    try:
        array = np.asarray(points)
        if array.dtype.kind not in "iufO" or np.ma.is_masked(points):
            raise TypeError
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{where}: the points must be rows of real numbers ({', '.join(columns)})."
        ) from None
    if array.ndim != 2 or array.shape[1] != width:
        if array.size and not (array.ndim == 1 and width in (1, len(array))):
            raise InputError(
                f"{where}: the points have shape {array.shape}, not (n, {width}). Give a row of "
                f"{', '.join(columns)} for each detection, or [] for an empty scan."
            )
        array = array.reshape(-1, width)
    check_size(len(array), where)
    if len(array) and not abs(array).max() <= LARGEST:
        row, column = np.argwhere(~(abs(array) <= LARGEST))[0]
        raise InputError(
            f"{where}, row {row}: {columns[column]} is {array[row, column]}, but it must be finite and "
            f"within {LARGEST:g}. Mend it, or leave the detection out."
        )
    array *= units
    return array


def split_further_columns(given: Any, sensor: SensorModel, where: str) -> tuple[Any, dict[str, Floats]]:
    """One scan's coordinates, and its `further_columns` by name. An array has those last, if at all."""
    further = sensor.further_columns
    width = len(sensor.table_columns)
    if not further:
        return given, {}
    try:
        if isinstance(given, pd.DataFrame) and len(given):
            positions = Wanted((*sensor.table_columns, *further)).match(list(map(str, given.columns)), where)
            columns = (given.iloc[:, positions[name]].to_numpy(float, na_value=np.nan) for name in further)
            return given, dict(zip(further, columns, strict=True))
        rows = np.atleast_2d(np.array(given, dtype=float))
    except InputError:
        raise
    except (TypeError, ValueError):
        names = ", ".join((*sensor.table_columns, *further))
        raise InputError(f"{where}: the points must be rows of real numbers ({names}).") from None
    if rows.shape[1:] != (width + len(further),) or (width == 1 and np.ndim(given) == 1):
        return given, {}
    return rows[:, :width], dict(zip(further, rows.T[width:], strict=True))


def check_size(count: int, where: str) -> None:
    if count > MAX_DETECTIONS_PER_SCAN:
        raise InputError(
            f"{where}: {count:,} detections in one scan are past the limit of {MAX_DETECTIONS_PER_SCAN:,}. "
            "Check the times and the step."
        )
