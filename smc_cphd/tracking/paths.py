"""Backward simulation: sample paths of each track, drawn from its end back through the frames."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.association import NO_TRACK
from cphd.numerics.boxes import members_of
from cphd.numerics.records import take_rows
from cphd.recursion.protocol import Generator
from smc_cphd.propagation import moved_where_bounded
from smc_cphd.records import Particles
from smc_cphd.resampling import SYSTEMATIC, resample
from smc_cphd.support import infer_support, limits_of
from smc_cphd.tracking.backward import Predecessors, step_back, window_about
from smc_cphd.tracking.forward import LEAST_SILENCE, Frame

# n particles give so many times sqrt(n) paths and kernels, so that the work on their pairs grows as n.
_PATHS = 4
_KERNELS = 5
_ROUNDING = 1e-12  # of a sum of weights
_TRIES = 20  # a sampler's draws for each kernel, of which those near the paths are kept


class Paths(NamedTuple):
    """At one scan. A track's paths together weigh the probability that its target existed then."""

    tracks: Ints  # (n,), keys
    weights: Floats  # (n,)
    states: Floats  # (n, d)
    particles: Ints  # (n,), the particle of the frame from whose kernel each was drawn
    favoured: Bools  # (n,), whether it passes through the peak that was reported a scan later


class _Ends(NamedTuple):
    """For each particle of one frame."""

    tracks: Ints  # as places among all the keys
    weights: Floats  # the probability, given the later scans, that its track ends with it


def path_ends(frames: Sequence[Frame], scan_models: Sequence[ScanModel], rng: Generator) -> Iterator[Paths]:
    """The paths that end at each frame, last frame first, of the tracks that more likely exist than not."""
    keys = np.unique(np.concatenate([[NO_TRACK], *(frame.owners for frame in frames)]))
    all_ends = list(_weigh_ends(frames, scan_models, keys))
    existence = sum(np.bincount(ends.tracks, ends.weights, len(keys)) for ends in all_ends)
    most_particles = np.max([np.bincount(ends.tracks, minlength=len(keys)) for ends in all_ends], axis=0)
    path_counts = np.ceil(_PATHS * np.sqrt(most_particles))
    assert isinstance(existence, np.ndarray)
    exists = (existence > 0.5) & (keys != NO_TRACK)

    remainders = rng.random(len(keys))  # of systematic sampling, carried from frame to frame
    for frame, ends in zip(reversed(frames), all_ends, strict=True):
        starts, members = members_of(np.where(exists[ends.tracks], ends.tracks, -1), len(keys))
        chosen = [np.empty(0, np.int64)]
        for track in np.flatnonzero(np.diff(starts)):
            own = members[starts[track] : starts[track + 1]]
            due = path_counts[track] * ends.weights[own].sum() / existence[track]
            count, remainders[track] = divmod(remainders[track] + due, 1)
            if count:
                chosen.append(own[_drawn(ends.weights[own], int(count), rng)])
        particles = np.concatenate(chosen)
        tracks = ends.tracks[particles]
        yield Paths(
            tracks=keys[tracks],
            weights=existence[tracks] / path_counts[tracks],
            states=frame.particles.states.T[particles],
            particles=particles,
            favoured=np.zeros(len(particles), bool),
        )


def _weigh_ends(frames: Sequence[Frame], scan_models: Sequence[ScanModel], keys: Ints) -> Iterator[_Ends]:
    """Last frame first. An end weighs w (1 - p_S), divided by its track's evidence in every later scan."""
    log_evidence = np.zeros(len(keys))
    for index in reversed(range(len(frames))):
        particles = frames[index].particles
        weights = particles.weights
        if index + 1 < len(frames):
            following = frames[index + 1]
            dying = weights - _surviving_weights(particles, scan_models[index + 1]).sum(axis=0)
            weights = np.maximum(dying, LEAST_SILENCE * weights)
            _undo_merging(log_evidence, keys, frames[index], following)
            log_evidence[np.searchsorted(keys, following.tracks)] += np.log(following.evidence)
        tracks = np.repeat(np.searchsorted(keys, frames[index].owners), np.diff(particles.groups))
        with np.errstate(divide="ignore"):
            weights = np.exp(np.log(weights) - log_evidence[tracks])
        yield _Ends(tracks, weights)


def _undo_merging(log_evidence: Floats, keys: Ints, earlier: Frame, frame: Frame) -> None:
    """Give each track that merged at this frame its own later evidence, in place of the merged track's.

    Let it have the probability r, and the merged track R. Later evidence E leaves that track absent with the
    probability (1 - R) / E. This member is absent then, and also when the target is another member's:

        (1 - r) / its own E = 1 - (r / R) (1 - (1 - R) / E)
    """
    owners = np.repeat(np.searchsorted(keys, frame.owners), np.diff(frame.particles.groups))
    weights = frame.particles.weights
    went_on = ~frame.spawned & (frame.ancestors >= 0)
    earlier_owners = np.searchsorted(keys, np.append(earlier.owners, NO_TRACK))
    members = earlier_owners[np.where(went_on, frame.ancestors, -1)]  # (n,)
    successors = np.arange(len(keys))
    successors[members] = owners

    own = np.bincount(members, weights, len(keys))
    whole = np.bincount(owners, weights, len(keys))[successors]
    merged = np.flatnonzero((own > 0) & (own < whole * (1 - _ROUNDING)) & (keys != NO_TRACK))
    absence = np.exp(np.log(np.maximum(1 - whole[merged], LEAST_SILENCE)) - log_evidence[successors[merged]])
    own_absence = 1 - own[merged] / whole[merged] * (1 - np.minimum(absence, 1.0))
    log_evidence[merged] = np.log((1 - own[merged]) / own_absence)


