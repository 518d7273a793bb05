"""Whether a transition is linear across a group of particles, by the residual of a regression.

With the states before and after it whitened to u and v, the variance of v that is not linear in u is
rank(v) - |E[v u']|^2. It does not depend on units, and it sees a bend in the thinnest direction too.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Ints, Matrix
from cphd.numerics.kernel import kernel, subroutine, upto
from smc_cphd.vectorised import whitened_range

_SAMPLE = 8  # particles for each column
_LINEAR = 1e-3  # a bend of 3% of a standard deviation


@kernel
def is_linear_across(before: Matrix, after: Matrix, groups: Ints) -> Bools:
    """For each group, whether its states `after` (d, n) are nearly an affine function of those `before`."""
    is_linear = np.ones(len(groups) - 1, np.bool_)
    for group in range(len(is_linear)):
        first = groups[group]
        last = groups[group + 1]
        if last - first > len(before) + 1:  # fewer points always fit
            is_linear[group] = _unexplained_variance(before, after, first, last) < _LINEAR
    return is_linear


@subroutine
def _unexplained_variance(before: Matrix, after: Matrix, first: int, last: int) -> float:
    width = len(before)
    size = min(_SAMPLE * width, last - first)
    u, _ = _whitened_sample(before, first, last, size)
    v, varies = _whitened_sample(after, first, last, size)
    unexplained = float(varies.sum())
    for a in range(width):
        for b in range(width):
            total = 0.0
            for k in upto(size):
                total += v[a, k] * u[b, k]
            unexplained -= (total / size) ** 2
    return unexplained


@subroutine
def _whitened_sample(states: Matrix, first: int, last: int, size: int) -> tuple[Matrix, Bools]:
    """So many evenly spaced particles of a range, whitened; and which columns vary among them."""
    sample = np.empty((len(states), size))
    for k in range(size):
        particle = first + k * (last - first) // size
        for a in range(len(states)):
            sample[a, k] = states[a, particle]
    return whitened_range(np.ones(size), sample, 0, size)
