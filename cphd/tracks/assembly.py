"""Tracks: alternate between choosing the best chains of detections, and the states along them.

The first round scores links and spawns from the filter's own beliefs. Later rounds use the chains found so
far, whose states are free of rival hypotheses and whose smoothed paths are the possible parents.
"""

import numpy as np

from cphd.estimates.scan import Record
from cphd.files.scans import Scans
from cphd.models.world import World
from cphd.numerics.arrays import Ints
from cphd.tracks import features
from cphd.tracks.chains import CLUTTER, Events, best_successors, chains_of, chances_of, likely_divisions
from cphd.tracks.divisions import divisions, newborn_states, no_divisions
from cphd.tracks.evidence import links_and_ends, starts
from cphd.tracks.flow import Flow, Moves
from cphd.tracks.footage import TAILS, Beliefs, Footage
from cphd.tracks.records import Tracks
from cphd.tracks.smoothing import smooth
from cphd.tracks.swaps import swapped

_MOST_ROUNDS = 8  # most files settle in three
_FLOW_ROUNDS = 2  # after the first: better links give a better flow
_SWAP_ROUNDS = 3  # an exchange can reveal another beside it
_RELINEARISATIONS = 3  # a fourth changes states by far less than their uncertainty
_NEAR = -3.0  # the log odds of a link above which two chains have met
_RIVAL = 8.0  # ... unless it is this far below the best link, as all are where clutter is rare
_SETTLED = 0.005  # the part of the nodes that may still gain or lose a chain in the last round
_ORPHANED = np.log(1e-3)  # a start that lost this much of its support counted on a parent that has gone


