"""Track extraction: the smoothed state, the detection and the parent of each track, from its sample paths."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.association import NO_TRACK
from cphd.numerics.matching import best_matching
from cphd.numerics.records import concatenate_rows, take_rows
from cphd.recursion.protocol import Generator
from cphd.tracking.ids import IdAssigner, NewTrack
from cphd.tracking.tracks import MISS, Tracks
from smc_cphd.peaks import cut_at_valleys
from smc_cphd.tracking.forward import Frame
from smc_cphd.tracking.paths import Paths, a_scan_earlier, path_ends

_LOYALTY = 1.5  # favours the peak that continues the one reported, so a track does not hop between equals
_FEWEST_OWN = 0.1  # of a track's paths: if fewer avoid the other tracks' detections, all of them count


class ParentVotes:
    """For each track, how many of its paths each other track spawned, or none did."""

    def __init__(self) -> None:
        self._votes: defaultdict[int, Counter[int]] = defaultdict(Counter)

    def add(self, tracks: Ints, parents: Ints) -> None:
        for track, parent in zip(tracks.tolist(), parents.tolist(), strict=True):
            self._votes[track][parent] += 1

    def likeliest(self, track: int) -> int:
        """A key, or NO_TRACK."""
        votes = self._votes[track]
        return max(votes, key=votes.__getitem__, default=NO_TRACK)


def smoothed_rows(
    frames: Sequence[Frame],
    scan_models: Sequence[ScanModel],
    rng: Generator,
    votes: ParentVotes | None = None,
) -> list[Tracks]:
    """The rows of each frame, as scan 0, with keys for ids and no parents. Those are noted in `votes`."""
    return list(_last_frame_first(frames, scan_models, rng, votes or ParentVotes()))[::-1]


def with_ids(rows: Tracks, assigner: IdAssigner, votes: ParentVotes, is_division: bool) -> Tracks:
    """One scan's rows, with ids in the place of keys. Scans must be presented in order."""
    new = [key for key in rows.ids.tolist() if key not in assigner.identities]
    # The forward pass follows a divided mother on as one of her daughters.
    assigner.issue((NewTrack(key, votes.likeliest(key), 0) for key in new), mothers_go_on=is_division)
    assigner.renew(rows.ids.tolist())
    return assigner.label(rows)


def _last_frame_first(
    frames: Sequence[Frame], scan_models: Sequence[ScanModel], rng: Generator, votes: ParentVotes
) -> Iterator[Tracks]:
    going_on: list[Paths] = []
    for index, ending in zip(reversed(range(len(frames))), path_ends(frames, scan_models, rng), strict=True):
        frame = frames[index]
        paths, rows = _extract(
            concatenate_rows([*going_on, ending]), frame, scan_models[index].sensor.position
        )
        yield rows
        if index:
            earlier = frames[index - 1]
            ancestors = frame.ancestors[paths.particles]
            began = frame.spawned[paths.particles] | (ancestors < 0)
            votes.add(paths.tracks[began], np.append(earlier.owners, NO_TRACK)[ancestors[began]])
            going_on = [
                a_scan_earlier(take_rows(paths, ~began), frame, scan_models[index], earlier.particles, rng)
            ]


def _extract(paths: Paths, frame: Frame, position: Ints) -> tuple[Paths, Tracks]:
    """A row for each track that more likely exists than not, at the peak that most of its paths pass.

    Paths through a detection that went to another track are passed over.
    The paths come back sorted by track and peak, with those of the reported peaks favoured.
    """
    paths = take_rows(paths, np.argsort(paths.tracks, kind="stable"))
    keys, first_paths = np.unique(paths.tracks, return_index=True)
    track_bounds = np.append(first_paths, len(paths.tracks))
    order, peak_bounds = cut_at_valleys(
        paths.states.T[position].copy(), np.ones(len(paths.tracks)), track_bounds
    )
    paths = take_rows(paths, order)
    peak_of = np.repeat(np.arange(len(peak_bounds) - 1), np.diff(peak_bounds))
    support = np.where(paths.favoured, _LOYALTY, 1.0)
    existing = np.flatnonzero(np.bincount(np.searchsorted(keys, paths.tracks), paths.weights) > 0.5)
    spans = list(map(slice, track_bounds[existing], track_bounds[existing + 1]))

    groups = np.searchsorted(frame.particles.groups, paths.particles, side="right") - 1
    detection_of = frame.detections[groups]
    assigned = _assigned(detection_of, support, spans)
    is_taken = np.isin(detection_of, assigned[assigned != MISS])

    count = len(existing)
    width = paths.states.shape[1]
    states = np.empty((count, width))
    covariances = np.empty((count, width, width))
    favoured = np.zeros(len(paths.tracks), bool)
    for row, span in enumerate(spans):
        # Tracks that may have swapped have alike paths, and would otherwise all report one of their targets.
        own = span.start + np.flatnonzero(~is_taken[span] | (detection_of[span] == assigned[row]))
        if len(own) < _FEWEST_OWN * (span.stop - span.start):
            own = np.arange(span.start, span.stop)
        peaks = peak_of[own] - peak_of[own[0]]
        peak = own[peaks == np.bincount(peaks, support[own]).argmax()]
        favoured[peak] = True
        states[row] = paths.states[peak].mean(axis=0)
        errors = paths.states[span] - states[row]  # the other paths count as error
        covariances[row] = errors.T @ errors / len(errors)

    zeros = np.zeros(count, np.int64)
    return paths._replace(favoured=favoured), Tracks(
        zeros, keys[existing], zeros, states, covariances, assigned
    )


def _assigned(detection_of: Ints, support: Floats, spans: Sequence[slice]) -> Ints:
    """The detection, or MISS, of the track with each span of paths, by the support of its paths through each.

    A detection goes to one track, so the members of a young family must not all take the likeliest.
    """
    detections, column_of = np.unique(detection_of, return_inverse=True)
    votes = np.zeros((len(spans), len(detections)))
    for row, span in enumerate(spans):
        votes[row] = np.bincount(column_of[span], support[span], len(detections)) / support[span].sum()
    is_miss = detections == MISS
    gains = np.where(is_miss, 0.0, votes - votes[:, is_miss].sum(axis=1, keepdims=True))
    tracks, columns = np.nonzero(gains > 0)
    matches = best_matching(tracks.copy(), columns.copy(), gains[tracks, columns], max(gains.shape))
    return np.append(detections, MISS)[matches[: len(votes)]]
