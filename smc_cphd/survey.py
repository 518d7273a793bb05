"""The sensor as straight lines: one for each cloud or, where it bends, for each source that is drawn from.

Slopes only choose and steer, and the weights then correct for them, so they need not be exact.
"""

from collections.abc import Sequence

import numpy as np

from cphd.models.measurement import MeasurementModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import EVERY, deviations_of, linear_moments, slopes
from smc_cphd.records import Draw, Linearisation, Sources, Survey
from smc_cphd.vectorised import matrix_product

_SCOUT_EVERY = 48  # sources; a cloud's first and last are scouts too
_CURVED = 1.02  # the variance of a detection, over what its cloud's one slope gives
_WIDE = 1 / 8  # of a turn


def cloud_of_each(sources: Sources) -> Ints:
    return np.repeat(np.arange(len(sources.covariances)), sources.clouds[1:] - sources.clouds[:-1])


def _slopes_at(
    sensing: MeasurementModel,
    time: float,
    sources: Sources,
    expected: Floats,
    rows: Ints,
    columns: Sequence[int],
) -> Linearisation:
    clouds = np.searchsorted(sources.clouds, rows, side="right") - 1
    scales, states = deviations_of(sources.covariances).take(clouds, 0), sources.centres.take(rows, 1).T
    _, jacobians = slopes(
        lambda x: sensing.measure(x, time),
        states,
        scales,
        columns,
        sensing.periods,
        known=expected.take(rows, 1).T,
    )
    return Linearisation(
        expected, jacobians, *linear_moments(jacobians, sources.covariances, clouds, sensing.covariance)
    )


def surveyed(sensing: MeasurementModel, time: float, sources: Sources) -> Survey:
    covariances, bounds = sources.covariances, sources.clouds
    curved = np.zeros(len(covariances), bool)
    if sensing.matrix is not None:
        moments = linear_moments(sensing.matrix[None], covariances, EVERY, sensing.covariance)
        linear = Linearisation(
            matrix_product(sensing.matrix, sources.centres), sensing.matrix[None], *moments
        )
        return Survey(linear, linear.innovations, curved, ())
    scouts = np.sort(np.concatenate([np.arange(0, bounds[-1], _SCOUT_EVERY), bounds[:-1], bounds[1:] - 1]))
    firsts = np.searchsorted(scouts, bounds)
    counts = firsts[1:] - firsts[:-1]
    expected = np.ascontiguousarray(sensing.measure(sources.centres.T, time).T)
    scouted = _slopes_at(sensing, time, sources, expected, scouts, sensing.seen)
    jacobians, spreads = (np.add.reduceat(each, firsts[:-1]) / counts[:, None, None] for each in scouted[1:3])
    linear = Linearisation(
        expected, jacobians, *linear_moments(jacobians, covariances, EVERY, sensing.covariance)
    )
    curved = (spreads > _CURVED * linear.innovations).diagonal(axis1=1, axis2=2).any(axis=1)
    return Survey(linear, spreads, curved, np.flatnonzero(scouted.jacobians.any(axis=(0, 1))).tolist())


def gated_patches(survey: Survey, sources: Sources, periods: Floats) -> tuple[Floats, Ints, Floats]:
    """Expected detections, patches and spreads for `gate`, which needs a patch's angles to be close."""
    expected, bounds = survey.linear.expected, sources.clouds
    if not periods.any():
        return expected, bounds, survey.spreads
    clouds, expected, wide = cloud_of_each(sources), expected.copy(), np.zeros(len(survey.spreads), bool)
    for column in periods.nonzero()[0]:
        origins = expected[column, bounds[:-1]][clouds]
        offsets = wrap((expected[column] - origins)[:, None], periods[column, None])[:, 0]
        expected[column] = origins + offsets
        wide[clouds[abs(offsets) > _WIDE * periods[column]]] = True
    if wide.any():
        bounds = np.union1d(bounds, np.flatnonzero(wide[clouds]))
    return expected, bounds, survey.spreads[clouds[bounds[:-1]]]


def about_drawn(
    sensing: MeasurementModel, time: float, survey: Survey, sources: Sources, draw: Draw
) -> tuple[Linearisation, Ints]:
    """The lines by which to steer, and each particle's patch among them."""
    if not survey.curved.any():
        return survey.linear, draw.clouds
    detected = np.repeat(draw.detections >= 0, draw.groups[1:] - draw.groups[:-1])
    rows = np.flatnonzero(detected & np.append(survey.curved, False)[draw.clouds])
    if not len(rows):
        return survey.linear, draw.clouds
    fresh = np.diff(draw.sources[rows], prepend=-1) != 0  # the copies of a source come together
    own = _slopes_at(
        sensing, time, sources, survey.linear.expected, draw.sources[rows[fresh]], survey.columns
    )
    patches = draw.clouds.copy()
    patches[rows] = len(survey.curved) + np.cumsum(fresh) - 1
    lines = map(np.concatenate, zip(survey.linear[1:], own[1:], strict=True))
    return Linearisation(survey.linear.expected, *lines), patches
