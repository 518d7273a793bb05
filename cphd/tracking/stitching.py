"""Track stitching: joining the tracks that a receiver broke by repeating a target's last fix.

Feeds such as ADS-B repeat a stale position while they hear nothing. The repeats stay on the track, as they
were reported. When fresh fixes come again, far from there, their track gets the same id if it begins about
where the last fresh state would have led. Data with no stale fixes are left as they are.
"""

from typing import NamedTuple

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.models.compiled import CompiledModel
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.densities import log_student
from cphd.numerics.gaussians import deviations_of
from cphd.numerics.matching import best_matching
from cphd.numerics.records import concatenate_rows, last_rows, take_rows
from cphd.recursion.kalman import predict_detections, predict_states, with_added_noise
from cphd.tracking.batch import BatchAssociation
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.cues.displacement import has_displacements
from cphd.tracking.gating import CandidateLinks, no_links
from cphd.tracking.graph import kalman_form
from cphd.tracking.ids import IdAssigner, NewTrack
from cphd.tracking.tracks import MISS, Tracks

# A step's length in standard deviations of the sensor's noise. A slower target may repeat a fix by chance.
_MOVING = 3.0
_STALE_RETURNS = 0.5  # the share of the targets whose fixes went stale that are heard of again
_SILENT_RETURNS = 0.05  # and of those that just fell silent, in a feed that is known to lose targets
_LOSSY_FEED = 0.1  # the share of the tracks that must end in stale fixes to show that
_DEGREES_OF_FREEDOM = 3.0  # unseen for minutes, a target may well have turned
_LONGEST_SILENCE = 100  # scans after the last repeat


class FreshFixes(NamedTuple):
    """Each track's last detection that does not repeat the one before, and its filtered state there."""

    ids: Ints
    scans: Ints
    means: Floats
    covariances: Floats


class _Fragments(NamedTuple):
    """The tracks before stitching. Row k is the track with id k + 1."""

    first_scans: Ints  # of its detections
    first_detections: Ints
    last_scans: Ints
    parents: Ints  # ids, or 0


def last_fresh_fixes(batch: BatchAssociation, scans: range, offset: int, assigner: IdAssigner) -> FreshFixes:
    """Within these scans of a graph whose scan 0 is the run's scan `offset`."""
    rows = batch.trajectories.rows
    detected = np.flatnonzero((rows.nodes != MISS) & (rows.scans < scans.stop))
    detected = detected[np.argsort(rows.tracks[detected], kind="stable")]
    points = batch.graph.nodes.points[rows.nodes[detected]]
    is_first = np.diff(rows.tracks[detected], prepend=-1) != 0
    has_moved = np.diff(points, axis=0, prepend=points[:1]).any(axis=1)
    fresh = detected[(is_first | has_moved) & (rows.scans[detected] >= scans.start)]
    latest = fresh[last_rows(rows.tracks[fresh])]
    states = batch.trajectories.filtered.rows(latest)
    ids, _ = assigner.look_up(states.owners)
    return FreshFixes(ids, rows.scans[latest] + offset, states.means, states.covariances)


def stitch(
    compiled: CompiledModel,
    scans: DetectionSeries,
    records: list[FilterRecord],
    tracks: Tracks,
    fixes: FreshFixes,
) -> Tracks:
    """The same rows, with one id for the fragments of each target. `fixes` are in order of stretch."""
    if not has_displacements(compiled):
        return tracks
    fixes = take_rows(fixes, last_rows(fixes.ids))
    is_moving = _is_moving(compiled, fixes, scans.times)
    if not is_moving.any():
        return tracks
    fragments = _fragments(tracks)
    is_stale = is_moving & (fragments.last_scans[fixes.ids - 1] > fixes.scans)
    if not is_stale.any():
        return tracks

    returns = np.where(is_stale, _STALE_RETURNS, _SILENT_RETURNS if is_stale.mean() >= _LOSSY_FEED else 0.0)
    if compiled.division:  # a mother's track ends for good
        returns[np.isin(fixes.ids, fragments.parents)] = 0.0
    ends = Beliefs(fixes.ids - 1, returns, fixes.means, fixes.covariances)
    may_return = np.flatnonzero(returns)
    links = _score_returns(
        compiled, scans, records, fragments, ends.rows(may_return), fixes.scans[may_return]
    )
    if not len(links.owners):
        return tracks
    sequels = best_matching(links.owners, links.nodes, links.log_masses, len(fragments.parents))
    return _joined(tracks, fragments, sequels)


