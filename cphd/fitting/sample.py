"""The part of a large table on which a model is inferred, and the way back from it to the whole table."""

from bisect import bisect_left
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cphd.files.fixes import is_far_fix
from cphd.files.scans import DetectionSeries
from cphd.fitting.filter_runs import detection_count
from cphd.fitting.fit_result import Fit
from cphd.fitting.known_keys import ModelKeys, overlaid, without
from cphd.fitting.parameters import rounded
from cphd.models.axes import AXES
from cphd.models.document import changed
from cphd.models.model import Model
from cphd.models.switching import SwitchingMotion
from cphd.numerics.arrays import Bools, Floats

_SAMPLE = 6000  # detections: enough for noises to 2%, and some tens of divisions
_FEWEST_SCANS = 15
# Each scan has a cost of its own, so a sparse scene makes do with so many, if they hold so many detections.
_MANY_SCANS = 150
_SMALL_SAMPLE = 1500
_PAUSE = 100  # usual intervals
_REPORTS_EACH = 20  # of a target, in a sample of reports
_REPORT_TIMES = (500, 2000)  # the fewest and the most time stamps in it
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


def has_enough_scans(scans: DetectionSeries) -> bool:
    """For a model to be inferred."""
    return sum(len(points) > 0 for points in scans.points) >= 3


def size_for_inference(scans: DetectionSeries) -> tuple[bool, int]:
    """By which the group is chosen that says most about a model."""
    return has_enough_scans(scans), detection_count(scans)


def without_far_fixes(scans: DetectionSeries) -> DetectionSeries:
    """One wild fix would make the region, and so every density, wrong by orders of magnitude."""
    is_far = is_far_fix(np.concatenate(scans.points))
    if not is_far.any():
        return scans
    return scans.with_only(np.split(~is_far, np.cumsum([len(points) for points in scans.points])[:-1]))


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
    """Of the fullest part of the run that has no long pause."""
    pauses = np.flatnonzero(is_pause(scans.times)) + 1
    totals = np.cumsum([0, *map(len, scans.points)])
    start, stop = max(
        pairwise([0, *pauses.tolist(), len(scans.times)]), key=lambda part: totals[part[1]] - totals[part[0]]
    )
    middle = int(np.searchsorted(totals, (totals[start] + totals[stop]) / 2))

    def around(count: int) -> slice:
        first = max(min(middle - count // 2, stop - count), start)
        return slice(first, min(first + count, stop))

    def size(count: int) -> int:
        return int(totals[around(count).stop] - totals[around(count).start])

    count = bisect_left(range(stop - start), _SAMPLE, key=size)
    enough = bisect_left(range(stop - start), _SMALL_SAMPLE, key=size)
    return around(max(min(count, max(enough, _MANY_SCANS)), _FEWEST_SCANS))


def is_pause(times: Floats) -> Bools:
    """For each interval between these distinct times: whether it parts two recordings."""
    gaps = np.diff(times)
    return np.asarray(gaps > _PAUSE * np.quantile(gaps, 0.5, method="lower")) if len(gaps) else gaps > 0


def sample_reports(scans: DetectionSeries, gap: float) -> DetectionSeries:
    """The first reports, of targets that report at their own times, typically `gap` apart."""
    stamps = scans.without_empty_scans()
    count = np.searchsorted(stamps.times, stamps.times[0] + _REPORTS_EACH * gap)
    return stamps.part(slice(int(np.clip(count, *_REPORT_TIMES))))


def region_around(scans: list[Floats], least_width: float = 0.0) -> RegionBounds:
    """A little more than the detections span, and at least so wide on each axis, in round numbers."""
    points = np.concatenate(scans)
    extents = np.ptp(points, axis=0)
    least_extent = _THINNEST * extents.max() if extents.any() else 1.0
    margins = np.maximum(_MARGIN * np.maximum(extents, least_extent), (least_width - extents) / 2)
    region = {}
    for axis, values, margin in zip(AXES, points.T, margins, strict=False):
        decimals = 1 - int(np.floor(np.log10(margin)))
        low = round(float(values.min() - margin), decimals)
        high = round(float(values.max() + margin), decimals)
        region[axis] = [low, high]
    return region


def volume_of(region: RegionBounds) -> float:
    return float(np.prod([high - low for low, high in region.values()]))


def for_whole_table(
    fit: Fit, sample: SceneSample, scans: DetectionSeries, region: RegionBounds, known: ModelKeys
) -> Fit:
    """The sample's fit, with the region, the initial targets and the rates of all the `scans`."""
    factors = {
        "clutter.rate": 1 / sample.share,
        **{f"birth.{index}.rate": 1 / sample.share for index in range(len(fit.model.birth))},
        "initial.0.rate": max(len(scans.points[0]), 1) / max(len(sample.scans.points[0]), 1),
    }
    table = fit.parameters.set_index("parameter")
    changes: ModelKeys = {"clutter.region": region}
    for key, factor in factors.items():
        if key in table.index:
            table.loc[key, ["start", "estimate", "low", "high"]] *= factor
            changes[key] = rounded(table["estimate"][key], 6)
    # With modes, all that was stated of the motion is in each of them.
    dropped = ["spawn", "motion"] if isinstance(fit.model.motion, SwitchingMotion) else ["spawn"]
    model = Model(**overlaid(changed(fit.model, changes), without(known, *dropped)))
    return replace(fit, model=model, parameters=table.reset_index())
