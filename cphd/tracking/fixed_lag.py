"""Fixed-lag smoothing: batch association over a sliding window, with one round for each new scan.

The window reaches back past the scans that were reported, so association may change its mind about them. Ids
follow its new tracks, but the rows that were given out stand.

The sensor is not linearised again about the smoothed states. A few scans do not fix them well enough, and the
false certainty of a poor linearisation would be carried over for good.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.records import concatenate_rows, spans, take_rows
from cphd.tracking.association import CLUTTER
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.carry_over import as_first_scan, carry_over
from cphd.tracking.cues.global_shift import GlobalShifts, shift_into
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.ids import NewTrack
from cphd.tracking.initiation import NO_PARENT, Parents, initial_targets, score_starts
from cphd.tracking.node_ids import NodeIds
from cphd.tracking.nodes import Nodes, nodes_of
from cphd.tracking.protocol import FilteredScan
from cphd.tracking.tracks import MISS, Tracks

_SHORTEST = 5  # scans of each sensor in the window
_SHORTEST_IF_UNLOCATED = 12  # where a nonlinear model's detections fix no position, so swaps show late
_LEAST_BEHIND = 2  # scans in the window that have been reported
_OVERLOOKED = 0.05  # of the filter's belief: little, as it also believes in clutter beside a target
_FEWEST_FOR_FLOW = 200  # rows in the window, below which a shared movement could not be told from chance


class WindowTracks(NamedTuple):
    """The last round's tracks: a row for each at each scan of the window."""

    scans: Ints  # (rows,)
    detections: Ints  # (rows,), or MISS
    states: Beliefs  # (rows,), smoothed, and owned by their tracks
    track_of: Ints  # (nodes,)
    parents: Ints  # (tracks,), or NO_PARENT


class GaussianWindow(NamedTuple):
    """A detection graph as plain arrays, with its tracks. Scan 0 stands for all before the window."""

    times: Floats  # (scans,)
    sensor_indices: Ints  # (scans,)
    global_shifts: Floats  # (scans, m)
    nodes: Nodes  # with the states of their tracks
    undetected: Beliefs
    tracks: WindowTracks
    node_ids: NodeIds


