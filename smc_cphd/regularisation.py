"""Local regularisation: Liu and West's kernel, in each leaf of a `partition` of the predicted particles.

Where process noise is too small to part the copies that resampling makes, a leaf trades some of its spread
for noise. With its mean m, covariance P and bandwidth h,

    x <- m + sqrt(1 - h^2) (x - m)    and    Q <- Q + h^2 P

keep its mean and covariance. The added noise is drawn later, with the process noise, by the guided proposal.
A discrete column gets no kernel, and a bounded one is kept within the range that the model produced.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cphd.models.dynamics import Dynamics
from cphd.models.transition import Transition
from cphd.numerics.arrays import Bools, Floats, Matrices, Matrix
from cphd.numerics.kernel import inlined, kernel, span, upto
from smc_cphd.linearity import is_linear_across
from smc_cphd.partition import CloudMotion, Leaves, partition
from smc_cphd.records import Particles, Propagated, Sources
from smc_cphd.support import Support, infer_support, lacks_gaussian_noise, limits_of
from smc_cphd.vectorised import co_moment, weighted_mean

_RENEWAL_STEPS = 4  # the scans over which noise may add up


class _ProcessNoise(NamedTuple):
    """The noise of each transition. A last row serves the births, which need no kernel."""

    renewals: Floats  # (transitions + 1, d)
    is_noiseless: Bools  # (transitions + 1, d)
    known_support: Support | None  # if Gaussian noise reaches every column


def regularised(
    sources: Sources, before: Particles, propagated: Propagated, dynamics: Dynamics, strength: float
) -> Sources:
    """The prediction with a cloud for each leaf. Its weights and centres are changed in place."""
    noise = _process_noise(dynamics)
    support = noise.known_support or infer_support(dynamics.transitions, before.states, propagated.states)
    motion = CloudMotion(
        renewals=noise.renewals.take(sources.transitions, axis=0),
        is_linear=_linear_groups(dynamics, before, propagated)[sources.transitions, sources.ancestors],
    )
    sources = _smoothed_by_leaf(sources, motion, support.is_discrete, strength)
    if noise.known_support or not support.is_bounded.any():
        return sources
    is_limited = support.is_bounded & noise.is_noiseless[sources.transitions]  # (clouds, d)
    return sources._replace(limits=limits_of(propagated.states, is_limited))


def _linear_groups(dynamics: Dynamics, before: Particles, propagated: Propagated) -> Bools:
    """Where each transition is linear (transitions + 1, groups + 1). The last row and column serve births."""
    is_linear = np.ones((len(dynamics.transitions) + 1, len(before.groups)), bool)
    for index, transition in enumerate(dynamics.transitions):
        if transition.affine is None or transition.is_sampled:
            is_linear[index, :-1] = is_linear_across(before.states, propagated.states[index], before.groups)
    return is_linear


@kernel
def _smoothed_by_leaf(sources: Sources, motion: CloudMotion, is_discrete: Bools, strength: float) -> Sources:
    leaves = partition(sources.weights, sources.centres, sources.clouds, motion, is_discrete, strength)
    covariances = shrink(sources.weights, sources.centres, leaves)
    width = len(sources.centres)
    for leaf, cloud in enumerate(leaves.clouds):
        for a in upto(width):
            for b in upto(width):
                covariances[leaf, a, b] += sources.covariances[cloud, a, b]
    return Sources(
        weights=sources.weights,
        centres=sources.centres,
        clouds=leaves.bounds,
        covariances=covariances,
        ancestors=sources.ancestors[leaves.clouds],
        transitions=sources.transitions[leaves.clouds],
        spawned=sources.spawned[leaves.clouds],
        families=sources.families,
        limits=sources.limits,
    )


@lru_cache(maxsize=8)  # scans that are equally far apart share their dynamics
def _process_noise(dynamics: Dynamics) -> _ProcessNoise:
    nowhere = np.zeros(dynamics.noises.shape[1], bool)
    renewals = np.array([*map(_renewal, dynamics.transitions), np.full(len(nowhere), np.inf)])
    is_noiseless = np.array([*map(lacks_gaussian_noise, dynamics.transitions), nowhere])
    known_support = None if is_noiseless.any() else Support(is_discrete=nowhere, is_bounded=nowhere)
    return _ProcessNoise(renewals, is_noiseless, known_support)


def _renewal(transition: Transition) -> Floats:
    """The variance (d,) by which a transition's noise soon parts two copies of a state.

    Noise in a velocity parts their positions too, so this is the diagonal of Q + F Q F' + F^2 Q F^2' + ...
    For nonlinear motion F is taken to be the identity, and a sampler is judged by its Gaussian stand-in.

    Noise that depends on the state counts for nothing. It has been drawn already, so only a kernel leaves the
    guided proposal any room to reach a detection.
    """
    total = transition.covariance
    if transition.varying_noise is not None:
        return np.zeros(len(total))
    if not transition.is_daughter:
        matrix = np.eye(len(total)) if transition.affine is None else transition.affine.matrix
        for _ in range(_RENEWAL_STEPS - 1):
            total = transition.covariance + matrix @ total @ matrix.T
    return total.diagonal()


@kernel
def shrink(weights: Floats, states: Matrix, leaves: Leaves) -> Matrices:
    """Shrink each leaf's states (d, n) towards its mean, in place, and return each h^2 P (leaves, d, d)."""
    width = len(states)
    kernels = np.zeros((len(leaves.clouds), width, width))
    mean = np.empty(width)
    varies = np.empty(width, np.bool_)
    for leaf, h2 in enumerate(leaves.squared_bandwidths):
        if h2 == 0:
            continue
        first = leaves.bounds[leaf]
        last = leaves.bounds[leaf + 1]
        total = weighted_mean(weights, states, first, last, mean)
        for a in range(width):
            varies[a] = _varies(states[a], first, last)  # rounding must not disturb a constant column
            for b in range(a + 1):
                if varies[a] and varies[b]:
                    kernels[leaf, a, b] = h2 * co_moment(weights, states, first, last, mean, a, b) / total
                    kernels[leaf, b, a] = kernels[leaf, a, b]
        shrinkage = np.sqrt(1 - h2)
        for a in range(width):
            if varies[a]:
                centre = mean[a]
                for i in span(first, last):
                    states[a, i] = centre + shrinkage * (states[a, i] - centre)
    return kernels


@inlined
def _varies(values: Floats, first: int, last: int) -> bool:
    particle = first + 1
    while particle < last and values[particle] == values[first]:
        particle += 1
    return particle < last
