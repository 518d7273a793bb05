"""The tracks of a whole run, by batch association. A long run is taken a stretch at a time.

Batch association needs over a kilobyte for each detection. So it sees one stretch and somewhat beyond, its
rows for the stretch become final, and the targets at the stretch's last scan are carried over to the next.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cphd.disk.spill import Spill, let_go
from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.limits import require_memory
from cphd.models.compiled import CompiledModel
from cphd.numerics.records import concatenate_rows, spans
from cphd.progress import reached
from cphd.tracking.batch import BatchAssociation, associate_and_smooth
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.carry_over import as_first_scan, carry_over
from cphd.tracking.cues.global_shift import GlobalShifts, shift_into
from cphd.tracking.graph import DEGREES_OF_FREEDOM, DetectionGraph
from cphd.tracking.ids import IdAssigner, NewTrack
from cphd.tracking.initial_targets import rows_before_first_detections
from cphd.tracking.initiation import NO_PARENT
from cphd.tracking.nodes import Nodes, nodes_of
from cphd.tracking.smoothing import NO_ROW
from cphd.tracking.stitching import FreshFixes, last_fresh_fixes, stitch
from cphd.tracking.tracks import MISS, Tracks, one_row_per_scan_and_id

_STRETCH = 100_000  # detections
# Association sees a quarter of a stretch beyond it, within these limits, in scans of each sensor.
_LEAST_OVERLAP = 8
_LEAST_OVERLAP_IF_NONLINEAR = 100  # where targets can hide, or the model can be slow to show their states
_MOST_OVERLAP = 200
_BYTES = 250  # the least that association takes for each state column of a row or detection


class Stretch(NamedTuple):
    start: int  # its first scan
    stop: int  # the first scan of the next
    horizon: int  # the first scan that association does not see for it


class EarlierScans(NamedTuple):
    """All that a stretch needs to know of those before it."""

    nodes: Nodes  # of its graph's scan 0; node k starts track k
    undetected: Beliefs


def gaussian_tracks(compiled: CompiledModel, scans: DetectionSeries, records: list[FilterRecord]) -> Tracks:
    """A run's smoothed tracks, with each target's state held as a Gaussian."""
    stretches = list(plan_stretches(compiled, scans))
    _require_memory(compiled, records, stretches)
    parts: list[Tracks] = []
    fixes: list[FreshFixes] = []
    earlier = None
    assigner = IdAssigner()
    with Spill() as spill:
        for stretch in stretches:
            reached("Making tracks, scan", stretch.start, len(records))
            seen = slice(stretch.start, stretch.horizon)
            batch = associate_and_smooth(graph_of(compiled, scans, records, seen, earlier))
            let_go(record.detection_posteriors.covariances for record in records[seen])

            # Scan k of the graph is scan k + offset of the run.
            offset = stretch.start - 1 if earlier else 0
            own = range(stretch.start - offset, stretch.stop - offset)
            assigner.issue(_new_tracks(batch, own))
            rows = assigner.label(_rows(batch, own))
            parts.append(rows._replace(scans=rows.scans + offset, covariances=spill.keep([rows.covariances])))
            fixes.append(last_fresh_fixes(batch, own, offset, assigner))
            if stretch.stop < len(records):
                earlier, assigner = _carried_over(batch, own[-1], assigner)
            del batch  # before the next takes as much again
    return stitch(compiled, scans, records, _concatenate(parts), concatenate_rows(fixes))


def graph_of(
    compiled: CompiledModel,
    scans: DetectionSeries,
    records: Sequence[FilterRecord],
    part: slice = slice(0, None),
    earlier: EarlierScans | None = None,
    degrees_of_freedom: float = DEGREES_OF_FREEDOM,
) -> DetectionGraph:
    """The detection graph of a whole run; or of a part of it, whose scan 0 holds what came `earlier`."""
    scan_models = scans.scan_models(compiled, part)
    sensor_indices = scans.sensor_indices[part]
    first_detection = sum(map(len, scans.points[: part.start]))
    features = None if scans.features is None else scans.features[first_detection:]
    nodes = nodes_of(compiled, scan_models, records[part], features, 1 if earlier else 0, first_detection)
    if earlier:
        time = scan_models[0].previous_time
        sensor_indices = np.append(scans.sensor_indices[part.start - 1], sensor_indices)
        scan_models = [compiled.scan_model(time, time, sensor_indices[0]), *scan_models]
        nodes = concatenate_rows([earlier.nodes, nodes])

    beliefs = nodes.beliefs()
    nodes_before = [slice(0), *spans(nodes.scans, len(scan_models) - 1)]
    shifts = [
        shift_into(compiled, scan_model, beliefs.rows(before))
        for scan_model, before in zip(scan_models, nodes_before, strict=True)
    ]
    return DetectionGraph(
        compiled,
        scan_models,
        sensor_indices,
        nodes,
        cues=(GlobalShifts(np.array(shifts)),),
        undetected=earlier.undetected if earlier else None,
        degrees_of_freedom=degrees_of_freedom,
    )


def plan_stretches(compiled: CompiledModel, scans: DetectionSeries) -> Iterator[Stretch]:
    scan_count = len(scans.points)
    if compiled.report_rate:  # a target's silence may be longer than any stretch
        yield Stretch(0, scan_count, scan_count)
        return
    sensor_count = len(compiled.sensors)
    least = sensor_count * (_LEAST_OVERLAP if compiled.is_linear_gaussian else _LEAST_OVERLAP_IF_NONLINEAR)
    detections_before = np.cumsum([0, *map(len, scans.points)])
    start = 0
    while start < scan_count:
        full = int(np.searchsorted(detections_before, detections_before[start] + _STRETCH))
        stop = max(full, start + 2 * least)
        overlap = min(max((stop - start) // 4, least), sensor_count * _MOST_OVERLAP)
        if stop + overlap >= scan_count:
            stop = scan_count
        yield Stretch(start, stop, min(stop + overlap, scan_count))
        start = stop


def _require_memory(compiled: CompiledModel, records: list[FilterRecord], stretches: list[Stretch]) -> None:
    sizes = [max(record.scan.detections, record.scan.updated.mode) for record in records]
    largest = max(sum(sizes[stretch.start : stretch.horizon]) for stretch in stretches)
    cure = "track a part of the scene at a time" if len(stretches) > 1 else "split the table by time"
    require_memory(_BYTES * compiled.width * compiled.modes.count**2 * largest, "the tracks", cure)


def _new_tracks(batch: BatchAssociation, scans: range) -> Iterator[NewTrack]:
    """The tracks that begin in these scans, in order of their first detections."""
    rows = batch.trajectories.rows
    first_rows = np.flatnonzero(
        (rows.earlier == NO_ROW) & (scans.start <= rows.scans) & (rows.scans < scans.stop)
    )
    first_rows = first_rows[np.argsort(rows.tracks[first_rows])]
    tracks = rows.tracks[first_rows]
    return map(NewTrack, tracks.tolist(), batch.parents[tracks].tolist(), rows.scans[first_rows].tolist())


def _rows(batch: BatchAssociation, scans: range) -> Tracks:
    """The smoothed rows of these scans, with the numbers of their tracks in the place of ids."""
    rows = batch.trajectories.rows
    span = slice(rows.by_scan[scans[0]].start, rows.by_scan[scans[-1]].stop)
    states = batch.trajectories.smoothed.rows(span)
    detections = np.append(batch.graph.nodes.detections, MISS)[rows.nodes[span]]
    no_parents = np.zeros(len(detections), np.int64)
    own = Tracks(rows.scans[span], states.owners, no_parents, states.means, states.covariances, detections)
    early = rows_before_first_detections(batch, scans[-1])
    return own if early is None else one_row_per_scan_and_id(concatenate_rows([own, early]))


def _carried_over(batch: BatchAssociation, cut: int, assigner: IdAssigner) -> tuple[EarlierScans, IdAssigner]:
    """What the next stretch starts from, with the tracks numbered as its graph will number them."""
    carried = carry_over(batch, cut)
    targets = join_beliefs([carried.detected, carried.missed])
    tracks = batch.track_of[targets.owners]
    identities = {number: assigner.identities[track] for number, track in enumerate(tracks.tolist())}

    renumbered = np.full(batch.trajectories.rows.track_count + 1, NO_PARENT)
    renumbered[tracks] = np.arange(len(tracks))
    owners = carried.undetected.owners
    undetected = carried.undetected._replace(owners=np.where(owners < 0, owners, renumbered[owners.clip(0)]))
    earlier = EarlierScans(as_first_scan(batch.graph.nodes, targets), undetected)
    return earlier, IdAssigner(identities, assigner.issued)


def _concatenate(parts: list[Tracks]) -> Tracks:
    """One field at a time, emptying `parts`, so that no more than one field is held twice."""
    fields = {name: [getattr(part, name) for part in parts] for name in Tracks._fields}
    parts.clear()
    with Spill() as spill:
        covariances = spill.keep(fields.pop("covariances"))
    return Tracks(
        covariances=covariances, **{name: np.concatenate(fields.pop(name)) for name in list(fields)}
    )
