"""Hindsight over a sliding window: each scan adds one round, which starts from the last round's states.

The window reaches back past the scans that were reported, so hindsight may change its mind about them. Ids
follow its new chains; the rows that were given out stand.
"""

from typing import NamedTuple

import numpy as np

from cphd.models.world import World
from cphd.numerics.arrays import Floats, Ints
from cphd.recursion.kalman import averaged
from cphd.recursion.passage import Passages
from cphd.recursion.protocol import Generator
from cphd.tracks.assembly import Hindsight
from cphd.tracks.chains import CLUTTER
from cphd.tracks.evidence import LEAST_LINK, LEAST_START, appearing, parentless, starts
from cphd.tracks.footage import CERTAIN, Beliefs, Footage, Nodes, joined, jolt_after, nodes_of, spans
from cphd.tracks.names import Names, Rows, named, unnamed
from cphd.tracks.reach import survivors
from cphd.tracks.records import Look, Tracks

_SHORTEST, _LEAST_BEHIND = 5, 2  # scans in the window, and those of them that were reported
_OVERLOOKED = 0.05  # of the filter's belief: little, as it also believes in clutter beside a target
_CROWD = 200  # rows in the window, below which a shared movement could not be told from chance
_MOST_UNSEEN = 200  # for each source of them, where they can hide for ever


class Recent(NamedTuple):
    """Scan 0 stands for all before the window, as in `Footage`."""

    times: Floats  # (scans,)
    sensors: Ints  # (scans,)
    jolts: Floats  # (scans, m)
    nodes: Nodes  # with the states of their chains
    unseen: Beliefs
    rows: Rows
    names: Names


class GaussianWindow:
    memory = Recent

    def __init__(self, world: World, lag: int) -> None:
        self._world, self._passages = world, Passages(world)
        self._length = max(_SHORTEST * len(world.views), lag + _LEAST_BEHIND)

    def advance(self, recent: Recent | None, look: Look, rng: Generator) -> Recent:
        world, time = self._world, look.record.scan.time
        times = [*(recent.times.tolist() if recent else [world.clock.before(time)]), time]
        passages = list(map(self._passages.between, times, times[1:]))
        new = nodes_of(
            [world.view(look.sensor, passages[-1].steps)], [look.points], [look.record], look.features
        )
        recent = recent or self._before(time, new)
        old, rows, sensors = recent.nodes, recent.rows, np.append(recent.sensors, look.sensor)
        last = old.rows(slice(np.searchsorted(old.scans, len(times) - 2), None))
        jolts = np.vstack([recent.jolts, jolt_after(world, last, passages[-1], look.points)])
        new = new._replace(scans=new.scans + len(times) - 1, detections=new.detections + look.counted)
        nodes = Nodes._make(map(np.concatenate, zip(old, new, strict=True)))
        footage = Footage(world, times, [passages[0], *passages], sensors, nodes, jolts, unseen=recent.unseen)

        barred = np.append(rows.chains, np.full(len(new.scans), CLUTTER))
        found = Hindsight(footage, starts(footage, rows.states, spans(rows.scans, len(times)), barred))
        found.choose(footage.detection_posteriors)
        found.smooth()
        if len(found.paths.scans) >= _CROWD:
            found.find_flow()
        # The parents, and the owners of the unseen, were numbered as the last round's chains.
        renamed = np.full(rows.chains.max(initial=0) + 2, CLUTTER)
        renamed[rows.chains[::-1]] = found.chains[: len(rows.chains)][::-1]
        renamed[-1], parents = CLUTTER, found.begun.parents
        parents[:] = np.where(renamed[parents] == found.chains, CLUTTER, renamed[parents])
        owners = recent.unseen.owners
        footage.unseen = recent.unseen._replace(owners=np.where(owners < 0, owners, renamed[owners.clip(0)]))
        if footage.flow:
            found.restart()
            found.choose(found.states())
            found.smooth()
            found.restart()
        found.polish(1)

        # Where a detection fixes no place, a wrong chain's states would only confirm it; the filter's weigh
        # all.
        states, paths = found.states() if world.locates else footage.detection_posteriors, found.paths
        nodes = nodes._replace(means=states.means, covariances=states.covariances)
        # A target from before the window that is never seen again is only as likely a parent as it is alive.
        weights = np.ones(len(paths.scans))
        idle = np.bincount(found.chains + 1, minlength=len(paths.first_nodes) + 1)[1:] == 1
        weights[paths.rows[0]] = np.where(idle, footage.alive[paths.first_nodes], 1.0)[
            paths.smoothed.owners[paths.rows[0]]
        ]
        rows = Rows(
            paths.scans,
            np.append(nodes.detections, -1)[paths.nodes],
            paths.smoothed._replace(weights=weights),
            found.chains,
            found.parents,
        )
        recent = Recent(
            np.array(times),
            sensors,
            jolts,
            nodes,
            footage.unseen,
            rows,
            recent.names.extended(len(new.scans)),
        )
        return _without_oldest(recent, found) if len(times) > self._length else recent

    def report(self, recent: Recent, age: int, rng: Generator) -> tuple[Recent, Tracks]:
        dividing, scan = self._world.division is not None, len(recent.times) - 1 - age
        names, tracks = named(recent.names, recent.nodes.scans, recent.rows, scan, dividing)
        return recent._replace(names=names), tracks

    def _before(self, first_scan: float, like: Nodes) -> Recent:
        world, none = self._world, np.empty(0, np.int64)
        initial = parentless(world, world.initial.gaussian, initial=True)
        times, jolts = np.array([world.model.time.before(first_scan)]), np.zeros((1, like.points.shape[1]))
        rows = Rows(none, none, initial.rows(none), none, none)
        return Recent(times, np.zeros(1, np.int64), jolts, like.rows(none), initial, rows, unnamed())