class GaussianFixedLag:
    """A `FixedLagSmoother` whose states are Gaussians."""

    window_type = GaussianWindow

    def __init__(self, compiled: CompiledModel, lag: int) -> None:
        self._compiled = compiled
        is_unlocated = compiled.nonlinear_parts() and not compiled.locates_position
        shortest = _SHORTEST_IF_UNLOCATED if is_unlocated else _SHORTEST
        self._length = max(shortest * len(compiled.sensors), lag + _LEAST_BEHIND)

    def advance(
        self, window: GaussianWindow | None, scan: FilteredScan, rng: np.random.Generator
    ) -> GaussianWindow:
        window = self._with_scan(window, scan)
        batch = _one_round(self._graph(window), window.tracks)
        window = _with_tracks(window, batch)
        return _without_oldest_scan(window, batch) if len(window.times) > self._length else window

    def report(
        self, window: GaussianWindow, age: int, rng: np.random.Generator
    ) -> tuple[GaussianWindow, Tracks]:
        scan = len(window.times) - 1 - age
        tracks = window.tracks
        rows = np.flatnonzero(tracks.scans == scan)
        states = tracks.states.rows(rows)
        present = states.owners.tolist()

        # A mother who has divided holds on to her id, so that no daughter inherits it. Other tracks that have
        # ended release theirs.
        mothers = tracks.parents.tolist() if self._compiled.division else []
        assigner = window.node_ids.inherited(tracks.track_of, claimants={*present, *mothers})
        new = [track for track in present if track not in assigner.identities]
        assigner.issue(NewTrack(track, int(tracks.parents[track]), scan) for track in new)

        nodes = _nodes_to_name(window, scan, present, new)
        node_ids = window.node_ids.written_on(nodes, tracks.track_of, assigner)
        zeros = np.zeros(len(rows), np.int64)
        reported = Tracks(
            zeros, states.owners, zeros, states.means, states.covariances, tracks.detections[rows]
        )
        return window._replace(node_ids=node_ids), assigner.label(reported)

    def _with_scan(self, window: GaussianWindow | None, scan: FilteredScan) -> GaussianWindow:
        """With the nodes of one more scan, which are on no track yet."""
        compiled = self._compiled
        time = scan.record.scan.time
        times = window.times if window else np.array([compiled.clock.before(time)])
        scan_model = compiled.scan_model(float(times[-1]), time, scan.sensor_index, scan.points, scan.noises)
        new = nodes_of(compiled, [scan_model], [scan.record], scan.features, len(times), scan.first_detection)
        window = window or self._empty_window(times, take_rows(new, slice(0)))

        latest = slice(np.searchsorted(window.nodes.scans, len(times) - 1), None)
        shift = shift_into(compiled, scan_model, window.nodes.beliefs().rows(latest))
        track_of = np.append(window.tracks.track_of, np.full(len(new.scans), CLUTTER))
        return GaussianWindow(
            times=np.append(times, time),
            sensor_indices=np.append(window.sensor_indices, scan.sensor_index),
            global_shifts=np.vstack([window.global_shifts, shift]),
            nodes=concatenate_rows([window.nodes, new]),
            undetected=window.undetected,
            tracks=window.tracks._replace(track_of=track_of),
            node_ids=window.node_ids.extended(len(new.scans)),
        )

    def _empty_window(self, times: Floats, no_nodes: Nodes) -> GaussianWindow:
        """Before the first scan, the initial targets are all that has gone before."""
        none = np.empty(0, np.int64)
        return GaussianWindow(
            times=times,
            sensor_indices=np.zeros(1, np.int64),
            global_shifts=np.zeros((1, self._compiled.detection_width)),
            nodes=no_nodes,
            undetected=initial_targets(self._compiled),
            tracks=WindowTracks(none, none, no_nodes.beliefs(), none, none),
            node_ids=NodeIds.none(),
        )

    def _graph(self, window: GaussianWindow) -> DetectionGraph:
        times = window.times.tolist()
        scan_models = self._compiled.scan_models(times[0], times, window.sensor_indices.tolist())
        cues = (GlobalShifts(window.global_shifts),)
        return DetectionGraph(
            self._compiled, scan_models, window.sensor_indices, window.nodes, cues, window.undetected
        )


def _one_round(graph: DetectionGraph, last: WindowTracks) -> BatchAssociation:
    """Associate and smooth, with the last round's tracks as the possible parents."""
    parents = Parents(last.states, spans(last.scans, graph.scan_count))
    batch = BatchAssociation(graph, score_starts(graph, parents, own_tracks=last.track_of))
    batch.associate(graph.filter_beliefs)
    batch.smooth()
    _renumber_parents(batch, last.track_of)
    if len(batch.trajectories.rows.scans) >= _FEWEST_FOR_FLOW:
        batch.learn_flow()
    if batch.has_flow:
        batch.rescore_starts()
        batch.associate(batch.node_states())
        batch.smooth()
        batch.rescore_starts()
    batch.mend_swaps()
    return batch


def _renumber_parents(batch: BatchAssociation, old_track_of: Ints) -> None:
    """Parents were numbered as the last round's tracks.

    Each becomes the track that now has its first node.
    """
    renumbered = np.full(old_track_of.max(initial=0) + 2, NO_PARENT)
    renumbered[old_track_of[::-1]] = batch.track_of[::-1]  # the last assignment stands
    renumbered[CLUTTER] = NO_PARENT

    parents = renumbered[batch.starts.parents]
    parents[parents == batch.track_of] = NO_PARENT
    batch.starts = batch.starts._replace(parents=parents)

    undetected = batch.graph.undetected
    assert undetected is not None
    owners = np.where(undetected.owners < 0, undetected.owners, renumbered[undetected.owners.clip(0)])
    batch.graph = replace(batch.graph, undetected=undetected._replace(owners=owners))
    batch.graph_without_flow = batch.graph