class Hindsight:
    """The chains of a run and their states, with the evidence on which they were last chosen."""

    def __init__(self, world: World, scans: Scans, records: list[Record], tails: float = TAILS) -> None:
        footage = self.footage = Footage(world, scans, records, tails)
        self.chains = np.full(len(footage.points), CLUTTER)
        self.begun = starts(footage, footage.sighted, footage.nodes, self.chains)
        states, self.divided = footage.sighted, no_divisions(footage)
        for attempt in range(_MOST_ROUNDS):
            was_clutter, assumed, flowing = self.chains == CLUTTER, self.begun.log_masses, footage.flow
            self._choose(states)
            self._smooth()
            paths = self.paths
            changed = np.count_nonzero(was_clutter != (self.chains == CLUTTER))
            orphans = np.count_nonzero((self.begun.log_masses - assumed)[paths.first_nodes] < _ORPHANED)
            if footage.planar and (flowing or not attempt):
                footage.flow = flow if (flow := Flow(self._moves())).shared else None
            settled = changed <= _SETTLED * len(self.chains) and orphans <= _SETTLED * len(paths.first_nodes)
            if settled and attempt >= (_FLOW_ROUNDS if footage.flow or len(self.divided.mothers) else 0):
                break
            detected = np.flatnonzero(paths.nodes >= 0)
            states = footage.sighted.rows(footage.sighted.owners)
            states.means[paths.nodes[detected]] = paths.filtered.means[detected]
            states.covariances[paths.nodes[detected]] = paths.filtered.covariances[detected]
        if world.unseen:  # otherwise the next detection has already said what there is to say
            self._untangle()
        # The filter linearised the sensor where it thought the target was, and hindsight knows better.
        for _ in range(_RELINEARISATIONS if world.sensing.matrix is None else 0):
            self._smooth(self.paths.smoothed)

    def _choose(self, states: Beliefs) -> None:
        footage, log_clutter = self.footage, self.footage.log_clutter
        (splits, dividing), nodes = divisions(footage, states), footage.sighted.owners
        links, ends, self._trails = links_and_ends(footage, states, dividing)
        odds = [
            links.log_masses - log_clutter[links.nodes],
            splits.log_masses - log_clutter[splits.firsts] - log_clutter[splits.seconds],
        ]
        events = Events(
            np.concatenate([links.owners, splits.mothers, nodes]),
            np.concatenate([links.nodes, splits.firsts, nodes]),
            np.concatenate([np.full(len(links.nodes), -1), splits.seconds, np.full(len(nodes), -1)]),
            np.concatenate([*odds, np.zeros(len(nodes))]),
            self.begun.log_masses - log_clutter,
            ends,
        )
        if footage.features is not None or len(self.divided.mothers):
            events = features.weighed(
                events, footage, splits, features.cycles(self.divided, self.chains, splits)
            )
        divided = likely_divisions(events, chances_of(events).choices) if len(splits.mothers) else nodes[:0]
        self.events, self.candidates, self.shares = events, splits, self.begun.shares
        self.divided, self._successors = (
            splits.rows(divided - len(links.nodes)),
            best_successors(events, divided),
        )
        best = np.full(len(nodes), -np.inf)
        np.maximum.at(best, links.owners, odds[0])
        self._meetings = np.stack(links[:2])[:, odds[0] > np.maximum(_NEAR, best[links.owners] - _RIVAL)]
        self._trails[self.divided.mothers] = self.divided.scans - 1 - footage.scan_of[self.divided.mothers]

    def _smooth(self, about: Beliefs | None = None) -> None:
        footage, divided, self.chains = self.footage, self.divided, chains_of(self._successors)
        born, begun = np.append(divided.firsts, divided.seconds), self.begun
        begun.means[born], begun.covariances[born] = newborn_states(footage, divided)
        begun.leads[:] = 0
        begun.leads[born] = footage.scan_of[born] - np.tile(divided.scans, 2)
        self.paths = smooth(footage, self.chains, begun, self._trails, about)
        self.begun = starts(footage, self.paths.smoothed, self.paths.rows, barred=self.chains)

    def _untangle(self) -> None:
        for _ in range(_SWAP_ROUNDS):
            earlier = self._successors
            self._successors = swapped(
                self.footage, self.paths, earlier, self.chains, self.begun.parents, self._meetings
            )
            if changed := np.count_nonzero(earlier != self._successors):
                self._smooth()
            if changed <= _SETTLED * len(self.paths.first_nodes):
                break

    def _moves(self) -> list[Moves]:
        """Between detections in consecutive scans, beyond what the model and any jolt account for."""
        footage, paths, moves = self.footage, self.paths, []
        linked = (paths.earlier >= 0) & (paths.nodes >= 0) & (paths.nodes[paths.earlier] >= 0)
        divided = self.divided.rows(
            np.flatnonzero(footage.scan_of[self.divided.seconds] == self.divided.scans)
        )
        reached = footage.points[paths.nodes]
        # A mother's move is to her daughters' midpoint.
        halves, earlier = paths.rows_of(self.chains[divided.firsts], divided.scans), paths.earlier.copy()
        earlier[halves], linked[halves] = paths.rows_of(self.chains[divided.mothers], divided.scans - 1), True
        reached[halves] = (reached[halves] + footage.points[divided.seconds]) / 2
        for passage, span, jolt in zip(footage.passages, paths.rows, footage.jolts, strict=True):
            rows = span.start + np.flatnonzero(linked[span])
            states = passage.moves[0].mean(paths.filtered.means[earlier[rows]])
            places = footage.world.sensing.measure(states, 0.0) + jolt
            moves.append(Moves(places, reached[rows] - places))
        return moves

    @property
    def parents(self) -> Ints:
        """Each chain's, or -1."""
        parents, divided = self.begun.parents.copy(), self.divided
        parents[divided.firsts] = parents[divided.seconds] = self.chains[divided.mothers]
        return parents[self.paths.first_nodes]


def gaussian_tracks(world: World, scans: Scans, records: list[Record]) -> Tracks:
    """With each target's state held as a Gaussian."""
    hindsight = Hindsight(world, scans, records)
    paths, detections = hindsight.paths, np.append(hindsight.footage.detections, -1)
    owners, _, means, covariances = paths.smoothed
    return Tracks(
        paths.scans, owners + 1, hindsight.parents[owners] + 1, means, covariances, detections[paths.nodes]
    )