def a_scan_earlier(
    paths: Paths, frame: Frame, scan_model: ScanModel, earlier: Particles, rng: Generator
) -> Paths:
    """Paths at a frame, none of which began there, carried back to the particles of the frame before it."""
    if not len(paths.tracks):
        return paths
    surviving = _surviving_weights(earlier, scan_model)
    mode_of_path = scan_model.modes.of(paths.states)
    states = np.empty_like(paths.states)
    particles = np.empty_like(paths.particles)
    for mode in np.unique(mode_of_path).tolist():
        own = np.flatnonzero(mode_of_path == mode)
        transition = scan_model.dynamics.survivors[mode]
        before = _before_transition(take_rows(paths, own), frame, transition, earlier, surviving[mode], rng)
        states[own] = before.states
        particles[own] = before.particles
    return paths._replace(states=states, particles=particles)


def _before_transition(
    paths: Paths, frame: Frame, transition: Transition, earlier: Particles, surviving: Floats, rng: Generator
) -> Paths:
    """For paths that all took one transition, which carried the weights `surviving` on from the particles."""
    groups, group_of_path = np.unique(frame.ancestors[paths.particles], return_inverse=True)
    path_starts, path_members = members_of(group_of_path, len(groups))

    kernels = _kernel_centres(earlier, surviving, groups, transition, rng)
    kernel_particles = np.concatenate(kernels)
    kernel_starts = np.cumsum([0, *map(len, kernels)])
    before = earlier.states.T[kernel_particles]
    # The forward pass has judged how many may diverge, so here their weight counts for nothing.
    moved, has_diverged = moved_where_bounded(np.zeros(len(before)), before, transition, rng)
    noise = np.zeros_like(transition.covariance) if transition.is_sampled else transition.covariance
    support = infer_support([transition], before.T, moved.T[None])

    particles = np.empty_like(paths.particles)
    states = np.empty_like(paths.states)
    for group in range(len(groups)):
        own = path_members[path_starts[group] : path_starts[group + 1]]
        rows = np.arange(kernel_starts[group], kernel_starts[group + 1])
        if not has_diverged[rows].all():  # those were dropped, so no path came from them
            rows = rows[~has_diverged[rows]]
        if not transition.is_sampled:
            # The copies of one particle are one kernel, or the bandwidth would be too narrow.
            _, first_copies, copies = np.unique(kernel_particles[rows], return_index=True, return_counts=True)
            rows = rows[first_copies]
        else:
            nearness = window_about(paths.states[own], moved[rows])
            rows, copies = np.unique(
                rows[_drawn(nearness, len(kernels[group]) // _TRIES, rng)], return_counts=True
            )
        sample = Predecessors(copies.astype(float), before[rows], moved[rows])
        picked, states[own] = step_back(sample, noise, support.is_discrete, paths.states[own], rng)
        particles[own] = kernel_particles[rows[picked]]
    if support.is_bounded.any():
        least, most = limits_of(earlier.states[None], support.is_bounded[None])[0]
        states = states.clip(least, most)
    mode_width = len(transition.switching) - 1
    if mode_width:  # a path has its particle's mode
        states[:, -mode_width:] = earlier.states.T[particles, -mode_width:]
    return paths._replace(states=transition.bounds.clip(states), particles=particles)


def _kernel_centres(
    earlier: Particles, surviving: Floats, groups: Ints, transition: Transition, rng: Generator
) -> list[Ints]:
    """A sample of each group's survivors."""
    kernels = []
    for first, last in zip(earlier.groups[groups], earlier.groups[groups + 1], strict=True):
        weights = surviving[first:last] / surviving[first:last].sum()
        count = int(np.ceil(_KERNELS * np.sqrt(last - first)))
        kernels.append(first + _drawn(weights, _TRIES * count if transition.is_sampled else count, rng))
    return kernels


def _surviving_weights(particles: Particles, scan_model: ScanModel) -> Floats:
    """(K, n): the weight that each particle carries on into each mode."""
    return scan_model.branch(particles.weights, particles.states.T).weights[
        scan_model.dynamics.survivor_indices
    ]


def _drawn(weights: Floats, count: int, rng: Generator) -> Ints:
    chosen = np.empty(count, np.int64)
    resample(weights, SYSTEMATIC, rng.random(1), chosen)
    return chosen
