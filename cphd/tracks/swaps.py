"""Exchanging the futures of two chains where they meet.

Chains are linked by where the next detection lies, but crossing targets, or a parent and its newborn
daughter, are in the same place. What tells them apart, such as velocity, shows only in later scans.
"""

import numpy as np

from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import collapse, condition
from cphd.numerics.triangular import log_normal_density
from cphd.recursion.kalman import measured
from cphd.tracks.footage import Beliefs, Footage, joined, spans
from cphd.tracks.reach import daughters, survivors
from cphd.tracks.smoothing import Paths

_LOOK_AHEAD = 8  # scans: enough for a velocity to show


def _heads(
    footage: Footage, paths: Paths, scan: int, rows: Ints, spawned: np.ndarray
) -> tuple[Floats, Floats]:
    """The prediction from each row at the scan before: of its survivor, or of its daughter."""
    before = paths.filtered.rows(rows)._replace(owners=np.arange(len(rows)))
    parts = [
        survivors(footage, scan, before.rows(np.flatnonzero(~spawned))),
        *daughters(footage, scan, before.rows(np.flatnonzero(spawned))),
    ]
    owners, weights, means, covariances = joined(parts)
    return collapse(owners, len(rows), weights + 1e-300, means, covariances)[1:]


def _future_likelihoods(
    footage: Footage, paths: Paths, scans: Ints, heads: Ints, spawned: np.ndarray, tails: Ints
) -> Floats:
    """log p(the next detections of chain tails[i], from scans[i] on | row heads[i]). Scans ascend."""
    scores, ahead = np.zeros(len(scans)), _LOOK_AHEAD * len(footage.world.views)
    active = paths.filtered.rows(slice(0))
    for scan, new in enumerate(spans(scans, len(footage.times))):
        active = active.rows(np.flatnonzero(scans[active.owners] > scan - ahead))
        if not len(active.owners) and new.start == new.stop:
            continue
        active = survivors(footage, scan, active)
        if len(owners := np.arange(new.start, new.stop)):
            begun = _heads(footage, paths, scan, heads[new], spawned[new])
            active = joined([active, Beliefs(owners, np.ones(len(owners)), *begun)])
        rows = paths.rows_of(tails[active.owners], scan)
        nodes = np.where(rows >= 0, paths.nodes[rows], -1)
        view = footage.views[scan]
        sensing = view.sensing
        image = measured(sensing, footage.times[scan], *active[2:])
        residuals = wrap(view.own(footage.points[nodes]) - image.means, sensing.periods)
        scores[active.owners] += np.where(nodes >= 0, log_normal_density(residuals, image.covariances), 0.0)
        updated = condition(*active[2:], image, footage.points, sensing.periods, np.arange(len(nodes)), nodes)
        active = Beliefs(active.owners, active.weights, *updated)
    return scores


def swapped(
    footage: Footage, paths: Paths, successors: Ints, chains: Ints, parents: Ints, meetings: Ints
) -> Ints:
    """The links after every exchange that makes the following detections more likely.

    A meeting (2, n) is a node of one chain and a later node of another that could follow it.
    """
    first, second = chains[meetings]
    usable = (first >= 0) & (second >= 0) & (first != second)
    if not usable.any():
        return successors
    candidates = np.stack([footage.scan_of[meetings[1]], first, second], axis=1)[usable]
    sizes = (len(footage.times), *[len(paths.first_nodes)] * 2)
    scans, first, second = np.unravel_index(
        np.unique(np.ravel_multi_index(tuple(candidates.T), sizes)), sizes
    )
    # The second chain either has a past of its own, or begins here as the first one's daughter.
    first_head, second_head = paths.rows_of(first, scans - 1), paths.rows_of(second, scans - 1)
    spawned = (second_head < 0) & (parents[paths.first_nodes[second]] == first)
    second_head[spawned] = first_head[spawned]

    members = np.flatnonzero(chains >= 0)
    members = members[np.argsort(chains[members], kind="stable")]
    keys = chains[members] * len(footage.times) + footage.scan_of[members]
    first_cut, second_cut = (
        np.searchsorted(keys, chain * len(footage.times) + scans) for chain in (first, second)
    )
    goes_on = chains[members[np.minimum(first_cut, len(members) - 1)]] == first
    # A daughter that was missed at first has a row before she has a detection.
    has_past = (chains[members[first_cut - 1]] == first) & (first_cut > 0)
    goes_on &= has_past & (spawned | ((chains[members[second_cut - 1]] == second) & (second_cut > 0)))
    kept = np.flatnonzero((first_head >= 0) & (second_head >= 0) & goes_on & (first_cut < len(members)))

    if not len(kept):
        return successors

    # Four scores a meeting: each past with its own future, and with the other's.
    heads = np.stack([first_head, second_head, first_head, second_head], axis=1)[kept]
    tails = np.stack([first, second, second, first], axis=1)[kept]
    kinds = np.outer(spawned[kept], [False, True, False, True])
    scores = _future_likelihoods(
        footage, paths, np.repeat(scans[kept], 4), heads.ravel(), kinds.ravel(), tails.ravel()
    )
    gains = scores.reshape(-1, 4) @ [-1, -1, 1, 1]

    successors = successors.copy()
    spent: dict[int, list[tuple[int, int]]] = {}  # by chain: the scan and cut of exchanges already made
    for k in kept[np.argsort(-gains)[: np.count_nonzero(gains > 1e-6)]]:
        cuts = ((first[k], first_cut[k]), (second[k], second_cut[k]))
        if any(
            abs(scans[k] - scan) < _LOOK_AHEAD * len(footage.world.views) or cut == done
            for c, cut in cuts
            for scan, done in spent.get(c, ())
        ):
            continue  # its score is out of date
        for chain, cut in cuts:
            spent.setdefault(chain, []).append((scans[k], cut))
        ours, theirs = members[first_cut[k] - 1], members[second_cut[k] - 1]
        if spawned[k]:
            successors[ours] = members[second_cut[k]]
        else:
            successors[ours], successors[theirs] = successors[theirs], successors[ours]
    return successors
