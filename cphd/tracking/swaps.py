"""Mending track swaps: exchange the futures of two tracks where they meet, if that is more likely.

Links are scored by where the next detection lies, but crossing targets, or a parent and its newborn
daughter, are in the same place. What tells them apart, such as velocity, shows only in later scans.

A swap can cost more than an id. With little process noise, a parent that goes on with its daughter's
detections must explain her change of velocity by what the sensor sees worst, such as the range. Its whole
track then moves far away, and yet fits well enough to look certain.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.models.compiled import CompiledModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.records import log_sums, spans, take_rows
from cphd.numerics.triangular import log_normal_density
from cphd.recursion.kalman import update_states
from cphd.tracking.association import CLUTTER
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.gating import CandidateLinks
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.smoothing import NO_ROW, Trajectories
from cphd.tracking.tracks import MISS

_LEAST_GAIN = 1e-6  # in log-likelihood: less is rounding
# The four continuations of a meeting are each past with its own future, and then each with the other's.
_SIGNS = np.array([-1.0, -1.0, 1.0, 1.0])


class SwapSearch(NamedTuple):
    """How far the search for exchanges goes."""

    rounds: int  # the most: an exchange can reveal another beside it
    look_ahead: int  # the most scans by which an exchange is judged
    decisive_gain: float  # a gain or loss that ends the look ahead, as in Wald's sequential test


def swap_search(compiled: CompiledModel) -> SwapSearch:
    """In a linear model a velocity shows within a few scans. In others, the state can take far longer."""
    sensor_count = len(compiled.sensors)
    if compiled.nonlinear_parts():
        return SwapSearch(rounds=6, look_ahead=40 * sensor_count, decisive_gain=25.0)
    # If a detection shows the whole state, later ones have nothing to add to a link's score.
    rounds = 3 if len(compiled.primary_sensor.unseen) else 0
    return SwapSearch(rounds, look_ahead=8 * sensor_count, decisive_gain=np.inf)


class _Meetings(NamedTuple):
    """Pairs of tracks that could exchange all their detections from some scan on. In order of that scan.

    The second track either has a past of its own, or begins at that scan as the first one's daughter.
    """

    scans: Ints
    firsts: Ints  # tracks
    seconds: Ints
    is_spawn: Bools
    first_rows: Ints  # the row, a scan earlier, from which the first track is predicted
    second_rows: Ints  # likewise; for a daughter, her parent's row
    first_before: Ints  # the first track's last node before the scan
    second_before: Ints  # likewise, unless it is a daughter
    second_after: Ints  # the second track's first node from the scan on


class _Continuations(NamedTuple):
    """Pasts joined to futures, in order of scan."""

    scans: Ints  # at which the future begins
    rows: Ints  # the last row of the past
    is_spawn: Bools  # whether the future belongs to a daughter of that past
    tracks: Ints  # whose detections are the future


def swap_futures(
    graph: DetectionGraph,
    trajectories: Trajectories,
    successors: Ints,
    track_of: Ints,
    parents: Ints,
    rival_links: CandidateLinks,
) -> Ints:
    """The successors after every exchange that makes the following detections more likely.

    `parents` (nodes,) are the tracks that would have spawned each node. Two tracks meet where one of the
    `rival_links` leads from one to the other.
    """
    meetings = _meetings(graph, trajectories, track_of, parents, rival_links)
    if meetings is None or not len(meetings.scans):
        return successors
    gains = _gains(graph, trajectories, meetings)

    successors = successors.copy()
    look_ahead = swap_search(graph.compiled).look_ahead
    # By track: the scan of each exchange that was made, and the node after which the track was cut.
    exchanges: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
    for index in np.argsort(-gains)[: np.count_nonzero(gains > _LEAST_GAIN)]:
        scan = meetings.scans[index]
        ours = meetings.first_before[index]
        theirs = meetings.second_before[index]
        cuts = {meetings.firsts[index]: ours, meetings.seconds[index]: theirs}
        is_out_of_date = any(
            abs(scan - other_scan) < look_ahead or node == other_node
            for track, node in cuts.items()
            for other_scan, other_node in exchanges[track]
        )
        if is_out_of_date:
            continue
        for track, node in cuts.items():
            exchanges[track].append((scan, node))
        if meetings.is_spawn[index]:
            successors[ours] = meetings.second_after[index]
        else:
            successors[[ours, theirs]] = successors[[theirs, ours]]
    return successors


def _meetings(
    graph: DetectionGraph, trajectories: Trajectories, track_of: Ints, parents: Ints, links: CandidateLinks
) -> _Meetings | None:
    rows = trajectories.rows
    scan_of = graph.nodes.scans
    firsts = track_of[links.owners]
    seconds = track_of[links.nodes]
    between_tracks = (firsts != CLUTTER) & (seconds != CLUTTER) & (firsts != seconds)
    if not between_tracks.any():
        return None
    shape = (graph.scan_count, rows.track_count, rows.track_count)
    triples = (scan_of[links.nodes][between_tracks], firsts[between_tracks], seconds[between_tracks])
    scans, firsts, seconds = np.unravel_index(np.unique(np.ravel_multi_index(triples, shape)), shape)

    first_rows = rows.find(firsts, scans - 1)
    second_rows = rows.find(seconds, scans - 1)
    is_spawn = (second_rows == NO_ROW) & (parents[rows.first_nodes[seconds]] == firsts)
    second_rows[is_spawn] = first_rows[is_spawn]

    # With the nodes sorted by track and then by scan, a search finds those on either side of a meeting.
    members = np.flatnonzero(track_of != CLUTTER)
    members = members[np.argsort(track_of[members], kind="stable")]
    keys = track_of[members] * graph.scan_count + scan_of[members]
    members = np.append(members, MISS)  # which serves a search that falls off either end

    def around(tracks: Ints) -> tuple[Ints, Ints]:
        """Each track's last node before its meeting, and its first from then on; or MISS."""
        places = np.searchsorted(keys, tracks * graph.scan_count + scans)
        before = members[places - 1]
        after = members[places]
        before = np.where(track_of[before] == tracks, before, MISS)
        after = np.where(track_of[after] == tracks, after, MISS)
        return before, after

    first_before, first_after = around(firsts)
    second_before, second_after = around(seconds)
    # A row does not prove a past: a daughter that was missed at first has one before she has a detection.
    first_passes = (first_rows != NO_ROW) & (first_before != MISS) & (first_after != MISS)
    second_arrives = (second_rows != NO_ROW) & (is_spawn | (second_before != MISS))
    meetings = _Meetings(
        scans, firsts, seconds, is_spawn, first_rows, second_rows, first_before, second_before, second_after
    )
    return take_rows(meetings, first_passes & second_arrives)