def _with_tracks(window: GaussianWindow, batch: BatchAssociation) -> GaussianWindow:
    """With the outcome of a round."""
    graph = batch.graph
    assert graph.undetected is not None
    # Where a detection fixes no position, the states of a wrong track would only confirm that track. So the
    # filter's states are kept instead, as they weigh every association.
    states = batch.node_states() if graph.compiled.locates_position else graph.filter_beliefs
    rows = batch.trajectories.rows
    tracks = WindowTracks(
        scans=rows.scans,
        detections=np.append(graph.nodes.detections, MISS)[rows.nodes],
        states=batch.possible_parents().beliefs,
        track_of=batch.track_of,
        parents=batch.parents,
    )
    nodes = window.nodes._replace(means=states.means, covariances=states.covariances)
    return window._replace(nodes=nodes, undetected=graph.undetected, tracks=tracks)


def _without_oldest_scan(window: GaussianWindow, batch: BatchAssociation) -> GaussianWindow:
    """Scan 1 becomes scan 0. What the association now believes of it is final."""
    carried = carry_over(batch, cut=1)
    targets = join_beliefs([carried.detected, _overlooked(batch, scan=1), carried.missed])
    later = np.flatnonzero(window.nodes.scans > 1)
    later_nodes = take_rows(window.nodes, later)
    later_nodes = later_nodes._replace(scans=later_nodes.scans - 1)

    tracks = window.tracks
    rows = slice(batch.trajectories.rows.by_scan[1].start, None)
    return GaussianWindow(
        times=window.times[1:],
        sensor_indices=window.sensor_indices[1:],
        global_shifts=window.global_shifts[1:],
        nodes=concatenate_rows([as_first_scan(window.nodes, targets), later_nodes]),
        undetected=carried.undetected,
        tracks=WindowTracks(
            scans=tracks.scans[rows] - 1,
            detections=tracks.detections[rows],
            states=tracks.states.rows(rows),
            track_of=tracks.track_of[np.append(targets.owners, later)],
            parents=tracks.parents,
        ),
        node_ids=window.node_ids.carried_over(targets.owners, later, tracks.track_of),
    )


def _overlooked(batch: BatchAssociation, scan: int) -> Beliefs:
    """The detections that the filter took for targets, but that the association called clutter.

    They are kept as weak candidates, so that a track can still start from them.
    """
    beliefs = batch.graph.filter_beliefs.rows(batch.graph.nodes_by_scan[scan])
    is_overlooked = (batch.track_of[beliefs.owners] == CLUTTER) & (beliefs.weights > 0.5)
    return beliefs.with_weights(_OVERLOOKED * beliefs.weights).rows(np.flatnonzero(is_overlooked))


def _nodes_to_name(window: GaussianWindow, scan: int, present: list[int], new: list[int]) -> Ints:
    """The nodes on which a report of this scan writes its ids.

    A new track writes over any id on its nodes, and any other only on nodes that have none. Nodes after the
    scan may still change tracks, so they are left alone, unless one is a track's first.
    """
    track_of = window.tracks.track_of
    is_present = np.zeros(len(window.tracks.parents) + 1, bool)  # the last entry serves CLUTTER
    is_present[present] = True
    is_new = np.zeros(len(is_present), bool)
    is_new[new] = True
    is_writable = is_new[track_of] | (is_present[track_of] & (window.node_ids.ids == 0))

    is_settled = window.nodes.scans <= scan
    _, first_nodes = np.unique(track_of, return_index=True)
    is_settled[first_nodes] = True
    return np.flatnonzero(is_writable & is_settled)
