"""Batch association and smoothing: alternate between choosing the best tracks and estimating their states.

A round gates and scores every link, division and start; chooses the best compatible set of them; and smooths
the tracks that this gives. The first round works from the filter's own beliefs. Later rounds work from the
tracks found so far, whose states are free of rival hypotheses, and which are the possible parents.
"""

from dataclasses import replace

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Gaussians, Mixture, collapse
from cphd.numerics.records import take_rows
from cphd.tracking.association import (
    CLUTTER,
    NO_NODE,
    AssociationHypotheses,
    best_successors,
    likely_divisions,
    tracks_of,
)
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.cues.displacement import has_displacements
from cphd.tracking.cues.features import cell_cycles, with_feature_odds
from cphd.tracking.cues.flow import estimate_flow
from cphd.tracking.divisions import Divisions, daughter_states, no_divisions, score_divisions
from cphd.tracking.gating import CandidateLinks, GapModel
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.initiation import NO_PARENT, Parents, Starts, StartShares, score_starts
from cphd.tracking.later_scans import LaterScans, later_scans_after_gaps, scores_links_by_later_scans
from cphd.tracking.link_scores import LinkScores, score_links
from cphd.tracking.long_gaps import HiddenGaps, UnlimitedGaps, breaks_of
from cphd.tracking.reassignment import reassign
from cphd.tracking.reports import Reporters
from cphd.tracking.siblings import has_siblings, successors_with_siblings
from cphd.tracking.smoothing import Trajectories, TrajectoryRows, lay_out_rows, smooth_tracks
from cphd.tracking.swaps import swap_futures, swap_search
from cphd.tracking.switching import smooth_switching_tracks
from cphd.tracking.tracks import MISS

_MOST_ROUNDS = 8  # most files settle in three
_LEARNING_ROUNDS = 3  # the least, where each round learns something from the last one's tracks
_ROUGH_ROUNDS = 2
# Among reports with no spawning, the first round seeks the usual gaps and the second the long ones. Further
# rounds cost as much again. They mend about one link in a hundred among crowded movers, but break as many
# among targets that rest side by side, where they never settle.
_REPORT_ROUNDS = 2
_RELINEARISATIONS = 3  # a fourth changes states by far less than their uncertainty
_LEAST_RIVAL = -3.0  # the log odds above which a link is a rival to the chosen one
_RIVAL_MARGIN = 8.0  # ... unless it is this far below the best link, as all are where clutter is rare
_SETTLED = 0.005  # the share of the nodes or tracks that may still change in the last round
_ORPHANED = np.log(1e-3)  # a start that lost this much of its mass counted on a parent that has gone


