"""Which sensors looked at each time, and their detections as the filter takes them.

Inside, a geodetic sensor's points are in metres, and all are padded to the width of the widest sensor's.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cphd.errors import InputError
from cphd.files.arrays import check_points
from cphd.models.part import suggestion
from cphd.models.world import NO_SENSOR, World
from cphd.numerics.arrays import Bools, Floats

BEYOND_A_POLE = "but a latitude lies between -90 and 90. If lat and lon are swapped, exchange them."


class SensorScans(dict[int, Floats]):
    """Of one time: each sensor's number, and its points."""


def columns_of(view: World) -> tuple[str, ...]:
    return view.sensor._detection_columns(view.model.motion)


def inward(view: World, points: Floats) -> Floats:
    return view.padded(view.chart.flat(points) if view.chart and view.geodetic else points)


def outward(view: World, points: Floats) -> Floats:
    return view.chart.geodetic(view.own(points)) if view.chart and view.geodetic else view.own(points)


def scheduled(world: World, times: Floats) -> Bools:
    """(times, sensors): who looks, even with nothing to report. Others look only when they are named."""
    due = np.zeros((len(times), len(world.views)), bool)
    for column, view in zip(due.T, world.views, strict=True):
        plan = view.sensor.schedule
        column[:] = (
            plan._includes(times, world.clock)
            if plan and world.clock.regular
            else not (world.several or plan)
        )
    return due


def given_looks(points: Any, world: World, where: str) -> SensorScans:
    """From a lone sensor's points, a mapping from names to points, or a table with a column sensor."""
    if isinstance(points, SensorScans):
        return points
    if world.names and isinstance(points, pd.DataFrame) and "sensor" in points:
        # A row with no coordinates says that its sensor looked.
        filled = points.filter(world.model.detection_columns).notna().any(axis=1)
        names = points["sensor"].astype(str)
        points = {name: points[filled & (names == name)] for name in names.unique()}
    if not (world.names and isinstance(points, Mapping)):
        if world.several and len(points):
            raise InputError(f"{where}: say whose points these are, as in {{'{world.names[0]}': points}}.")
        points = {} if world.several else {None: points}
    looks = SensorScans()
    for name, own in points.items():
        if name is not None and name not in world.names:
            raise InputError(f"{where}: there is no sensor '{name}'; {suggestion(name, world.names)}")
        view = world.views[sensor := 0 if name is None else world.names.index(name)]
        rows = check_points(own, columns_of(view), where if name is None else f"{where}, sensor {name}")
        if view.geodetic and (wrong := abs(rows[:, 0]) > 90).any():
            raise InputError(f"{where}, row {wrong.argmax()}: lat is {rows[wrong][0, 0]:g}, {BEYOND_A_POLE}")
        looks[sensor] = inward(view, rows)
    return looks


def completed(given: SensorScans, world: World, time: float) -> SensorScans:
    """In the model's order, with the sensors that were due and saw nothing."""
    due = np.flatnonzero(scheduled(world, np.array([time]))[0]).tolist() if world.names else [0]
    return SensorScans(
        {s: given.get(s, np.empty((0, world.width))) for s in sorted({*given, *due}) or [NO_SENSOR]}
    )
