"""The model's support, as far as its particles show it: which columns are discrete, and which may be bounded.

A Gaussian kernel reaches everywhere, and so does a model's Gaussian noise. But a column without such noise
may hold a mode or a count, or a quantity that a sampler keeps positive. A model need not declare these, so
they are recognised from what its transitions do to the particles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cphd.models.transition import Transition
from cphd.numerics.arrays import Bools, Floats, Ints, Matrices, Matrix
from cphd.numerics.kernel import kernel

_SAMPLE = 256  # particles from which the columns are judged
_FEWEST_TO_JUDGE = 16  # distinct particles, below which ties in a column prove nothing
_NO_LIMITS = np.array([[-np.inf], [np.inf]])


class Support(NamedTuple):
    """What a kernel must respect in each column."""

    is_discrete: Bools  # (d,)
    is_bounded: Bools  # (d,), or at least it is not known to be unbounded


def lacks_gaussian_noise(transition: Transition) -> Bools:
    """The columns (d,) to which a transition adds no Gaussian noise."""
    return (transition.covariance.diagonal() == 0) | (transition.sampler is not None)


def infer_support(transitions: Sequence[Transition], before: Floats, after: Floats) -> Support:
    """Judge each column from states `before` (d, n), and `after` each transition (transitions, d, n).

    A column is discrete if it holds only whole numbers, or if distinct particles often tie in it. It may be
    bounded if a nonlinear function or a sampler sets it. One that is only copied, such as an unknown
    constant, keeps the support of its Gaussian prior.
    """
    sample = np.arange(0, before.shape[1], 1 + before.shape[1] // _SAMPLE)
    is_new = np.diff(before[:, sample], prepend=np.nan).any(axis=0)  # the copies of a particle lie together
    distinct = sample[is_new]
    before = before[:, distinct]
    after = after[:, :, distinct]

    is_noiseless = np.array([lacks_gaussian_noise(each) for each in transitions])  # (transitions, d)
    is_nonlinear = np.array([each.affine is None or each.sampler is not None for each in transitions])
    is_changed = (after != before).any(axis=2)
    is_bounded = (is_noiseless & is_changed)[is_nonlinear].any(axis=0)

    is_whole = (after == np.rint(after)).all(axis=(0, 2))
    ties = np.count_nonzero(np.diff(np.sort(after)) == 0, axis=2).min(axis=0)
    has_ties = (len(distinct) >= _FEWEST_TO_JUDGE) & (2 * ties >= len(distinct))
    return Support(is_discrete=is_noiseless.any(axis=0) & (is_whole | has_ties), is_bounded=is_bounded)


def limits_of(produced: Floats, is_bounded: Bools) -> Floats:
    """The least and the most (clouds, 2, d) that kernels may give in the columns `is_bounded` (clouds, d).

    That is the range of the states (transitions, d, n) that the model produced.
    """
    extremes = [produced.min(axis=(0, 2)), produced.max(axis=(0, 2))]
    return np.where(is_bounded[:, None], extremes, _NO_LIMITS)


def within_limits(states: Floats, clouds: Ints, limits: Floats) -> Floats:
    """States (d, n) from these clouds, clipped to their `limits` (clouds, 2, d), if there are any."""
    return _clipped(states, clouds, limits) if len(limits) else states


@kernel
def _clipped(states: Matrix, clouds: Ints, limits: Matrices) -> Matrix:
    clipped = states.copy()
    for a in range(len(states)):
        for i, cloud in enumerate(clouds):
            if cloud >= 0:
                clipped[a, i] = min(max(states[a, i], limits[cloud, 0, a]), limits[cloud, 1, a])
    return clipped
