"""The sensor linearised for the guided proposal: once for each cloud or, where it bends, for each source.

Slopes only choose and guide particles, whose weights then correct for them, so they need not be exact.
"""

from collections.abc import Sequence

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import EVERY, Moments, deviations_of, linear_moments, slopes
from smc_cphd.records import CloudLinearisation, Draw, Linearisation, Sources
from smc_cphd.vectorised import matrix_product

_SAMPLE_EVERY = 48  # sources at which the slope is taken; a cloud's first and last are sampled too
_CURVED = 1.02  # the variance of a detection, over what its cloud's one slope gives
_WIDE = 1 / 8  # of a turn


def cloud_of_each(sources: Sources) -> Ints:
    """The cloud of each source, (n,)."""
    return np.repeat(np.arange(len(sources.covariances)), sources.clouds[1:] - sources.clouds[:-1])


def _linearise_sources(
    scan_model: ScanModel, sources: Sources, expected: Floats, rows: Ints, columns: Sequence[int]
) -> Linearisation:
    """At each of these sources, by forward differences along these state columns."""
    measurement = scan_model.measurement
    clouds = np.searchsorted(sources.clouds, rows, side="right") - 1
    scales = deviations_of(sources.covariances).take(clouds, 0)
    states = sources.centres.take(rows, 1).T
    known = expected.take(rows, 1).T
    _, jacobians = slopes(scan_model.measure, states, scales, columns, measurement.periods, known=known)
    noises = measurement.mean_noises(Moments(states, sources.covariances[clouds]), scan_model.time)
    return _linearisation(expected, jacobians, noises, sources, clouds)


def _linearisation(
    expected: Floats, jacobians: Floats, noises: Floats, sources: Sources, clouds: Ints
) -> Linearisation:
    """For patches that lie in these clouds."""
    no_noise = np.zeros((len(expected), len(expected)))
    spreads, crosses = linear_moments(jacobians, sources.covariances, clouds, no_noise)
    return Linearisation(expected, jacobians, noises, spreads + noises, crosses)


def linearise_clouds(scan_model: ScanModel, sources: Sources) -> CloudLinearisation:
    """One slope for each cloud: the sensor's matrix, or else the mean over a sample of its sources."""
    measurement = scan_model.measurement
    noises = measurement.covariance[None]
    if measurement.matrix is not None and measurement.noise_std is None:
        expected = matrix_product(measurement.matrix, sources.centres)
        if measurement.bias is not None:
            expected += measurement.bias[:, None]
        linear = _linearisation(expected, measurement.matrix[None], noises, sources, EVERY)
        innovations = linear.innovations
        return CloudLinearisation(linear, innovations, curved=np.zeros(len(innovations), bool), columns=())

    bounds = sources.clouds
    firsts = bounds[:-1]
    lasts = bounds[1:] - 1
    evenly_spaced = np.arange(0, bounds[-1], _SAMPLE_EVERY)
    sample = np.sort(np.concatenate([evenly_spaced, firsts, lasts]))
    sample_bounds = np.searchsorted(sample, bounds)
    sample_sizes = (sample_bounds[1:] - sample_bounds[:-1])[:, None, None]
    expected = np.ascontiguousarray(scan_model.measure(sources.centres.T).T)
    sampled = _linearise_sources(scan_model, sources, expected, sample, measurement.read)
    jacobians = np.add.reduceat(sampled.jacobians, sample_bounds[:-1]) / sample_sizes
    spreads = np.add.reduceat(sampled.innovations, sample_bounds[:-1]) / sample_sizes
    if measurement.noise_std is not None:
        noises = np.add.reduceat(sampled.noises, sample_bounds[:-1]) / sample_sizes
    linear = _linearisation(expected, jacobians, noises, sources, EVERY)
    return CloudLinearisation(
        linear=linear,
        spreads=spreads,
        curved=(spreads > _CURVED * linear.innovations).diagonal(axis1=1, axis2=2).any(axis=1),
        columns=np.flatnonzero(sampled.jacobians.any(axis=(0, 1))).tolist(),
    )


