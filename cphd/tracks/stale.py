"""Tracks that a receiver broke by repeating a target's last fix, or by falling silent.

The repeats stay on the track, as they were reported. When fresh fixes come again, far from there, their chain
gets the same id if it begins about where the last fresh state would have led.
"""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.matching import best_matching
from cphd.recursion.kalman import measured
from cphd.tracks.divisions import log_student
from cphd.tracks.footage import Footage, joined
from cphd.tracks.reach import survivors
from cphd.tracks.smoothing import Paths

_RETURNS = np.array([0.05, 0.5])  # the share of targets that are heard of again: silent ones, and stale ones
_TAILS = 3.0  # degrees of freedom: unseen for minutes, a target may well have turned
_LONGEST = 100  # scans after the last repeat


def _frozen(footage: Footage, paths: Paths) -> tuple[Ints, Ints]:
    """For each chain: the row of its last fresh fix, and the scan of its last of all."""
    rows = np.flatnonzero(paths.nodes >= 0)
    rows = rows[np.argsort(paths.filtered.owners[rows], kind="stable")]
    chains, points = paths.filtered.owners[rows], footage.points[paths.nodes[rows]]
    opens = np.diff(chains, prepend=-1) != 0
    fresh = opens | np.diff(points, axis=0, prepend=points[:1]).any(axis=1)
    latest, lasts = np.maximum.accumulate(np.arange(len(rows)) * fresh), np.flatnonzero(np.roll(opens, -1))
    return rows[latest[lasts]], paths.scans[rows[lasts]]


def rejoined(footage: Footage, paths: Paths) -> Ints:
    """For each chain, the first of those that it goes on from: mostly itself."""
    count, (rows, ends) = len(paths.first_nodes), _frozen(footage, paths)
    origins, frozen = np.arange(count), paths.filtered.rows(rows)
    waiting, returns = frozen.rows(slice(0)), _RETURNS[1 * (ends > paths.scans[rows])]
    found: list[tuple[Ints, Ints, Floats]] = [(rows[:0], rows[:0], np.empty(0))]
    for scan in range(1, len(footage.times)) if len(rows) else ():
        waiting = survivors(
            footage, scan, joined([waiting, frozen.rows(np.flatnonzero(paths.scans[rows] == scan - 1))])
        )
        waiting = waiting.rows(np.flatnonzero(scan - ends[waiting.owners] < _LONGEST))
        new, old = (
            np.flatnonzero(footage.scan_of[paths.first_nodes] == scan),
            np.flatnonzero(ends[waiting.owners] < scan),
        )
        if len(new) and len(old):
            old, new = np.repeat(old, len(new)), np.tile(new, len(old))
            image, nodes = (
                measured(footage.world.sensing, footage.times[scan], *waiting.rows(old)[2:]),
                paths.first_nodes[new],
            )
            silence = scan - ends[waiting.owners[old]]
            odds = log_student(footage.points[nodes] - image.means, image.covariances, _TAILS) + np.log(
                returns[waiting.owners[old]] / (silence * (silence + 1))
            )
            gains = odds - np.logaddexp(footage.log_newborn[nodes], footage.log_clutter[nodes])
            found.append((waiting.owners[old][gains > 0], new[gains > 0], gains[gains > 0]))
    ended, begun, gains = map(np.concatenate, zip(*found, strict=True))
    heirs = best_matching(ended, begun, gains, count)
    for chain in np.flatnonzero(heirs >= 0):  # chains are numbered in order of time
        origins[heirs[chain]] = origins[chain]
    return origins