class BatchAssociation:
    """The tracks through one detection graph, and the evidence on which they were last chosen.

    A round is `associate`, `smooth` and `rescore_starts`, in that order.
    """

    # Set by `associate`:
    hypotheses: AssociationHypotheses
    unaided_hypotheses: AssociationHypotheses  # without the odds from features, which the model does not have
    start_shares: StartShares  # of the starts among those hypotheses
    division_candidates: Divisions  # the divisions among them
    successors: Ints  # (nodes,)
    # Set by `smooth`:
    trajectories: Trajectories

    def __init__(self, graph: DetectionGraph, starts: Starts) -> None:
        """`starts` are those that the first round assumes."""
        self.graph_without_flow = graph
        self.graph = graph
        self.starts = starts
        self.track_of = np.full(graph.node_count, CLUTTER)  # each node's track
        self.divisions = no_divisions(graph)  # those that are accepted
        self._has_ended = np.zeros(graph.node_count, bool)  # where a track did, in any round so far
        self._has_broken = np.zeros(graph.node_count, bool)  # likewise, or had a gap
        report_rate = graph.compiled.report_rate
        self.reporters = Reporters(graph, report_rate) if report_rate else None

    @property
    def has_flow(self) -> bool:
        return self.graph is not self.graph_without_flow

    @property
    def parents(self) -> Ints:
        """(tracks,): each one's parent track, or NO_PARENT."""
        by_node = self.starts.parents.copy()
        mothers = self.track_of[self.divisions.mothers]
        by_node[self.divisions.firsts] = mothers
        by_node[self.divisions.seconds] = mothers
        return by_node[self.trajectories.rows.first_nodes]

    @property
    def daughter_count(self) -> int:
        return int(np.count_nonzero(self.parents != NO_PARENT))

    @property
    def later_start_count(self) -> int:
        """The number of tracks that are first detected after the first scan."""
        return int(np.count_nonzero(self.graph.nodes.scans[self.trajectories.rows.first_nodes]))

    def node_states(self) -> Beliefs:
        """At each node: its track's filtered state, or for clutter the filter's own belief."""
        return self._at_nodes(self.trajectories.filtered)

    def _at_nodes(self, of_rows: Beliefs) -> Beliefs:
        """At each node: the state in its track's row, or for clutter the filter's own belief."""
        states = self.graph.filter_beliefs.rows(np.arange(self.graph.node_count))
        nodes = self.trajectories.rows.nodes
        detected = np.flatnonzero(nodes != MISS)
        states.means[nodes[detected]] = of_rows.means[detected]
        states.covariances[nodes[detected]] = of_rows.covariances[detected]
        return states

    def possible_parents(self) -> Parents:
        """The smoothed tracks. One that was carried over and is never detected again may well be dead."""
        rows = self.trajectories.rows
        smoothed = self.trajectories.smoothed
        if not self.graph.is_carried_over:
            return Parents(smoothed, rows.by_scan)
        node_counts = np.bincount(self.track_of[self.track_of != CLUTTER], minlength=rows.track_count)
        existence = np.where(node_counts == 1, self.graph.existence[rows.first_nodes], 1.0)
        weights = np.where(rows.scans == 0, existence[rows.tracks], 1.0)
        return Parents(smoothed.with_weights(weights), rows.by_scan)

    def associate(self, states: Beliefs) -> None:
        """Choose the links and the divisions, for targets that have these states at the nodes."""
        graph = self.graph
        beliefs = states.with_weights(graph.existence)
        division_scores = score_divisions(graph, beliefs)
        candidates = division_scores.candidates
        link_scores = score_links(
            graph, self._behaviours(beliefs), division_scores.seen_dividing, self._later_scans()
        )

        hypotheses = _hypotheses(graph, self.starts, link_scores, candidates)
        self.unaided_hypotheses = hypotheses
        self._rival_links = _rivals(graph, link_scores.links)
        if graph.nodes.features.size or len(self.divisions.mothers):
            cycle_lengths = cell_cycles(candidates, self.divisions, self.track_of)
            hypotheses = with_feature_odds(graph, hypotheses, candidates, cycle_lengths)
        self.hypotheses = hypotheses
        self.start_shares = self.starts.shares
        self.division_candidates = candidates

        accepted = likely_divisions(hypotheses)
        self.divisions = take_rows(candidates, accepted - len(link_scores.links.nodes))
        if has_siblings(graph.compiled):
            self.successors = successors_with_siblings(graph, hypotheses, self.starts)
        else:
            self.successors = best_successors(hypotheses, accepted)
        self._has_ended |= self.successors == NO_NODE
        self._has_broken |= breaks_of(graph, self.successors)

        # A mother that is missed goes on until she divides.
        mothers = self.divisions.mothers
        self._coasts = link_scores.coasts
        self._coasts[mothers] = self.divisions.scans - 1 - graph.nodes.scans[mothers]

    def _later_scans(self) -> LaterScans | None:
        """Of the last round's tracks, where links are judged by them."""
        compiled = self.graph.compiled
        if (self.track_of == CLUTTER).all() or not scores_links_by_later_scans(compiled):
            return None
        nodes = np.arange(self.graph.node_count)
        starts = collapse(nodes.repeat(compiled.modes.count), len(nodes), *self.starts.states)
        return later_scans_after_gaps(self.graph, self.trajectories, starts)

    def _behaviours(self, beliefs: Beliefs) -> list[tuple[GapModel, Beliefs]]:
        """How the target at each node may behave until its next detection."""
        if self.reporters:
            return self.reporters.behaviours(self.graph, beliefs)
        if self.graph.compiled.is_closed:
            return [(UnlimitedGaps(self.graph, self._has_ended), beliefs)]
        if (
            self.graph.compiled.has_hiding_modes and not self.graph.is_carried_over
        ):  # live tracks have just one round
            return [(HiddenGaps(self.graph, self._has_broken), beliefs)]
        return [(GapModel(self.graph), beliefs)]

    def smooth(self, about: Beliefs | None = None) -> None:
        """Estimate the states along the chosen links.

        `about` are earlier smoothed states of the same rows.
        """
        graph = self.graph
        self.track_of = tracks_of(self.successors)
        start_states = self.starts.states
        leads = np.zeros(graph.node_count, np.int64)
        if len(self.divisions.mothers):  # daughters begin at their division, even if they are missed there
            daughters = np.append(self.divisions.firsts, self.divisions.seconds)
            start_states = self._with_states(daughters, daughter_states(graph, self.divisions))
            leads[daughters] = graph.nodes.scans[daughters] - np.tile(self.divisions.scans, 2)
        rows = lay_out_rows(graph, self.track_of, leads, self._coasts)
        self.trajectories = self._smoothed(rows, start_states, about)

    def smoothed_from_first_scan(self, first_nodes: Ints, states: Gaussians) -> Trajectories:
        """The tracks that start with these nodes, had they been there at scan 0 with these states."""
        tracks = self.track_of[first_nodes]
        numbers = np.full(self.trajectories.rows.track_count + 1, CLUTTER)  # the last entry serves CLUTTER
        numbers[tracks] = np.arange(len(tracks))
        leads = self.graph.nodes.scans  # from any node, so many scans lead back to scan 0
        rows = lay_out_rows(self.graph, numbers[self.track_of], leads, self._coasts)
        return self._smoothed(rows, self._with_states(first_nodes, states))

    def _with_states(self, nodes: Ints, states: Gaussians) -> Mixture:
        """The starts' states, with these in place of those at these nodes."""
        modes = self.graph.compiled.modes
        changed = Mixture._make(field.copy() for field in self.starts.states)
        given = modes.rows_by_mode(Mixture(np.ones(len(nodes)), states.means, states.covariances))
        for field, values in zip(changed, given, strict=True):
            field[modes.mode_rows(nodes)] = values
        return changed

    def _smoothed(
        self, rows: TrajectoryRows, start_states: Mixture, about: Beliefs | None = None
    ) -> Trajectories:
        if self.graph.compiled.modes.width:
            return smooth_switching_tracks(self.graph, rows, start_states)
        return smooth_tracks(self.graph, rows, start_states, about)

    def rescore_starts(self, about: Beliefs | None = None) -> None:
        """Score the starts again, with the present tracks as the possible parents.

        `about` are earlier smoothed states at the nodes.
        """
        self.starts = score_starts(self.graph, self.possible_parents(), self.track_of, about)

    def learn_flow(self) -> None:
        """From now on, predict with the movement that the present tracks share with their neighbours."""
        plain = self.graph_without_flow
        if has_displacements(plain.compiled):
            flow = estimate_flow(plain, self.trajectories, self.track_of, self.divisions)
            self.graph = replace(plain, cues=(*plain.cues, flow)) if flow else plain

    def mend_swaps(self) -> None:
        """Let tracks exchange detections, while that makes them more likely."""
        compiled = self.graph.compiled
        if self.reporters:
            return
        for _ in range(swap_search(compiled).rounds):
            changed = self._swap_futures()
            if compiled.nonlinear_parts() and not compiled.modes.width:
                changed += self._adopt(reassign(self.graph, self.trajectories))
                if changed:  # this also starts daughters from their parents' new states
                    self.smooth()
            if changed <= _SETTLED * self.trajectories.rows.track_count:
                break

    def _swap_futures(self) -> int:
        """Returns the number of links that changed."""
        swapped = swap_futures(
            self.graph,
            self.trajectories,
            self.successors,
            self.track_of,
            self.starts.parents,
            self._rival_links,
        )
        changed = self._adopt(swapped)
        if changed:
            self.smooth()
            self.rescore_starts()
        return changed

    def _adopt(self, successors: Ints) -> int:
        """Take these links, and return the number of them that are new."""
        changed = int(np.count_nonzero(successors != self.successors))
        self.successors = successors
        return changed

    def relinearise(self) -> None:
        """Smooth again with the model linearised about the smoothed states.

        With a linear motion and the extended form, this is a Gauss-Newton step towards batch least squares.
        """
        smoothed = self.trajectories.smoothed
        # At a first detection, sigma points have already allowed for the error of linearising. A Jacobian
        # has not, and would bind the track to that error.
        self.rescore_starts(about=self._at_nodes(smoothed) if self.graph.form == "extended" else None)
        self.smooth(about=smoothed)