def _without_oldest(recent: Recent, found: Hindsight) -> Recent:
    """Scan 1 becomes scan 0. What hindsight now believes of it is final."""
    footage, paths, nodes, rows = found.footage, found.paths, recent.nodes, recent.rows
    world, time = footage.world, footage.times[1]

    def missed(beliefs: Beliefs) -> Beliefs:
        return beliefs._replace(
            weights=beliefs.weights * (1 - averaged(footage.views[1].detection, time, *beliefs[2:]))
        )

    # The targets that were detected there, or born there by a division, with the node that each stands for.
    seen = paths.rows[1].start + np.flatnonzero(
        (paths.nodes[paths.rows[1]] >= 0) | (paths.earlier[paths.rows[1]] < 0)
    )
    known = paths.filtered.rows(seen)
    known = known._replace(
        owners=np.where(paths.nodes[seen] >= 0, paths.nodes[seen], paths.first_nodes[known.owners])
    )
    # The others were missed: alive with chance w s (1 - d) / (1 - w s d).
    gone = np.append(
        found.chains[known.owners], found.chains[found.divided.mothers[found.divided.scans == 1]]
    )
    waiting = np.flatnonzero(~np.isin(found.chains[footage.nodes[0]], gone))
    carried = survivors(footage, 1, footage.detection_posteriors.rows(waiting))
    hidden = missed(carried)
    hidden = hidden._replace(
        weights=hidden.weights / np.maximum(1 - carried.weights + hidden.weights, 1e-300)
    )
    goes_on = paths.rows_of(found.chains[waiting], 1) >= 0
    hidden = hidden._replace(weights=np.maximum(hidden.weights, 2 * LEAST_LINK * goes_on))
    # A target whose start hindsight overlooked could never start later, so the filter's belief gets a chance.
    overlooked = footage.detection_posteriors.rows(footage.nodes[1])
    overlooked = overlooked.rows(
        np.flatnonzero((found.chains[overlooked.owners] == CLUTTER) & (overlooked.weights > 0.5))
    )
    anchors = joined(
        [
            known,
            overlooked._replace(weights=_OVERLOOKED * overlooked.weights),
            hidden.rows(np.flatnonzero(hidden.weights > LEAST_LINK)),
        ]
    )

    count, later = len(anchors.owners), np.arange(footage.nodes[1].stop, len(nodes.scans))
    kept = np.append(anchors.owners, later)
    nodes = nodes.rows(kept)
    nodes.scans[:] -= 1
    nodes.scans[:count], nodes.log_newborn[:count] = 0, nodes.log_clutter[:count] + CERTAIN
    nodes.weights[:count], nodes.means[:count], nodes.covariances[:count] = anchors[1:]

    unseen = missed(joined(appearing(footage, 1, rows.states.rows(paths.rows[0]))))
    most = _MOST_UNSEEN * (1 + count + len(world.model.birth) + len(world.model.initial))
    heaviest = np.argsort(-unseen.weights, kind="stable")[: min(most, (unseen.weights > LEAST_START).sum())]
    rest = slice(paths.rows[1].start, None)
    rows = Rows(
        rows.scans[rest] - 1, rows.detections[rest], rows.states.rows(rest), rows.chains[kept], rows.parents
    )
    names = recent.names.handed_to(kept, count, found.chains)
    return Recent(
        recent.times[1:], recent.sensors[1:], recent.jolts[1:], nodes, unseen.rows(heaviest), rows, names
    )
