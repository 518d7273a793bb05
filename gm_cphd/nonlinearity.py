"""Measures of nonlinearity: how far from linear the model is across a Gaussian, and along which direction.

A Gaussian is x = m + L u, for a standard normal u. Each measure estimates the information, in nats, that is
lost by taking the outcome for one Gaussian. It does not depend on units, and neither does the direction. That
has the form L v, so a column with no variance, such as a discrete one, is never moved.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints, Matrices, Matrix
from cphd.numerics.cubature import normal_points
from cphd.numerics.gaussians import ArrayFunction, Gaussians, deviations_of, diagonal_matrices
from cphd.numerics.kernel import inlined, kernel
from cphd.numerics.triangular import factorise, factors_of, new_factor, whiten

_REACH = 3**0.5  # of the probes, in standard deviations: that of the three-point Gauss-Hermite rule
_MOST_MIXED = 8  # mixed derivatives are taken among this many axes, as their number grows with its square
_RESOLUTION = 1e-11  # of a function's value: a smaller bend may be rounding
_EDGE_PAIRS = 64  # of opposite points, at which a probability or a noise is probed


class Nonlinearity(NamedTuple):
    """The nonlinearity of one function across each of n Gaussians."""

    losses: Floats  # (n,), in nats
    factors: Floats  # (n, d, d), L
    shapes: Floats  # (n, d, d), symmetric: v' shape v is large for the directions v that cause the loss

    def directions(self, rows: Ints) -> Floats:
        """L v (rows, d), for the worst unit vector v: one standard deviation along it."""
        worst = np.linalg.eigh(self.shapes[rows]).eigenvectors[:, :, -1]
        return np.einsum("nab,nb->na", self.factors[rows], worst)


Measure = Callable[[Gaussians], Nonlinearity]


def of_motion(transition: Transition, states: Gaussians) -> Nonlinearity:
    """The bend of a transition, beside the covariance J J' + Q that it would give if it were linear."""
    no_angles = np.zeros(len(transition.covariance))
    noises = transition.covariance[None]
    if transition.varying_noise is not None and transition.varying_noise.variances is not None:
        noises = diagonal_matrices(transition.varying_noise.variances(states.means))
    return _bend(transition.rough_mean or transition.mean, states, noises, no_angles, with_slopes=True)


def of_sensor(scan_model: ScanModel, states: Gaussians) -> Nonlinearity:
    """The bend of a sensor's function beside its noise R alone, as a detection is that sharp."""
    measurement = scan_model.measurement
    noises = measurement.mean_noises(states, scan_model.time)
    return _bend(scan_model.measure, states, noises, measurement.periods, with_slopes=False)


def of_motion_noise(variances: ArrayFunction, states: Gaussians) -> Nonlinearity:
    """The change of the noise's variances (n, d) across each Gaussian, beside the whole predicted ones."""
    return _of_noise(variances, states, deviations_of(states.covariances) ** 2)


def of_sensor_noise(scan_model: ScanModel, states: Gaussians) -> Nonlinearity:
    """The change of the noise's variances across each Gaussian, beside those variances alone."""
    return _of_noise(lambda points: scan_model.measurement.variances(points, scan_model.time), states, 0.0)


def _of_noise(variances: ArrayFunction, states: Gaussians, other_variances: Floats | float) -> Nonlinearity:
    """What the size of the noise would say of the state, which an averaged variance v ignores.

    To second order that is var(v) / (4 mean(v)^2), summed over the noise's columns.
    """
    unit = _edge_points(states.means.shape[1])  # (s, d)
    factors = factors_of(states.covariances)
    values = _probe(variances, states.means, factors, unit)  # (n, s, m)
    means = values.mean(axis=1)
    deviations = (values - means[:, None]) / np.maximum(means + other_variances, 1e-300)[:, None]
    losses = np.mean(deviations**2, axis=1).sum(axis=1) / 4
    shapes = np.sum(
        [_stein_shapes(column, unit, factors) for column in deviations.transpose(2, 0, 1)], axis=0
    )
    return Nonlinearity(losses, factors, shapes)


def of_detection(scan_model: ScanModel, states: Gaussians) -> Nonlinearity:
    """What a miss or a detection alone would say of the state, which an averaged probability p ignores.

    To second order, that mutual information is var(p) / (2 mean(p) (1 - mean(p))).
    """
    unit = _edge_points(states.means.shape[1])  # (s, d)
    factors = factors_of(states.covariances)
    probabilities = _probe(scan_model.detection_probabilities, states.means, factors, unit)  # (n, s)
    mean = probabilities.mean(axis=1)
    deviations = probabilities - mean[:, None]
    losses = np.mean(deviations**2, axis=1) / np.maximum(2 * mean * (1 - mean), 1e-9)
    return Nonlinearity(losses, factors, _stein_shapes(deviations, unit, factors))


def _stein_shapes(deviations: Floats, unit: Floats, factors: Floats) -> Floats:
    """The shapes (n, d, d) of a function that deviates so (n, s) from its mean at the points `unit` (s, d).

    Stein's identities give the mean gradient, which finds an edge, and Hessian, which finds a band.
    """
    gradients = deviations @ unit / len(unit)
    hessians = (unit.T * deviations[:, None]) @ unit / len(unit)
    shapes = gradients[:, :, None] * gradients[:, None] + hessians @ hessians / 2
    has_variance = np.count_nonzero(factors, axis=1) > 0  # (n, d), for each axis of u
    return np.asarray(shapes * has_variance[:, :, None] * has_variance[:, None])


