"""A run's tracks, with each target's state held as a Gaussian. A long run is taken a stretch at a time.

Hindsight needs over a kilobyte for each detection. So it looks at one stretch and somewhat beyond, its rows
for the stretch become final, and the targets at the stretch's last look begin the next.
"""

from collections.abc import Iterator

import numpy as np

from cphd.disk.spill import Spill, let_go
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.limits import require_memory
from cphd.models.world import World
from cphd.numerics.arrays import Ints
from cphd.progress import reached
from cphd.tracks.assembly import Hindsight, settled
from cphd.tracks.footage import CERTAIN, Nodes, footage_of
from cphd.tracks.records import Tracks
from cphd.tracks.stale import rejoined

_STRETCH = 100_000  # detections
_LEAST_BEYOND, _MOST_BEYOND = 8, 200  # scans; between these, a quarter of the stretch
_PATIENT = 100  # the least where targets can hide, or a nonlinear model can be slow to show their states
_BYTES = 250  # the least that hindsight takes for each state column of a row or detection


def stretches(world: World, scans: DetectionSeries) -> Iterator[tuple[int, int, int]]:
    """The first look of each, its end, and the end of what hindsight sees for it."""
    totals, first, looks = np.cumsum([0, *map(len, scans.points)]), 0, len(scans.points)
    least = len(world.views) * (_LEAST_BEYOND if world.linear_gaussian else _PATIENT)
    most = len(world.views) * _MOST_BEYOND
    while first < looks:
        length = max(int(np.searchsorted(totals, totals[first] + _STRETCH)) - first, 2 * least)
        beyond = min(max(length // 4, least), most)
        # A reporter's silence may be longer than any stretch.
        if first + length + beyond >= looks or world.report_rate:
            length, beyond = looks - first, 0
        yield first, first + length, first + length + beyond
        first += length


def gaussian_tracks(world: World, scans: DetectionSeries, records: list[FilterRecord]) -> Tracks:
    plan, parts = list(stretches(world, scans)), list[Tracks]()
    sizes = [max(record.scan.detections, record.scan.updated.mode) for record in records]
    cure = "track a part of the scene at a time" if len(plan) > 1 else "split the table by time"
    widest = max(sum(sizes[first:seen]) for first, _, seen in plan)
    require_memory(_BYTES * len(world.columns) * widest, "the tracks", cure)
    known, names, issued = None, np.empty((2, 0), np.int64), 0
    with Spill() as spill:
        for first, end, seen in plan:
            reached("Making tracks, scan", first, len(records))
            found = settled(footage_of(world, scans, records, looks=slice(first, seen), known=known))
            let_go(record.detection_posteriors.covariances for record in records[first:seen])
            skipped = int(known is not None)
            last = end - first + skipped - 1
            of_chains = _named(found, last, names, issued)
            rows = _rows(found, of_chains, skipped, last)
            parts.append(
                rows._replace(scans=rows.scans + first - skipped, covariances=spill.keep([rows.covariances]))
            )
            known, present = _known_at(found, last)
            names, issued = of_chains[:, present], of_chains[0].max(initial=issued)
            del found  # before the next takes as much again
    return _joined(parts)


def _named(found: Hindsight, last: int, earlier: Ints, issued: int) -> Ints:
    """Each chain's id and parent's id (2, chains), if it begins by scan `last`. The first are `earlier`."""
    world, paths, known = found.footage.world, found.paths, earlier.shape[1]
    chains = np.arange(len(paths.first_nodes))
    origins = rejoined(found.footage, paths) if world.geodetic and world.planar else chains
    new = (
        np.isin(chains, paths.smoothed.owners[: paths.rows[last].stop])
        & (origins == chains)
        & (chains >= known)
    )
    ids = (issued + np.cumsum(new)) * new
    ids[:known] = earlier[0]
    parents = np.append(ids[origins], 0)[found.parents]
    parents[:known] = earlier[1]
    return np.stack([ids, parents])[:, origins]


def _rows(found: Hindsight, names: Ints, first: int, last: int) -> Tracks:
    """Those of these scans, in order of scan and id."""
    paths, detections = found.paths, np.append(found.footage.detections, -1)
    rows = np.arange(paths.rows[first].start, paths.rows[last].stop)[::-1]
    ids = names[0, paths.smoothed.owners[rows]]
    # A chain that trails on unseen gives way to the later one that it was joined to.
    rows = rows[np.unique(paths.scans[rows] * (ids.max(initial=0) + 1) + ids, return_index=True)[1]]
    owners, _, means, covariances = paths.smoothed.rows(rows)
    return Tracks(
        paths.scans[rows],
        names[0, owners],
        names[1, owners],
        means,
        covariances,
        detections[paths.nodes[rows]],
    )


def _known_at(found: Hindsight, scan: int) -> tuple[Nodes, Ints]:
    """The targets at a scan as certain starts, each like its latest node; and their chains."""
    footage, paths = found.footage, found.paths
    chains, weights, means, covariances = paths.filtered.rows(np.arange(len(paths.scans))[paths.rows[scan]])
    latest, members = paths.first_nodes.copy(), np.flatnonzero(found.chains[: footage.nodes[scan].stop] >= 0)
    np.maximum.at(latest, found.chains[members], members)
    nodes = latest[chains]
    log_clutter = footage.log_clutter[nodes]
    known = Nodes(
        np.zeros(len(nodes), np.int64),
        footage.detections[nodes],
        footage.points[nodes],
        weights,
        means,
        covariances,
        log_clutter + CERTAIN,
        log_clutter,
        footage.features[nodes],
    )
    return known, chains


def _joined(parts: list[Tracks]) -> Tracks:
    fields = dict(zip(Tracks._fields, zip(*parts, strict=True), strict=True))
    parts.clear()
    with Spill() as spill:
        covariances = spill.keep(fields.pop("covariances"))
    # One field at a time, so that no more than one is held twice.
    return Tracks(
        covariances=covariances, **{name: np.concatenate(fields.pop(name)) for name in list(fields)}
    )
