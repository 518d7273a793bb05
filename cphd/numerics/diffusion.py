"""Ito's stochastic differential equation dx = f(x, t) dt + diag(g(x, t)) dW, over one interval.

For a Gaussian filter, the noise that has gathered by the interval's end comes from the linear noise
approximation: its covariance solves the Lyapunov equation along the path that has no noise.

For particles and simulations, paths are drawn by splitting. They follow f between equally spaced nodes, and
at each node get the noise of the time for which it stands by Simpson's rule. For a linear f and a constant g,
the error of their covariance then falls as the fourth power of the spacing; that of Euler and Maruyama's
method falls as the first.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from cphd.numerics.arrays import Floats, Matrices, Matrix
from cphd.numerics.gaussians import Moments, averaged, slopes
from cphd.numerics.kernel import kernel, upto
from cphd.numerics.runge_kutta import Derivative, System

Diffusion = Floats | Derivative  # g: (d,) if it is constant
Flow = Callable[[Floats, float, float], Floats]  # states (n, d), from a time, over a duration

_REACH = 3**0.5  # of the differences, in standard deviations: that of the three-point Gauss-Hermite rule


def with_no_noise(states: Floats) -> Floats:
    """The rows (n, d + d d) from which a `lyapunov_system` starts: each state, and a covariance of 0."""
    return np.hstack([states, np.zeros((len(states), states.shape[1] ** 2))])


def moments_in(rows: Floats, width: int) -> Moments:
    """The states and the covariances of their noise, in rows of a `lyapunov_system`."""
    return Moments(rows[:, :width], np.ascontiguousarray(rows[:, width:]).reshape(-1, width, width))


def lyapunov_system(drift: Derivative, diffusion: Diffusion, width: int) -> System:
    """dx/dt = f(x, t)  and  dQ/dt = J Q + Q J' + diag(E g^2), with the slopes J of f across N(x, Q).

    With the Jacobian at x, the variance would grow without limit at an unstable equilibrium. The expectation
    is also over N(x, Q), which makes the variance exact for geometric Brownian motion.
    """
    columns = range(width)
    variance_columns = width + (width + 1) * np.arange(width)

    def derivative(rows: Floats, time: float) -> Floats:
        noisy = moments_in(rows, width)
        scales = np.sqrt(abs(rows[:, variance_columns]))
        values, jacobians = slopes(
            lambda states: drift(states, time), noisy.means, scales, columns, part=_REACH
        )
        if callable(diffusion):
            variances = averaged(lambda states: diffusion(states, time) ** 2, noisy)
        else:
            variances = diffusion[None] ** 2
        return _lyapunov_slopes(values, jacobians, noisy.covariances, variances)

    # A covariance between columns may stay at 0 but for rounding, so only the variances are judged.
    return System(derivative, judged=np.append(columns, variance_columns))


@kernel
def _lyapunov_slopes(values: Matrix, jacobians: Matrices, covariances: Matrices, variances: Matrix) -> Floats:
    """Rows (n, d + d d) of f and of J Q + Q J' + diag(variances). One row of variances may serve all."""
    count, width = values.shape
    rows = np.empty((count, width + width * width))
    for i in range(count):
        for a in range(width):
            rows[i, a] = values[i, a]
            for b in range(a + 1):
                slope = variances[min(i, len(variances) - 1), a] if a == b else 0.0
                for k in upto(width):
                    slope += jacobians[i, a, k] * covariances[i, k, b]
                    slope += jacobians[i, b, k] * covariances[i, k, a]
                rows[i, width + a * width + b] = slope
                rows[i, width + b * width + a] = slope
    return rows


def draw_paths(
    flow: Flow,
    diffusion: Diffusion,
    states: Floats,
    start: float,
    duration: float,
    pairs: int,
    rng: np.random.Generator,
) -> Floats:
    """Where states (n, d) end, by so many pairs of substeps."""
    spacing = duration / (2 * pairs)
    times = (start + spacing * np.arange(2 * pairs + 1)).tolist()
    spans = (spacing / 3 * np.array([1, *[4, 2] * (pairs - 1), 4, 1])).tolist()  # Simpson's weights

    def kicked(states: Floats, time: float, span: float) -> Floats:
        deviations = diffusion(states, time) if callable(diffusion) else diffusion
        noise = rng.standard_normal(states.shape)
        noise *= span**0.5 * deviations
        return states + noise

    states = kicked(states, start, spans[0])
    for (earlier, later), span in zip(pairwise(times), spans[1:], strict=True):
        states = kicked(flow(states, earlier, spacing), later, span)
    return states