@cache
def _edge_points(width: int) -> Floats:
    return normal_points(max(_EDGE_PAIRS, 2 * width), width)


def _probe(function: ArrayFunction, means: Floats, factors: Floats, unit: Floats) -> Floats:
    """The function's values (n, s, ...) at m + L u, for the points u (s, d)."""
    points = means[:, None] + unit @ factors.mT
    values = function(points.reshape(-1, means.shape[1]))
    return np.ascontiguousarray(values).reshape(len(means), len(unit), *values.shape[1:])


class _Stencil(NamedTuple):
    """Central differences for a function of u. Its derivatives are `weights` times its values."""

    points: Matrix  # (s, d); the first is 0
    weights: Matrix  # (2 d + d d, s): the d slopes, the d cubic coefficients, and the Hessian row by row


@cache
def _stencil(width: int) -> _Stencil:
    """Probes on both sides of the centre: along each axis, half as far, and between each two axes."""
    axes = np.eye(width)
    rows, columns = np.triu_indices(min(width, _MOST_MIXED), 1)
    diagonals = (axes[rows] + axes[columns]) / np.sqrt(2)
    lines = np.concatenate([axes, axes / 2, diagonals])
    points = _REACH * np.concatenate([np.zeros((1, width)), lines, -lines])

    picks = np.eye(len(points))  # row k picks the value at point k
    ahead, behind = np.split(picks[1:], 2)
    odd = (ahead - behind) / (2 * _REACH)
    even = (ahead + behind - 2 * picks[0]) / _REACH**2  # v' H v, for each line v

    # Along an axis the odd part is a t + c t^3, so the slope of a chord is a + c t^2.
    slopes = odd[:width]
    cubics = (slopes - 2 * odd[width : 2 * width]) / (0.75 * _REACH**2)
    hessian = np.zeros((width, width, len(points)))
    hessian[np.diag_indices(width)] = even[:width]
    hessian[rows, columns] = even[2 * width :] - (even[rows] + even[columns]) / 2
    hessian[columns, rows] = hessian[rows, columns]
    return _Stencil(points, np.concatenate([slopes, cubics, hessian.reshape(width**2, -1)]))


def _bend(
    function: ArrayFunction, states: Gaussians, noises: Floats, periods: Floats, *, with_slopes: bool
) -> Nonlinearity:
    """Compare the variance b of a function's quadratic and cubic terms with S: the noise, or J J' more.

    There is a noise for each state, or one for all. In units of S, the loss is log(1 + b) / 2.
    """
    width = states.means.shape[1]
    stencil = _stencil(width)
    factors = factors_of(states.covariances)
    values = _probe(function, states.means, factors, stencil.points)  # (n, s, m)
    derivatives = stencil.weights @ wrap(values - values[:, :1], periods)  # (n, 2 d + d d, m)
    shapes = _shapes(derivatives, values, noises, width, with_slopes)
    variances = np.einsum("naa->n", shapes)
    losses = np.where(variances < np.inf, np.log1p(variances) / 2, 0.0)  # an overflow shows no direction
    return Nonlinearity(losses, factors, shapes)


@kernel
def _shapes(
    derivatives: Matrices, values: Matrices, noises: Matrices, width: int, with_slopes: bool
) -> Floats:
    """sum_k (H_k H_k / 2 + 6 diag(c_k^2)), whose trace is b.

    H_k is the Hessian of value k of S^-1/2 f, and c_k has its cubic coefficient along each axis.
    """
    count, terms, size = derivatives.shape
    shapes = np.zeros((count, width, width))
    spread = np.empty((1, size, size))  # S
    factor = new_factor(size)
    whitened = np.empty((terms, size))
    for i in range(count):
        for k in range(size):
            for other in range(k + 1):
                spread[0, k, other] = noises[min(i, len(noises) - 1), k, other]
                for a in range(width if with_slopes else 0):
                    spread[0, k, other] += derivatives[i, a, k] * derivatives[i, a, other]
            spread[0, k, k] += 1e-12 * spread[0, k, k] + (_RESOLUTION * values[i, 0, k]) ** 2  # if singular
        factorise(spread, 0, factor)
        for term in range(width, terms):
            for k in range(size):
                whitened[term, k] = derivatives[i, term, k]
            whiten(factor, whitened[term])
        _add_squares(shapes[i], whitened[width : 2 * width], whitened[2 * width :])
    return shapes


@inlined
def _add_squares(shape: Floats, cubics: Floats, hessians: Floats) -> None:
    """Add the terms of `_shapes` to one shape (d, d), given cubics (d, m) and hessians (d d, m)."""
    width, size = cubics.shape
    for k in range(size):
        for a in range(width):
            shape[a, a] += 6 * cubics[a, k] ** 2
            for b in range(width):
                for c in range(width):
                    shape[a, b] += hessians[a * width + c, k] * hessians[b * width + c, k] / 2
