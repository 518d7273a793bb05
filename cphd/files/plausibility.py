"""Signs that detections and model do not belong together."""

import re
import warnings
from collections.abc import Mapping

import numpy as np

from cphd.errors import InputError, TrackingWarning
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Floats

_MANY_OUTSIDE = 0.1  # of the detections; noise and departing targets put fewer there
_TURN = 2 * np.pi


def check_against_model(
    points: Floats, sensor: SensorModel, source: str, headings: Mapping[str, str]
) -> None:
    """Check the units of angles, and that the clutter region covers the detections."""
    if not len(points):
        return
    columns = sensor.measurement.columns
    for column, values, period in zip(columns, points.T, sensor.measurement.periods, strict=True):
        if period:
            _check_angles(values, source, headings.get(column, column), degrees=period > _TURN)
    region = sensor.clutter.region
    if region is None:
        return
    outside = int((~region.contains(points)).sum())
    if outside <= _MANY_OUTSIDE * len(points):
        return
    if sensor.projection:
        points = sensor.projection.geodetic(points)
        columns = sensor.table_columns
        swapped = points[:, [1, 0, 2][: len(columns)]]
        if (
            outside == len(points)
            and abs(swapped[:, 0]).max() <= 90
            and region.contains(sensor.projection.flat(swapped)).mean() > 0.5
        ):
            raise InputError(
                f"{source}: from its first row on, no detection lies in the clutter's region, as most would "
                "with lat and lon swapped. Give --columns "
                f"lat={headings.get('lon', 'lon')},lon={headings.get('lat', 'lat')}."
            )
    spans = ", ".join(f"{c} = [{v.min():.6g}, {v.max():.6g}]" for c, v in zip(columns, points.T, strict=True))
    _warn(
        f"{source}: {outside:,} of {len(points):,} detections lie outside "
        f"{sensor.clutter.key}.region; they span {spans}. Widen the region, or "
        "check the units and which column is which."
    )


def _check_angles(values: Floats, source: str, heading: str, *, degrees: bool) -> None:
    unit, other = ("degrees", "radians") if degrees else ("radians", "degrees")
    cure = (
        f'but the model takes {unit}. Set angle_unit = "{other}" under [sensor], with its noise and region.'
    )
    if re.search(r"(?<![a-z])rad" if degrees else r"(?<![a-z])deg|°", heading.lower()):
        raise InputError(f"{source}: the column '{heading}' is in {other}, {cure}")
    if not degrees and (abs(values) > 1.1 * _TURN).mean() > _MANY_OUTSIDE:
        _warn(f"{source}: {heading} reaches {abs(values).max():.4g}, which looks like degrees, {cure}")


def _warn(message: str) -> None:
    warnings.warn(message, TrackingWarning, stacklevel=3)
