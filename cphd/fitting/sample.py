"""The part of a large table on which a model is inferred, and the way back from it to the whole table."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys, overlaid, without
from cphd.fitting.parameters import rounded
from cphd.models.axes import AXES
from cphd.models.document import changed
from cphd.models.model import Model
from cphd.numerics.arrays import Floats

_SAMPLE = 6000  # detections: enough for noises to 2%, and some tens of divisions
_FEWEST_SCANS = 15
_REPORT_TIMES = 2000  # the time stamps in a sample of reports
_MARGIN = 0.02  # of a region, as a share of its extent
_THINNEST = 0.01  # the extent on any axis for which a margin is reckoned, as a share of the widest

RegionBounds = dict[str, list[float]]  # low and high, by axis


class SceneSample(NamedTuple):
    scans: DetectionSeries
    share: float  # of the detections of those scans: below 1 if the scene was cropped

    def known_of(self, known: ModelKeys) -> ModelKeys:
        """What is known of the whole table, as far as it holds for the sample too."""
        if self.share < 1:
            return without(known, "time", "clutter", "birth", "initial")
        return without(known, "time")


def sample_scans(scans: DetectionSeries) -> SceneSample:
    """Consecutive scans from the middle of the run, cropped to the scene's middle if they are crowded."""
    chosen = _middle_scans(scans)
    sample = scans.part(chosen)
    joined = np.concatenate(sample.points)
    if len(joined) > 2 * _SAMPLE:
        centre = np.median(joined, axis=0)
        extent = np.maximum(np.ptp(joined, axis=0), 1e-300)
        distances = (abs(joined - centre) / extent).max(axis=1)
        half_widths = np.quantile(distances, 2 * _SAMPLE / len(joined)) * extent
        sample = sample.with_only([(abs(scan - centre) <= half_widths).all(axis=1) for scan in sample.points])
    return SceneSample(sample, detection_count(sample) / max(len(joined), 1))


def _middle_scans(scans: DetectionSeries) -> slice:
    totals = np.cumsum([len(points) for points in scans.points])
    if totals[-1] <= _SAMPLE:
        return slice(None)
    first = np.searchsorted(totals, (totals[-1] - _SAMPLE) / 2)
    last = np.searchsorted(totals, (totals[-1] + _SAMPLE) / 2)
    first = max(0, min(first, last - _FEWEST_SCANS, len(totals) - _FEWEST_SCANS))
    return slice(first, max(last + 1, first + _FEWEST_SCANS))


def sample_reports(scans: DetectionSeries) -> DetectionSeries:
    """The first reports, of targets that report at their own times."""
    return scans.part(slice(_REPORT_TIMES))


def region_around(scans: list[Floats]) -> RegionBounds:
    """A little more than the detections span, in round numbers."""
    points = np.concatenate(scans)
    extents = np.ptp(points, axis=0)
    least_extent = _THINNEST * extents.max() if extents.any() else 1.0
    margins = _MARGIN * np.maximum(extents, least_extent)
    region = {}
    for axis, values, margin in zip(AXES, points.T, margins, strict=False):
        decimals = 1 - int(np.log10(margin))
        low = round(float(values.min() - margin), decimals)
        high = round(float(values.max() + margin), decimals)
        region[axis] = [low, high]
    return region


def for_whole_table(
    fit: Fit, sample: SceneSample, scans: DetectionSeries, region: RegionBounds, known: ModelKeys
) -> Fit:
    """The sample's fit, with the region, the initial targets and the rates of all the `scans`."""
    factors = {
        "clutter.rate": 1 / sample.share,
        "birth.0.rate": 1 / sample.share,
        "initial.0.rate": max(len(scans.points[0]), 1) / max(len(sample.scans.points[0]), 1),
    }
    table = fit.parameters.set_index("parameter")
    changes: ModelKeys = {"clutter.region": region}
    for key, factor in factors.items():
        if key in table.index:
            table.loc[key, ["start", "estimate", "low", "high"]] *= factor
            changes[key] = rounded(table["estimate"][key], 6)
    model = Model(**overlaid(changed(fit.model, changes), without(known, "spawn")))
    return replace(fit, model=model, parameters=table.reset_index())