def associate_and_smooth(graph: DetectionGraph, *, is_rough: bool = False) -> BatchAssociation:
    """Run rounds until the tracks settle. Rough tracks, which serve to choose a model, keep their swaps."""
    filter_parents = Parents(graph.filter_beliefs, graph.nodes_by_scan)
    no_tracks = np.full(graph.node_count, CLUTTER)
    batch = BatchAssociation(graph, score_starts(graph, filter_parents, no_tracks))
    if batch.reporters:
        batch.reporters.search_usual_gaps()
    most_rounds = _REPORT_ROUNDS if batch.reporters and not graph.compiled.model.spawn else _MOST_ROUNDS
    for number in range(1, most_rounds + 1):
        was_clutter = batch.track_of == CLUTTER
        assumed_starts = batch.starts.log_masses
        batch.associate(graph.filter_beliefs if number == 1 else batch.node_states())
        batch.smooth()
        batch.rescore_starts()
        if not is_rough and graph.compiled.modes.width and not graph.compiled.has_hiding_modes:
            # A past that cannot switch into the mode of its future gives states that mislead the next round.
            batch.mend_swaps()

        if batch.reporters:
            batch.reporters.search_past(batch.successors)
        if number == 1 or batch.has_flow:
            batch.learn_flow()
        is_learning = (
            batch.has_flow
            or len(batch.divisions.mothers)
            or batch.reporters
            or graph.compiled.has_hiding_modes
        )
        if (number >= (_ROUGH_ROUNDS if is_rough else _LEARNING_ROUNDS) or not is_learning) and _has_settled(
            batch, was_clutter, assumed_starts
        ):
            break
    if not is_rough:
        batch.mend_swaps()
    if (graph.compiled.has_nonlinear_sensor or graph.relinearises_motion) and not graph.compiled.modes.width:
        for _ in range(_RELINEARISATIONS):
            batch.relinearise()
    return batch


