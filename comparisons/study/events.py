"""When targets come and go, and how long a filter takes to notice a daughter."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from comparisons.study.records import EVENTS

_SPAWN = EVENTS.index("spawn")
_BIRTH = EVENTS.index("birth")
_DEATH = EVENTS.index("death")


@dataclass(frozen=True)
class TrueSpawn:
    """The daughters that one parent has in one scan."""

    scan: int
    parent: int
    daughters: frozenset[int]


def find_events(
    ids: Sequence[np.ndarray], parents: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[TrueSpawn]]:
    """Per scan, the number of spawned, born and dead targets, (K, 3); and the spawn events.

    Targets of the first scan are no event, and neither is a gap within a track.
    """
    first: dict[int, tuple[int, int]] = {}  # each target's first scan, and its parent
    last: dict[int, int] = {}  # its last scan
    for scan, (scan_ids, scan_parents) in enumerate(zip(ids, parents, strict=True)):
        for target, parent in zip(scan_ids.tolist(), scan_parents.tolist(), strict=True):
            first.setdefault(target, (scan, parent))
            last[target] = scan
    events = np.zeros((len(ids), 3), np.int64)
    families = defaultdict(set)
    for target, (scan, parent) in first.items():
        if scan > 0:
            if parent:
                events[scan, _SPAWN] += 1
                families[scan, parent].add(target)
            else:
                events[scan, _BIRTH] += 1
        if last[target] + 1 < len(ids):
            events[last[target] + 1, _DEATH] += 1
    spawns = [TrueSpawn(scan, parent, frozenset(daughters)) for (scan, parent), daughters in families.items()]
    return events, spawns


def confirmation_delays(
    spawns: Sequence[TrueSpawn],
    ids: Sequence[np.ndarray],
    truth: Sequence[np.ndarray],
    estimates: Sequence[np.ndarray],
    cutoff: float,
) -> np.ndarray:
    """For each daughter, the scans until she has an estimate (1: at once), or NaN if she never does.

    A young family stands so close that one estimate hops between its members. So its k-th daughter counts as
    confirmed once k of them and the parent, if it lives, are matched in the same scan.
    """

    @cache
    def matched(scan: int) -> set[int]:
        """The true targets to which the optimal assignment gives an estimate within the cut-off."""
        distance = np.minimum(cdist(truth[scan], estimates[scan]), cutoff)
        rows, columns = linear_sum_assignment(distance**2)
        near = rows[distance[rows, columns] < cutoff]
        return set(ids[scan][near].tolist())

    delays: list[float] = []
    for spawn in spawns:
        found: list[float] = []
        for scan in range(spawn.scan, len(ids)):
            alive = set(ids[scan].tolist())
            if len(found) == len(spawn.daughters) or alive.isdisjoint(spawn.daughters):
                break
            confirmed = len(matched(scan) & {spawn.parent, *spawn.daughters})
            if spawn.parent in alive:
                confirmed -= 1
            while len(found) < confirmed:
                found.append(scan - spawn.scan + 1)
        never_confirmed = len(spawn.daughters) - len(found)
        delays += found + [np.nan] * never_confirmed
    return np.array(delays, float)
