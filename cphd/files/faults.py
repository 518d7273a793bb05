"""Faults that show in the table itself. Each is a sentence with its cause, place and cure."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cphd.files.fixes import far_fixes
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats, Ints
from cphd.tables.names import Wanted, names_a_recording
from cphd.tables.table import Table

_LEAST_SCANS = 3  # of each group
_MOST_GROUPS = 2000
_JUMP = 3.0  # times the usual distance to the next scan's nearest detection
_COARSEST_DEGREES = 0.1  # a sensor's noise of 11 km


def faults_of(
    table: Table, compiled: CompiledModel, rows: Ints, scan: Ints, points: Floats
) -> tuple[str, ...]:
    """`rows` are the table's detections in order of scan; `scan` and `points` are theirs."""
    if not len(rows):
        return ()
    is_on_map = all(sensor.projection for sensor in compiled.sensors)
    return (
        *_repeats(table, rows, scan, points),
        *_depth(table, compiled),
        *(far_fixes(table, compiled.projection, rows, points) if is_on_map and compiled.projection else ()),
        *_units(table, compiled, points),
        *_groups(table, rows, scan, points),
    )


def _repeats(table: Table, rows: Ints, scan: Ints, points: Floats) -> Iterator[str]:
    copies = rows[1:][(np.diff(scan) == 0) & (np.diff(points, axis=0) == 0).all(axis=1)]
    if len(copies):
        count = f"{len(copies):,} rows repeat" if len(copies) > 1 else "1 row repeats"
        yield (
            f"{table.place(copies.min())}: from here, {count} another exactly in time and place. Each "
            "counts as a detection, and may become a false track or daughter. Remove the repeats."
        )


def _depth(table: Table, compiled: CompiledModel) -> Iterator[str]:
    if compiled.model.detection_columns != ("x", "y"):
        return
    position = Wanted(("time", "x", "y", "z")).match(table.header, table.source, strict=False).get("z")
    if position is None:
        return
    heading = table.header[position]
    if heading in table.cells and heading not in table.headings.values():
        values = table.numbers(heading, lenient=True)
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values):
            yield (
                f"{table.source}: z (column '{heading}') varies from {values.min():.6g} to "
                f"{values.max():.6g}, but the model ignores it, so targets at different depths may be "
                "confused. Set dimensions = 3 under [motion], and give clutter.region a z."
            )


def _units(table: Table, compiled: CompiledModel, points: Floats) -> Iterator[str]:
    if not compiled.measures_position or compiled.projection or len(points) < 10:
        return
    noise = np.sqrt(np.diag(compiled.primary_sensor.measurement.covariance))
    spans = np.ptp(points, axis=0)
    named = all(re.match(r"l(at|on|ng)", table.headings.get(axis, ""), re.IGNORECASE) for axis in "xy")
    if (named and noise[:2].min() > _COARSEST_DEGREES) or (spans.any() and (noise > spans).all()):
        degrees = named or (
            points.shape[1] > 1
            and abs(points[:, :2]).max() <= 360
            and abs(points[:, :2]).max(axis=0).min() <= 90
        )
        cure = 'If they are degrees and the model is in metres, set kind = "geodetic" under [sensor].'
        yield (
            f"{table.source}: the detections span only {spans.max():.3g}, against a sensor's noise of "
            f"{noise.min():.3g}, so the units seem to differ. "
            f"{cure if degrees else 'Write the model in theirs.'}"
        )


def _groups(table: Table, rows: Ints, scan: Ints, points: Floats) -> Iterator[str]:
    """A column that parts separate recordings: by its name, or since the table is one after another."""
    for column in table.cells:
        cells = table.cells[column]
        if column in table.headings or (cells.dtype.kind == "f" and (cells.iloc[:1000] % 1 > 0).any()):
            continue
        codes = pd.factorize(cells.astype("string") if cells.dtype == object else cells)[0]
        count = codes.max() + 1
        own = codes[rows]
        if not 2 <= count <= _MOST_GROUPS or own.min() < 0:
            continue
        visits = np.unique(scan * count + own)
        if np.median(np.bincount(visits % count)) < _LEAST_SCANS:
            continue
        named = names_a_recording(column)
        shared = len(visits) > len(np.unique(scan))
        in_blocks = np.count_nonzero(np.diff(codes)) == count - 1
        if shared:  # with one row at a time, it is an id
            likely = (named or in_blocks) and len(rows) > (1 if named else 1.5) * len(visits) - named
        else:
            changes = scan[1:][np.diff(own) != 0]
            likely = len(changes) == count - 1 and (named or _jumps(scan, points, changes))
        if likely:
            yield (
                f"{table.source}: the column '{column}' seems to part {count:,} separate recordings, which "
                f"{'share their times' if shared else 'follow each other'}. They were tracked as one scene, "
                f"which mixes them and invents divisions. Give --group '{column}' to track each on its own."
            )
            return


def _jumps(scan: Ints, points: Floats, changes: Ints) -> bool:
    """Whether the scene is another from each of these scans on."""
    scans = np.unique(scan)

    def move(into: int) -> float:
        before, after = (
            points[slice(*np.searchsorted(scan, [k, k + 1]))] for k in scans[into - 1 : into + 1]
        )
        return float(np.median(KDTree(before).query(after)[0]))

    firsts = np.searchsorted(scans, changes[:20])
    usual = [move(first - 1) for first in firsts if first > 1]
    return bool(usual) and bool(np.median([move(first) for first in firsts]) > _JUMP * np.median(usual))
