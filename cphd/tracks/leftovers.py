"""What the detections on no track say about the model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.ndimage import median_filter

from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.boxes import points_in_boxes
from cphd.tracks.records import Tracks

_MANY, _BEYOND_CLUTTER = 0.3, 3.0  # of the detections, and times the model's own number of false ones
_AROUND = 11  # scans that say what is usual
_MISFIT, _OUTLYING = 40.0, 8.0  # in log-likelihood, and times the usual scatter
_BROKEN = 0.25  # of the detections that usually continue a track
_BY_CHANCE = 1e-5  # the expected number of such trails in a run of pure clutter
_REACH = 3.0  # standard deviations within which a trail's next point must lie
_MOST_PAIRS = 3_000_000  # of detections in consecutive scans, in the whole run; later scans are not searched


def unused(world: World, scans: DetectionSeries, tracks: Tracks) -> Iterator[str]:
    total = sum(map(len, scans.points))
    steps = np.diff(scans.times, prepend=world.clock.before(scans.times[0])) / world.clock.step
    rates = np.append([view.clutter.rate for view in world.views], 0.0)[scans.sensor_indices]
    left, expected = (
        total - int((tracks.detections >= 0).sum()),
        (rates * steps if world.report_rate else rates).sum(),
    )
    if left > _MANY * total and left > _BEYOND_CLUTTER * expected + 20:
        cure = "Check the units, the noise levels, the births' speeds and clutter.rate"
        if not (world.clock.regular or world.report_rate) and total < 2 * len(scans.times):
            cure = (
                "If each target reports at its own times, give report_rate in place of detection_probability"
            )
        yield (
            f"{left:,} of {total:,} detections are on no track and were taken for clutter, where the model "
            f"expects about {expected:,.0f} false ones. {cure}."
        )


def misfit(scans: DetectionSeries, records: list[FilterRecord], tracks: Tracks) -> Iterator[str]:
    """A scan that fits far worse than its neighbours, and that hindsight could not make sense of either."""
    if len(records) < _AROUND:
        return
    totals, counts = np.array([(record.scan.log_likelihood, record.scan.detections) for record in records]).T
    going_on = tracks.detections >= 0
    firsts = np.unique(tracks.ids, return_index=True)[1]
    going_on[firsts] &= tracks.parents[firsts] > 0
    sizes, usual = np.maximum(counts, 1), partial(median_filter, size=_AROUND, mode="mirror")
    shortfalls = usual(totals / sizes) * sizes - totals
    loose = 1 - np.bincount(tracks.scans[going_on], minlength=len(counts)) / sizes
    broken = loose - usual(loose) > _BROKEN * (1 - usual(loose))
    broken[1:] &= (counts[1:] > 0) & (counts[:-1] > 0)  # empty scans have a warning of their own
    broken[:2] = False  # where targets are first found
    scaled = shortfalls / np.sqrt(sizes)
    worst = int(np.where(broken, scaled, 0).argmax())
    if broken[worst] and shortfalls[worst] > _MISFIT and scaled[worst] > _OUTLYING * np.median(abs(scaled)):
        yield (
            f"the scan at time {scans.labels[worst]} fits far worse than the rest, and many of its "
            f"detections continue no track: its log-likelihood is {totals[worst]:.0f}, against about "
            f"{totals[worst] + shortfalls[worst]:.0f}. Look for a jolt, a flash or a wrong time there; if "
            "it is spoilt, remove it and set regular = false."
        )


def straight_trail(world: World, scans: DetectionSeries, tracks: Tracks) -> Iterator[str]:
    """Leftovers at a steady velocity, however fast, for longer than clutter would manage by chance."""
    region, sizes = world.clutter.region, list(map(len, scans.points))
    if region is None or len(sizes) < 4 or region.periods.any() or world.several or world.report_rate:
        return
    free = np.ones(sum(sizes) + 1, bool)
    free[tracks.detections] = False
    left = [
        points[kept]
        for points, kept in zip(scans.points, np.split(free[:-1], np.cumsum(sizes)[:-1]), strict=True)
    ]
    # A second difference has six times the sensor's variance, and about twice a step's.
    variances = 6 * np.diag(world.sensing.covariance)
    if (matrix := world.sensing.matrix) is not None:
        variances = variances + 2 * np.diag(matrix @ world.one_step.moves[0].covariance @ matrix.T)
    reach = np.maximum(_REACH * np.sqrt(variances), 1e-6 * region.width)
    spans = np.ptp(np.vstack([*left, region.at(np.full((1, len(reach)), 0.5))]), axis=0)
    crowd = max(float(np.mean(list(map(len, left)))), world.clutter.rate, 1.0)
    followed = crowd * np.prod(
        np.minimum(2 * reach / np.maximum(np.minimum(region.width, 2 * spans), reach), 1)
    )
    if followed > 0.3:
        return
    length, scan, place = _longest(left, scans.times, reach)
    if length > 3 and len(left) * crowd**2 * followed ** (length - 2) < _BY_CHANCE:
        where = ", ".join(f"{c} = {v:.6g}" for c, v in zip(world.sensing.columns, place, strict=True))
        yield (
            f"detections form a straight trail over {length} scans, up to time {scans.labels[scan]} at "
            f"{where}, but are on no track: the model seems to have no way to start that target. Add a "
            "[[birth]] that covers its "
            'place and speed, such as one of kind "uniform".'
        )


def _longest(left: list[Floats], times: Floats, reach: Floats) -> tuple[int, int, Floats]:
    """Its length, and the scan and place of its end. A state of the search is two consecutive points."""
    best, pairs, no_angles = (0, 0, reach), 0, np.zeros(len(reach))
    lengths: Ints = np.full((len(left[0]), len(left[1])), 2)
    for scan in range(2, len(left)):
        older, old, new = left[scan - 2 : scan + 1]
        if (pairs := pairs + len(old) * max(len(older), len(new))) > _MOST_PAIRS:
            break
        before, lengths = lengths.ravel(), np.full((len(old), len(new)), 2)
        pace = (times[scan] - times[scan - 1]) / (times[scan - 1] - times[scan - 2])
        ahead = (old + pace * (old - older[:, None])).reshape(-1, len(reach))
        starts, hits = points_in_boxes(ahead, np.tile(reach, (len(ahead), 1)), new, no_angles)
        if len(sources := np.repeat(np.arange(len(ahead)), np.diff(starts))):
            np.maximum.at(lengths, (sources % len(old), hits[: len(sources)]), before[sources] + 1)
            if lengths.max() > best[0]:
                best = int(lengths.max()), scan, new[lengths.max(axis=0).argmax()]
    return best