def _gains(graph: DetectionGraph, trajectories: Trajectories, meetings: _Meetings) -> Floats:
    """The log-likelihood of each past with the other's future, less that of each with its own."""
    pasts = [meetings.first_rows, meetings.second_rows, meetings.first_rows, meetings.second_rows]
    futures = [meetings.firsts, meetings.seconds, meetings.seconds, meetings.firsts]
    continuations = _Continuations(
        scans=np.repeat(meetings.scans, 4),
        rows=np.stack(pasts, axis=1).ravel(),
        is_spawn=np.outer(meetings.is_spawn, [False, True, False, True]).ravel(),
        tracks=np.stack(futures, axis=1).ravel(),
    )
    return _log_likelihoods(graph, trajectories, continuations).reshape(-1, 4) @ _SIGNS


def _log_likelihoods(
    graph: DetectionGraph, trajectories: Trajectories, continuations: _Continuations
) -> Floats:
    """Of the detections of each future until its meeting is decided, given its past, by the Kalman filter."""
    totals = np.zeros(len(continuations.scans))
    search = swap_search(graph.compiled)
    active = trajectories.filtered.rows(slice(0))  # owned by the continuations
    for scan, new in enumerate(spans(continuations.scans, graph.scan_count)):
        is_open = continuations.scans[active.owners] > scan - search.look_ahead
        if len(active.owners) and search.decisive_gain < np.inf:
            gains = totals.reshape(-1, 4)[active.owners // 4] @ _SIGNS
            has_future = trajectories.rows.find(continuations.tracks[active.owners], scan) != NO_ROW
            is_open &= has_future & (abs(gains) < search.decisive_gain)
        try:
            active = graph.survivors_by_mode(scan, active.rows(np.flatnonzero(is_open)))
        except InputError:
            # A past with the wrong future can diverge until the user's function overflows. No target has
            # such a state, so it is no fault of the model: the open meetings are judged as they stand.
            active = active.rows(slice(0))
        if new.start < new.stop:
            active = join_beliefs([active, _first_predictions(graph, trajectories, continuations, scan, new)])
        if not len(active.owners):
            continue
        scan_model = graph.scan_models[scan]
        rows = trajectories.rows.find(continuations.tracks[active.owners], scan)
        nodes = np.where(rows != NO_ROW, trajectories.rows.nodes[rows], MISS)
        expected = graph.expected_detections(scan, active, nodes)
        innovations = wrap(graph.points(scan, nodes) - expected.means, scan_model.measurement.periods)
        log_likelihoods = np.where(nodes != MISS, log_normal_density(innovations, expected.covariances), 0.0)
        active = active.with_states(update_states(scan_model, active, expected, graph.nodes.points, nodes))
        if scan_model.modes.width:
            active, log_likelihoods = _summed_over_modes(active, log_likelihoods)
        totals[active.owners] += log_likelihoods
    return totals


def _summed_over_modes(by_mode: Beliefs, log_likelihoods: Floats) -> tuple[Beliefs, Floats]:
    """One belief of weight 1 for each owner, and its log-likelihood."""
    log_weights = np.log(by_mode.weights + 1e-300) + np.maximum(log_likelihoods, -1e300)
    owners, groups, log_totals = log_sums(by_mode.owners, log_weights)
    shares = np.exp(log_weights - log_totals[groups])
    merged = Beliefs(groups, shares, by_mode.means, by_mode.covariances).collapsed(len(owners))
    return Beliefs(owners, np.ones(len(owners)), merged.means, merged.covariances), log_totals


def _first_predictions(
    graph: DetectionGraph, trajectories: Trajectories, continuations: _Continuations, scan: int, new: slice
) -> Beliefs:
    """For the continuations that begin at this scan: the prediction of each past's survivor or daughter."""
    count = new.stop - new.start
    pasts = trajectories.filtered.rows(continuations.rows[new])._replace(owners=np.arange(count))
    is_spawn = continuations.is_spawn[new]
    survivors = graph.survivors_by_mode(scan, pasts.rows(np.flatnonzero(~is_spawn)))
    daughters = graph.daughters(scan, pasts.rows(np.flatnonzero(is_spawn)))
    parts = join_beliefs([survivors, *daughters])
    if graph.compiled.modes.width:  # their weights count too, as a target may spawn in one mode only
        return parts._replace(owners=new.start + parts.owners)
    merged = parts.with_weights(parts.weights + 1e-300).collapsed(count)
    return Beliefs(np.arange(new.start, new.stop), np.ones(count), merged.means, merged.covariances)
