"""When targets come and go, and how long a filter takes to notice a daughter."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


@dataclass(frozen=True)
class Brood:
    """The daughters that one parent has in one scan."""

    scan: int
    parent: int
    daughters: frozenset[int]


def find_events(ids: Sequence[np.ndarray], parents: Sequence[np.ndarray]) -> tuple[np.ndarray, list[Brood]]:
    """Per scan, the number of spawned, born and dead targets, (K, 3); and the broods.

    Targets of the first scan are no event, and neither is a gap within a track.
    """
    first: dict[int, tuple[int, int]] = {}
    last: dict[int, int] = {}
    for scan, (scan_ids, scan_parents) in enumerate(zip(ids, parents, strict=True)):
        for target, parent in zip(scan_ids.tolist(), scan_parents.tolist(), strict=True):
            first.setdefault(target, (scan, parent))
            last[target] = scan
    events = np.zeros((len(ids), 3), np.int64)
    families = defaultdict(set)
    for target, (scan, parent) in first.items():
        if scan > 0:
            events[scan, 0 if parent else 1] += 1
            if parent:
                families[scan, parent].add(target)
        if last[target] + 1 < len(ids):
            events[last[target] + 1, 2] += 1
    return events, [Brood(*key, frozenset(daughters)) for key, daughters in families.items()]


def confirmation_delays(
    broods: Sequence[Brood],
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
        distance = np.minimum(cdist(truth[scan], estimates[scan]), cutoff)
        rows, columns = linear_sum_assignment(distance**2)
        return set(ids[scan][rows[distance[rows, columns] < cutoff]].tolist())

    delays: list[float] = []
    for brood in broods:
        found: list[float] = []
        for scan in range(brood.scan, len(ids)):
            alive = set(ids[scan].tolist())
            if len(found) == len(brood.daughters) or alive.isdisjoint(brood.daughters):
                break
            confirmed = len(matched(scan) & {brood.parent, *brood.daughters}) - (brood.parent in alive)
            found += [scan - brood.scan + 1] * (confirmed - len(found))
        delays += found + [np.nan] * (len(brood.daughters) - len(found))
    return np.array(delays, float)
