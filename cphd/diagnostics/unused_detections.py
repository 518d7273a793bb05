"""What the detections on no track say about the model. Each check yields a message, or nothing."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median_filter

from cphd.diagnostics.trails import longest_straight_trail
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.files.schedule import BY_SWEEP
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats
from cphd.tracking.tracks import MISS, Tracks

_MANY = 0.3  # of the detections
_MOST = 0.7
_NEARLY_ALL = 0.99
_FEWEST = 20  # detections
_BEYOND_CLUTTER = 3.0  # times the model's own number of false ones
_AROUND = 11  # scans that say what is usual
_MISFIT = 40.0  # in log-likelihood
_OUTLYING = 8.0  # times the usual scatter
_BROKEN = 0.25  # of the detections that usually continue a track
_BY_CHANCE = 1e-5  # the expected number of such trails in a run of pure clutter
_TOLERANCE = 3.0  # standard deviations within which a trail's next point must lie
_TOO_CROWDED = 0.3  # the expected false detections in that box, past which trails say nothing


def too_many_unused(compiled: CompiledModel, scans: DetectionSeries, tracks: Tracks) -> Iterator[str]:
    """Far more detections on no track than the model has clutter; or nearly all, whatever it has."""
    total = sum(map(len, scans.points))
    unused = total - int((tracks.detections != MISS).sum())
    entries = (*compiled.model.birth, *compiled.model.initial)
    expects_no_targets = bool(entries) and all(entry.rate == 0 for entry in entries)
    if unused <= _MANY * total or expects_no_targets:
        return
    expected = sum(scan_model.clutter.rate for scan_model in scans.scan_models(compiled))
    is_nearly_all = total >= _FEWEST and unused >= _NEARLY_ALL * total
    if expected > _BEYOND_CLUTTER * unused:  # then so little clutter is a doubt in itself
        is_nearly_all = total >= _FEWEST and unused >= _MOST * total
    if unused <= _BEYOND_CLUTTER * expected + 20 and not is_nearly_all:
        return
    cure = (
        own_times_cure(compiled, scans)
        or "Check the units, the noise levels, clutter.rate, and the spread of births and initial targets"
    )
    yield (
        f"{unused:,} of {total:,} detections are on no track and were taken for clutter, where the model "
        f"expects about {expected:,.0f} false ones. {cure}."
    )


def own_times_cure(compiled: CompiledModel, scans: DetectionSeries) -> str | None:
    """If nearly every detection was taken for a scan of its own."""
    if compiled.clock.regular or compiled.report_rate or sum(map(len, scans.points)) >= 2 * len(scans.times):
        return None
    if len(compiled.sensors) > 1:
        return f"If each plot has its own time, {BY_SWEEP}"
    return "If each target reports at its own times, give report_rate in place of detection_probability"


def spoilt_scan(
    compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord], tracks: Tracks
) -> Iterator[str]:
    """A scan that fits far worse than its neighbours, and that the tracks could not make sense of either."""
    if len(records) < _AROUND or not compiled.has_one_full_scan_per_time:
        return
    log_likelihoods = np.array([record.scan.log_likelihood for record in records])
    counts = np.array([record.scan.detections for record in records])
    sizes = np.maximum(counts, 1)
    shortfalls = _usual(log_likelihoods / sizes) * sizes - log_likelihoods

    continues = tracks.detections != MISS
    _, first_rows = np.unique(tracks.ids, return_index=True)
    continues[first_rows] &= tracks.parents[first_rows] > 0
    loose = 1 - np.bincount(tracks.scans[continues], minlength=len(counts)) / sizes
    is_broken = loose - _usual(loose) > _BROKEN * (1 - _usual(loose))
    is_broken[1:] &= (counts[1:] > 0) & (counts[:-1] > 0)  # empty scans have a warning of their own
    is_broken[:2] = False  # where targets are first found

    scaled = shortfalls / np.sqrt(sizes)
    worst = int(np.where(is_broken, scaled, 0).argmax())
    is_outlying = shortfalls[worst] > _MISFIT and scaled[worst] > _OUTLYING * np.median(abs(scaled))
    if is_broken[worst] and is_outlying:
        yield (
            f"the scan at time {scans.labels[worst]} fits far worse than the rest, and many of its "
            f"detections continue no track: its log-likelihood is {log_likelihoods[worst]:.0f}, against "
            f"about {log_likelihoods[worst] + shortfalls[worst]:.0f}. Look for a sudden shift, a flash or a "
            "wrong time there; if it is spoilt, remove it and set regular = false."
        )


def _usual(values: Floats) -> Floats:
    return median_filter(values, size=_AROUND, mode="mirror")


def straight_trail(compiled: CompiledModel, scans: DetectionSeries, tracks: Tracks) -> Iterator[str]:
    """Unused detections at a steady velocity, however fast, for longer than clutter would manage."""
    sensor = compiled.primary_sensor
    region = sensor.clutter.region
    if (
        region is None
        or region.periods.any()
        or len(scans.points) < 4
        or not compiled.has_one_full_scan_per_time
    ):
        return
    unused = _unused_by_scan(scans, tracks)

    # A second difference has six times the sensor's variance, and about twice a step's.
    variances = 6 * np.diag(compiled.typical_noise(sensor, float(scans.times[0])).covariance)
    matrix = sensor.measurement.matrix
    if matrix is not None:
        variances = variances + 2 * np.diag(matrix @ compiled.one_step.survivors[0].covariance @ matrix.T)
    tolerance = np.maximum(_TOLERANCE * np.sqrt(variances), 1e-6 * region.width)

    # The number of false detections in such a box, were they spread over the space that they seem to fill.
    middle = region.at(np.full((1, len(tolerance)), 0.5))
    filled = np.minimum(region.width, 2 * np.ptp(np.vstack([*unused, middle]), axis=0))
    per_scan = max(float(np.mean([len(points) for points in unused])), sensor.clutter.rate, 1.0)
    per_box = per_scan * np.prod(np.minimum(2 * tolerance / np.maximum(filled, tolerance), 1))
    if per_box > _TOO_CROWDED:
        return

    trail = longest_straight_trail(unused, scans.times, tolerance)
    if trail.length > 3 and len(unused) * per_scan**2 * per_box ** (trail.length - 2) < _BY_CHANCE:
        yield (
            f"detections form a straight trail over {trail.length} scans, up to time "
            f"{scans.labels[trail.last_scan]} at {sensor.measurement.describe(trail.last_point)}, but are "
            f"on no track: the model seems to have no way to start that target. {start_cure(compiled)}"
        )


def start_cure(compiled: CompiledModel) -> str:
    """For a target that the model does not pick up."""
    if not len(compiled.one_step.births.uniform.weights):
        return 'Add a [[birth]] that covers its place and speed, such as one of kind "uniform".'
    speeds = "the births' std, or " if len(compiled.columns) > len(compiled.position) else ""
    return f"It may move faster than the model allows: raise {speeds}motion.noise_std."


def _unused_by_scan(scans: DetectionSeries, tracks: Tracks) -> list[Floats]:
    ends = np.cumsum([len(points) for points in scans.points])
    is_unused = np.ones(ends[-1], bool)
    is_unused[tracks.detections[tracks.detections != MISS]] = False
    return [points[kept] for points, kept in zip(scans.points, np.split(is_unused, ends[:-1]), strict=True)]