def _has_settled(batch: BatchAssociation, was_clutter: np.ndarray, assumed_starts: Floats) -> bool:
    """Whether few nodes joined or left a track, and few tracks lost the parent that their start assumed."""
    changed = np.count_nonzero(was_clutter != (batch.track_of == CLUTTER))
    first_nodes = batch.trajectories.rows.first_nodes
    orphans = np.count_nonzero((batch.starts.log_masses - assumed_starts)[first_nodes] < _ORPHANED)
    return bool(changed <= _SETTLED * len(was_clutter) and orphans <= _SETTLED * len(first_nodes))


def _hypotheses(
    graph: DetectionGraph, starts: Starts, link_scores: LinkScores, divisions: Divisions
) -> AssociationHypotheses:
    """Each event's density over that of its detections as clutter."""
    links = link_scores.links
    log_clutter = graph.nodes.log_clutter
    nodes = np.arange(graph.node_count)
    link_odds = links.log_masses - log_clutter[links.nodes]
    division_odds = divisions.log_masses - log_clutter[divisions.firsts] - log_clutter[divisions.seconds]
    return AssociationHypotheses(
        owners=np.concatenate([links.owners, divisions.mothers, nodes]),
        firsts=np.concatenate([links.nodes, divisions.firsts, nodes]),
        seconds=np.concatenate(
            [np.full(len(link_odds), NO_NODE), divisions.seconds, np.full(len(nodes), NO_NODE)]
        ),
        log_odds=np.concatenate([link_odds, division_odds, np.zeros(len(nodes))]),
        log_starts=starts.log_masses - log_clutter,
        log_ends=link_scores.log_ends,
    )


def _rivals(graph: DetectionGraph, links: CandidateLinks) -> CandidateLinks:
    """The links that are nearly as good as the best from their node."""
    log_odds = links.log_masses - graph.nodes.log_clutter[links.nodes]
    best = np.full(graph.node_count, -np.inf)
    np.maximum.at(best, links.owners, log_odds)
    return take_rows(links, log_odds > np.maximum(_LEAST_RIVAL, best[links.owners] - _RIVAL_MARGIN))
