"""Moving particles through the model's transitions, less those of negligible weight that diverge.

Noise or a kernel can carry a particle out of an attractor's basin, where no target goes and a user's function
soon overflows. Such a particle is dropped, as the mixture drops a negligible component.
"""

import warnings

import numpy as np

from cphd.errors import NotFiniteError, TrackingWarning
from cphd.models.dynamics import Dynamics
from cphd.models.transition import Transition
from cphd.numerics.arrays import Bools, Floats
from cphd.recursion.failures import NEGLIGIBLE, VANISHING
from cphd.recursion.protocol import Generator
from smc_cphd.records import Particles
from smc_cphd.vectorised import apply_matrix

_LARGEST = 1e50  # of a state's values: a kernel's fourth moments must be finite


def propagate(particles: Particles, dynamics: Dynamics, rng: Generator) -> tuple[Floats, Bools]:
    """The states under each transition (transitions, d, n), and which (transitions, n) must be dropped.

    The states are the means, or else draws, if the transition is sampled.
    """
    states = particles.states
    moved = np.empty((len(dynamics.transitions), *states.shape))
    has_diverged = np.zeros((len(moved), len(particles.weights)), bool)
    for index, transition in enumerate(dynamics.transitions):
        if transition.affine is None or transition.is_sampled:
            kept, has_diverged[index] = moved_where_bounded(particles.weights, states.T, transition, rng)
            moved[index] = kept.T
        else:
            apply_matrix(transition.affine.matrix, transition.affine.offset, states, moved[index])
    return moved, has_diverged


def _moved(transition: Transition, states: Floats, rng: Generator) -> Floats:
    """The means or draws (n, d) for states (n, d). One that is about to overflow fails as an infinite one."""
    with np.errstate(all="ignore"):
        moved = transition.sample(states, rng) if transition.is_sampled else transition.mean(states)
    if max(moved.max(initial=0.0), -moved.min(initial=0.0)) > _LARGEST:
        failed = np.flatnonzero(np.abs(moved).max(axis=1) > _LARGEST).tolist()
        message = f"{transition.key}: the function overflows near {states[failed[0]].tolist()}"
        raise NotFiniteError(message, failed)
    return moved


def moved_where_bounded(
    weights: Floats, states: Floats, transition: Transition, rng: Generator
) -> tuple[Floats, Bools]:
    """The means or draws (n, d), and which states (n,) diverge. A neighbour holds the place of each."""
    allowance = max(NEGLIGIBLE * min(1.0, weights.sum()), VANISHING)
    has_diverged = np.zeros(len(weights), bool)
    holders = np.arange(len(weights))  # whose state is in each place
    while True:
        try:
            return _moved(transition, states, rng), has_diverged
        except NotFiniteError as error:
            # An error may name only a sample of the failures, and so the same places each time.
            has_diverged[holders[error.rows]] = True
            if weights[has_diverged].sum() > allowance:
                raise
        warnings.warn(
            f"{transition.key}: the function diverges for a few particles, which are dropped. While they "
            "escape, they can spoil the estimate of a target that is missed, and its uncertainty. To stop "
            "that, set motion.bounds to the range that targets can reach",
            TrackingWarning,
            stacklevel=1,
        )
        kept = np.flatnonzero(~has_diverged)
        if not len(kept):
            return states, has_diverged
        neighbours = np.searchsorted(kept, np.arange(len(states))).clip(max=len(kept) - 1)
        holders = kept[neighbours]
        states = states[holders]