def gated_patches(
    by_cloud: CloudLinearisation, sources: Sources, periods: Floats
) -> tuple[Floats, Ints, Floats]:
    """Expected detections, patches and spreads for `gate`, which needs a patch's angles to be close."""
    bounds = sources.clouds
    if not np.count_nonzero(periods):
        return by_cloud.linear.expected, bounds, by_cloud.spreads
    clouds = cloud_of_each(sources)
    expected = by_cloud.linear.expected.copy()
    wide = np.zeros(len(by_cloud.spreads), bool)
    for column in periods.nonzero()[0]:  # unwrap each angle about that of its cloud's first source
        origins = expected[column, bounds[:-1]][clouds]
        offsets = wrap((expected[column] - origins)[:, None], periods[column, None])[:, 0]
        expected[column] = origins + offsets
        wide[clouds[abs(offsets) > _WIDE * periods[column]]] = True
    if wide.any():  # each source of a wide cloud is a patch of its own
        bounds = np.union1d(bounds, np.flatnonzero(wide[clouds]))
    return expected, bounds, by_cloud.spreads[clouds[bounds[:-1]]]


def linearise_drawn(
    scan_model: ScanModel, by_cloud: CloudLinearisation, sources: Sources, draw: Draw
) -> tuple[Linearisation, Ints]:
    """The slopes that guide the drawn particles, and each particle's patch among them."""
    shared = by_cloud.linear
    if not np.count_nonzero(by_cloud.curved):
        return shared, draw.clouds
    detected = np.repeat(draw.detections >= 0, draw.groups[1:] - draw.groups[:-1])
    is_curved = np.append(by_cloud.curved, False)[draw.clouds]  # the last entry serves NEWBORN
    rows = np.flatnonzero(detected & is_curved)
    if not len(rows):
        return shared, draw.clouds
    is_first_copy = np.diff(draw.sources[rows], prepend=-1) != 0  # the copies of a source come together
    distinct = draw.sources[rows[is_first_copy]]
    own = _linearise_sources(scan_model, sources, shared.expected, distinct, by_cloud.columns)
    patches = draw.clouds.copy()
    patches[rows] = len(by_cloud.curved) + np.cumsum(is_first_copy) - 1
    is_varying = scan_model.measurement.noise_std is not None
    both = Linearisation(
        expected=shared.expected,
        jacobians=np.concatenate([shared.jacobians, own.jacobians]),
        noises=np.concatenate([shared.noises, own.noises]) if is_varying else shared.noises,
        innovations=np.concatenate([shared.innovations, own.innovations]),
        crosses=np.concatenate([shared.crosses, own.crosses]),
    )
    return both, patches


def with_row_noises(
    scan_model: ScanModel, linear: Linearisation, patches: Ints, draw: Draw
) -> tuple[Linearisation, Ints]:
    """If detections have noises of their own: with one more patch for each patch and detection."""
    excess = scan_model.noise_excess
    if excess is None:
        return linear, patches
    detections = np.repeat(draw.detections, np.diff(draw.groups))
    rows = np.flatnonzero((detections >= 0) & (patches >= 0))
    keys, new_patches = np.unique(patches[rows] * len(excess) + detections[rows], return_inverse=True)
    old_patches, own = np.divmod(keys, max(len(excess), 1))
    count = len(linear.innovations)
    copied = np.append(np.arange(count), old_patches)
    added = np.concatenate([np.zeros((count, *excess.shape[1:])), excess[own]])
    patches = patches.copy()
    patches[rows] = count + new_patches
    by_row = Linearisation(
        expected=linear.expected,
        jacobians=linear.jacobians if len(linear.jacobians) == 1 else linear.jacobians[copied],
        noises=linear.noises + added,
        innovations=linear.innovations[copied] + added,
        crosses=linear.crosses[copied],
    )
    return by_row, patches