def _is_moving(compiled: CompiledModel, fixes: FreshFixes, times: Floats) -> Bools:
    """Whether a step would take each target clearly further than the sensor's noise."""
    measurement = compiled.primary_sensor.measurement
    assert measurement.matrix is not None
    is_moving = np.zeros(len(fixes.ids), bool)
    # A fix at the last scan cannot be stale, and the user's motion need not be defined beyond it.
    for scan in np.unique(fixes.scans[fixes.scans < len(times) - 1]).tolist():
        rows = np.flatnonzero(fixes.scans == scan)
        states = fixes.means[rows]
        time = float(times[scan])
        steps = (compiled.step_from(time).survivor.mean(states) - states) @ measurement.matrix.T
        is_moving[rows] = (abs(steps) > _MOVING * deviations_of(measurement.noises(states, time))).any(axis=1)
    return is_moving


def _fragments(tracks: Tracks) -> _Fragments:
    count = tracks.ids.max(initial=0)
    detected = np.flatnonzero(tracks.detections != MISS)
    present, first = np.unique(tracks.ids[detected], return_index=True)
    fragments = _Fragments(
        np.full(count, -1), np.full(count, MISS), np.full(count, -1), np.zeros(count, np.int64)
    )
    fragments.first_scans[present - 1] = tracks.scans[detected[first]]
    fragments.first_detections[present - 1] = tracks.detections[detected[first]]
    fragments.last_scans[present - 1] = tracks.scans[detected[last_rows(tracks.ids[detected])]]
    fragments.parents[tracks.ids - 1] = tracks.parents
    return fragments


def _score_returns(
    compiled: CompiledModel,
    scans: DetectionSeries,
    records: list[FilterRecord],
    fragments: _Fragments,
    ends: Beliefs,
    end_scans: Ints,
) -> CandidateLinks:
    """Links from one fragment to another, whose log masses are their odds against a new target or clutter.

    `ends` are the last fresh states, at `end_scans`, weighted by the probability of a return.
    """
    form = kalman_form(compiled)
    found = [no_links()]
    first_detections = np.cumsum([0, *map(len, scans.points)])
    waiting = ends.rows(slice(0))
    for scan, scan_model in enumerate(scans.scan_models(compiled)):
        waiting = join_beliefs([waiting, ends.rows(np.flatnonzero(end_scans == scan - 1))])
        waiting = waiting.rows(np.flatnonzero(scan - fragments.last_scans[waiting.owners] < _LONGEST_SILENCE))
        if not len(waiting.owners):
            continue
        waiting = waiting.with_states(predict_states(scan_model.dynamics.survivor, waiting, form))
        ended = np.flatnonzero(fragments.last_scans[waiting.owners] < scan)
        begun = np.flatnonzero((fragments.first_scans == scan) & (fragments.parents == 0))
        if not (len(ended) and len(begun)):
            continue

        # Every pair of a fragment that has ended and one that begins here.
        old = waiting.rows(np.repeat(ended, len(begun)))
        new = np.tile(begun, len(ended))
        detections = fragments.first_detections[new] - first_detections[scan]
        points = scan_model.detections[detections]
        expected = with_added_noise(
            predict_detections(scan_model, old, form), scan_model.with_only(detections).noise_excess
        )
        silences = scan - fragments.last_scans[old.owners]
        log_prior = np.log(old.weights / (silences * (silences + 1)))  # the law 1 / (k (k + 1)) sums to 1
        log_return = (
            log_student(points - expected.means, expected.covariances, _DEGREES_OF_FREEDOM) + log_prior
        )
        log_other = scan_model.clutter.finite_log_intensity(points)
        if len(records[scan].log_newborn):
            log_other = np.logaddexp(records[scan].log_newborn[detections], log_other)
        links = CandidateLinks(old.owners, new, log_return - log_other)
        found.append(take_rows(links, links.log_masses > 0))
    return concatenate_rows(found)


def _joined(tracks: Tracks, fragments: _Fragments, sequels: Ints) -> Tracks:
    """With new ids, one for each chain of fragments. sequels[k] goes on from fragment k, or is -1."""
    origins = np.arange(len(sequels))  # the first fragment of each one's chain
    for fragment in np.flatnonzero(sequels >= 0):  # they are numbered in order of time
        origins[sequels[fragment]] = origins[fragment]
    parent_origins = np.append(origins, -1)[fragments.parents - 1]
    assigner = IdAssigner()
    # A parent has a lower id than its daughters, so the fragments' own numbers serve for their first scans.
    assigner.issue(
        NewTrack(first, int(parent_origins[first]), first) for first in np.unique(origins).tolist()
    )
    # Where a fragment coasts on after its sequel has begun, the sequel's row is the later, and is kept.
    return assigner.label(tracks._replace(ids=origins[tracks.ids - 1]))
