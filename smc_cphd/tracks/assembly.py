"""From frames to the rows of tracks, a window at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cphd.files.scans import DetectionSeries
from cphd.models.world import World
from cphd.numerics.arrays import Ints
from cphd.numerics.association import UNSEEN
from cphd.numerics.matching import best_matching
from cphd.recursion.protocol import Generator
from cphd.tracks.records import Tracks, all_of
from smc_cphd.peaks import cut_at_valleys
from smc_cphd.tracks.forward import Forward, Frame
from smc_cphd.tracks.paths import Paths, a_scan_earlier, endings, groups_of

# Past both of these, the older half of the frames is reported and forgotten, so memory stays bounded.
_MOST_NUMBERS, _FEWEST_FRAMES = 40_000_000, 40
_LOYALTY = 1.5  # favours the place that continues the one reported, so a track does not hop between equals

Origins = defaultdict[int, Counter[int]]  # by track: how many of its paths each other track, or none, spawned


def particle_tracks(world: World, scans: DetectionSeries, rng: Generator) -> Tracks:
    """Associate and smooth by the model's own samplers and likelihood."""
    window: list[Frame] = []
    rows: list[Tracks] = []
    origins: Origins = defaultdict(Counter)
    forward, held, counted = Forward(world), 0, 0
    front = forward.start(scans.times[0], rng)
    for scan, look in enumerate(
        zip(scans.times.tolist(), scans.points, scans.sensor_indices.tolist(), strict=True), 1
    ):
        front, frame = forward.advance(front, *look, counted, rng)
        window.append(frame)
        held, counted = held + frame.particles.states.size, counted + len(look[1])
        if (last := scan == len(scans.times)) or (held > _MOST_NUMBERS and len(window) >= _FEWEST_FRAMES):
            done = len(window) if last else len(window) // 2
            rows += list(rows_back(window, len(rows), world.position, origins, rng))[::-1][:done]
            held -= sum(frame.particles.states.size for frame in window[:done])
            del window[:done]
    tracks = _numbered(all_of(rows), origins)
    return _with_both_halves(tracks) if world.division else tracks


def rows_back(
    frames: Sequence[Frame], first_scan: int, position: Ints, origins: Origins, rng: Generator
) -> Iterator[Tracks]:
    """Each frame's rows, from the last to the first, with no parents yet: those are noted in `origins`."""
    paths = None
    for k, ending in zip(range(len(frames) - 1, -1, -1), endings(frames, rng), strict=True):
        frame = frames[k]
        paths = Paths._make(map(np.concatenate, zip(paths, ending, strict=True))) if paths else ending
        paths, rows = _reported(paths, frame, first_scan + k, position)
        yield rows
        if k:
            ancestors, spawned = frame.ancestors[paths.particles], frame.spawned[paths.particles]
            began = spawned | (ancestors < 0)
            parents = np.append(frames[k - 1].owners, UNSEEN)[ancestors[began]]
            for track, parent in zip(paths.tracks[began].tolist(), parents.tolist(), strict=True):
                origins[track][parent] += 1
            paths = a_scan_earlier(paths.rows(~began), frame, frames[k - 1], rng)


def _reported(paths: Paths, frame: Frame, scan: int, position: Ints) -> tuple[Paths, Tracks]:
    """A row for each track that more likely exists than not, at the place that most of its paths pass."""
    paths = paths.rows(np.argsort(paths.tracks, kind="stable"))
    ids, starts = np.unique(paths.tracks, return_index=True)
    bounds, width = np.append(starts, len(paths.tracks)), paths.states.shape[1]
    order, modes = cut_at_valleys(paths.states.T[position].copy(), np.ones(len(paths.tracks)), bounds)
    paths = paths.rows(order)
    mode = np.repeat(np.arange(len(modes) - 1), np.diff(modes))
    support = np.bincount(mode, np.where(paths.favoured, _LOYALTY, 1.0))
    seen, favoured = frame.detections[groups_of(frame, paths.particles)], np.zeros(len(mode), bool)
    likely = np.flatnonzero(np.bincount(np.searchsorted(ids, paths.tracks), paths.weights) > 0.5)
    states, covariances = np.empty((len(likely), width)), np.empty((len(likely), width, width))
    votes = np.zeros((len(likely), len(offered := np.unique(seen))))
    for row, (first, last) in enumerate(zip(bounds[likely], bounds[likely + 1], strict=True)):
        best = mode[first] + support[mode[first] : mode[last - 1] + 1].argmax()
        place = slice(modes[best], modes[best + 1])
        states[row], favoured[place] = paths.states[place].mean(axis=0), True
        errors = paths.states[first:last] - states[row]  # the other places count as error
        covariances[row] = errors.T @ errors / len(errors)
        votes[row] = np.bincount(np.searchsorted(offered, seen[place]), minlength=len(offered)) / (
            last - first
        )
    # A detection goes to one track, so a young family's members must not all take the likeliest.
    gains = np.where(offered < 0, 0.0, votes - votes[:, offered < 0].sum(axis=1, keepdims=True))
    tracks, taken = np.nonzero(gains > 0)
    matches = best_matching(tracks.copy(), taken.copy(), gains[tracks, taken], max(gains.shape))
    detections = np.append(offered, -1)[matches[: len(likely)]]
    scans, parents = np.full(len(likely), scan), np.zeros(len(likely), np.int64)
    return paths._replace(favoured=favoured), Tracks(
        scans, ids[likely], parents, states, covariances, detections
    )


def _numbered(rows: Tracks, origins: Origins) -> Tracks:
    """With ids from 1 in order of appearance, and as a parent the origin of most of a track's paths."""
    known, firsts = np.unique(rows.ids, return_index=True)
    numbers = dict(zip(known[np.argsort(firsts)].tolist(), range(1, len(known) + 1), strict=True))
    begins = dict(zip(known.tolist(), rows.scans[firsts].tolist(), strict=True))
    ids, parents = (
        np.array([numbers[track] for track in known.tolist()], np.int64),
        np.zeros(len(known), np.int64),
    )
    for k, track in enumerate(known.tolist()):
        for parent, _ in origins[track].most_common(1):
            parents[k] = numbers[parent] if begins.get(parent, np.inf) < begins[track] else 0
    track_of = np.searchsorted(known, rows.ids)
    rows = rows._replace(ids=ids[track_of], parents=parents[track_of])
    order = np.lexsort((rows.ids, rows.scans))
    return Tracks._make(field[order] for field in rows)


def _with_both_halves(rows: Tracks) -> Tracks:
    """The forward pass lets a mother go on as one of her daughters. That one gets a new id too."""
    ids, parents = rows.ids.copy(), rows.parents.copy()
    firsts = np.unique(ids, return_index=True)[1]
    for first in firsts[parents[firsts] > 0]:  # in order of time
        mother, scan = parents[first], rows.scans[first]
        if (later := (ids == mother) & (rows.scans >= scan)).any():
            half = ids.max() + 1
            children = firsts[(parents[firsts] == mother) & (rows.scans[firsts] > scan)]
            parents[np.isin(ids, ids[children])] = half
            ids[later], parents[later] = half, mother
    order = np.lexsort((ids, rows.scans))
    return Tracks._make(field[order] for field in rows._replace(ids=ids, parents=parents))
