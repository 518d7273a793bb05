"""Paths drawn backwards through a window of frames, and the rows of tracks that they give."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.association import UNSEEN
from cphd.numerics.boxes import members_of
from cphd.recursion.protocol import Generator
from smc_cphd.resampling import SYSTEMATIC, resample
from smc_cphd.tracks.backward import step_back, window_about
from smc_cphd.tracks.forward import LEAST_SILENCE, Frame

# n particles give these many times sqrt(n) paths and kernels, so that their pairs' work grows only as n.
_PATHS, _KERNELS = 4, 5
_TRIES = 20  # a sampler's draws for each kernel, of which those near the paths are kept


class Paths(NamedTuple):
    """At one scan. A track's paths together weigh the probability that its target existed then."""

    tracks: Ints  # (n,)
    weights: Floats  # (n,)
    states: Floats  # (n, d)
    particles: Ints  # (n,), the particle of the frame from whose kernel each was drawn
    favoured: Bools  # (n,), whether it passes through the place that was reported a scan later

    def rows(self, rows: Ints | Bools) -> "Paths":
        return Paths._make(field[rows] for field in self)


def groups_of(frame: Frame, particles: Ints) -> Ints:
    return np.searchsorted(frame.particles.groups, particles, side="right") - 1


def _drawn(weights: Floats, count: int, rng: Generator) -> Ints:
    chosen = np.empty(count, np.int64)
    resample(weights, SYSTEMATIC, rng.random(1), chosen)
    return chosen


def endings(frames: Sequence[Frame], rng: Generator) -> Iterator[Paths]:
    """The paths that end at each frame, last frame first, of the tracks that more likely exist than not."""
    ids = np.unique(np.concatenate([[UNSEEN], *(frame.owners for frame in frames)]))
    log_divisors, totals, most, ends = np.zeros(len(ids)), np.zeros(len(ids)), np.zeros(len(ids)), []
    for frame, following in zip(frames[::-1], [None, *frames[:0:-1]], strict=True):
        weights, states, groups = frame.particles
        if following:
            weights = np.maximum(
                weights - following.passage.branch(weights, states.T)[0][0], LEAST_SILENCE * weights
            )
            log_divisors[np.searchsorted(ids, following.tracks)] += np.log(following.evidence)
        track = np.repeat(np.searchsorted(ids, frame.owners), np.diff(groups))
        with np.errstate(divide="ignore"):
            weights = np.exp(np.log(weights) - log_divisors[track])
        masses = np.bincount(track, weights, len(ids))
        totals += masses
        most = np.maximum(most, np.bincount(track, minlength=len(ids)))
        ends.append((frame, track, weights))
    real = (totals > 0.5) & (ids != UNSEEN)
    counts = np.ceil(_PATHS * np.sqrt(most))
    levels = rng.random(len(ids))  # systematic sampling, carried from frame to frame
    for frame, track, weights in ends:
        starts, members = members_of(np.where(real[track], track, -1), len(ids))
        chosen = [np.empty(0, np.int64)]
        for index in np.flatnonzero(np.diff(starts)):
            own = members[starts[index] : starts[index + 1]]
            count, levels[index] = divmod(
                levels[index] + counts[index] * weights[own].sum() / totals[index], 1
            )
            if count:
                chosen.append(own[_drawn(weights[own], int(count), rng)])
        particles = np.concatenate(chosen)
        owners, states = track[particles], frame.particles.states.T[particles]
        yield Paths(
            ids[owners], totals[owners] / counts[owners], states, particles, np.zeros(len(owners), bool)
        )


def a_scan_earlier(paths: Paths, frame: Frame, earlier: Frame, rng: Generator) -> Paths:
    """Paths at `frame`, none of which began there, carried back to the frame before it."""
    if not len(paths.tracks):
        return paths
    weights, states, groups = earlier.particles
    ancestors, move = frame.ancestors[paths.particles], frame.passage.moves[0]
    used, group = np.unique(ancestors, return_inverse=True)
    surviving, (starts, members) = frame.passage.branch(weights, states.T)[0][0], members_of(group, len(used))
    kernels, effective = [], []
    for first, last in zip(groups[used], groups[used + 1], strict=True):
        own = surviving[first:last] / surviving[first:last].sum()
        count = int(np.ceil(_KERNELS * np.sqrt(last - first)))
        kernels.append(first + _drawn(own, count if move.sampler is None else _TRIES * count, rng))
        effective.append(min(1 / (own @ own), count))
    before = states.T[np.concatenate(kernels)]
    moved = move.mean(before) if move.sampler is None else move.sampler(before, rng)
    noise, first = move.covariance * (move.sampler is None), 0
    particles, places = np.empty_like(paths.particles), np.empty_like(paths.states)
    for k, chosen in enumerate(kernels):
        own, rows = members[starts[k] : starts[k + 1]], first + np.arange(len(chosen))
        if move.sampler is not None:
            window = window_about(paths.states[own], moved[rows])
            rows, effective[k] = (
                rows[_drawn(window, len(rows) // _TRIES, rng)],
                min(effective[k], 1 / (window @ window)),
            )
        picked, places[own] = step_back(
            before[rows], moved[rows], noise, effective[k], paths.states[own], rng
        )
        particles[own], first = chosen[rows[picked] - first], first + len(chosen)
    return paths._replace(states=places, particles=particles)
