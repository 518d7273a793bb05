"""Tracks: alternate between choosing the best chains of detections, and the states along them.

The first round scores links and spawns from the filter's own beliefs. Later rounds use the chains found so
far, whose states are free of rival hypotheses and whose smoothed paths are the possible parents.
"""

import numpy as np

from cphd.estimates.records import FilterRecord
from cphd.files.scans import DetectionSeries
from cphd.models.world import World
from cphd.numerics.arrays import Ints
from cphd.tracks import features
from cphd.tracks.broods import successors_with_broods
from cphd.tracks.chains import CLUTTER, Events, chains_of, chances_of, likely_divisions
from cphd.tracks.divisions import divisions, newborn_states, no_divisions
from cphd.tracks.evidence import Starts, links_and_ends, starts
from cphd.tracks.flow import Flow, Moves
from cphd.tracks.footage import TAILS, Beliefs, Footage, footage_of
from cphd.tracks.smoothing import smooth
from cphd.tracks.swaps import swapped

_MOST_ROUNDS = 8  # most files settle in three
_FLOW_ROUNDS = 2  # after the first: better links give a better flow
_SWAP_ROUNDS = 3  # an exchange can reveal another beside it
_RELINEARISATIONS = 3  # a fourth changes states by far less than their uncertainty
_FURTHER = 2.5  # times a report's gap, within which its rivals are sought
_NEAR = -3.0  # the log odds of a link above which two chains have met
_RIVAL = 8.0  # ... unless it is this far below the best link, as all are where clutter is rare
_SETTLED = 0.005  # the part of the nodes that may still gain or lose a chain in the last round
_ORPHANED = np.log(1e-3)  # a start that lost this much of its support counted on a parent that has gone


class Hindsight:
    """Chains and their states, with the evidence on which they were last chosen.

    A round is `choose`, `smooth` and `restart`. `begun` are the starts that the first round assumes.
    """

    def __init__(self, footage: Footage, begun: Starts) -> None:
        self.footage, self.begun = footage, begun
        self.chains, self.divided = np.full(len(footage.points), CLUTTER), no_divisions(footage)

    def states(self) -> Beliefs:
        """At each node: its chain's filtered state, or for clutter the filter's own."""
        paths, states = (
            self.paths,
            self.footage.detection_posteriors.rows(self.footage.detection_posteriors.owners),
        )
        detected = np.flatnonzero(paths.nodes >= 0)
        states.means[paths.nodes[detected]] = paths.filtered.means[detected]
        states.covariances[paths.nodes[detected]] = paths.filtered.covariances[detected]
        return states

    def choose(self, states: Beliefs) -> None:
        footage, log_clutter = self.footage, self.footage.log_clutter
        (splits, dividing), nodes = divisions(footage, states), footage.detection_posteriors.owners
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
        if footage.features.size or len(self.divided.mothers):
            events = features.weighed(
                events, footage, splits, features.cycles(self.divided, self.chains, splits)
            )
        divided = likely_divisions(events, chances_of(events).choices) if len(splits.mothers) else nodes[:0]
        self.events, self.candidates, self.shares = events, splits, self.begun.shares
        self.divided, self._successors = (
            splits.rows(divided - len(links.nodes)),
            successors_with_broods(events, divided, footage, self.begun),
        )
        best = np.full(len(nodes), -np.inf)
        np.maximum.at(best, links.owners, odds[0])
        self._meetings = np.stack(links[:2])[:, odds[0] > np.maximum(_NEAR, best[links.owners] - _RIVAL)]
        self._trails[self.divided.mothers] = self.divided.scans - 1 - footage.scan_of[self.divided.mothers]

    def smooth(self, about: Beliefs | None = None) -> None:
        footage, divided, self.chains = self.footage, self.divided, chains_of(self._successors)
        born, begun = np.append(divided.firsts, divided.seconds), self.begun
        begun.means[born], begun.covariances[born] = newborn_states(footage, divided)
        begun.leads[:] = 0
        begun.leads[born] = footage.scan_of[born] - np.tile(divided.scans, 2)
        self.paths = smooth(footage, self.chains, begun, self._trails, about)

    def restart(self) -> None:
        """Weigh the starts again, with these chains as the possible parents."""
        self.begun = starts(self.footage, self.paths.smoothed, self.paths.rows, barred=self.chains)

    def look_further(self) -> None:
        """Among reports: seek links from a chain's end for ever, and from elsewhere past its next node."""
        footage, successors = self.footage, self._successors
        times, ends = (
            np.array(footage.times)[footage.scan_of],
            (successors < 0) | (successors == footage.detection_posteriors.owners),
        )
        further = (
            times
            + _FURTHER * (times[successors] - times)
            + footage.world.clock.step / (footage.world.report_rate or 1)
        )
        footage.horizons = np.where(ends, np.inf, further)

    def find_flow(self) -> None:
        if self.footage.world.planar:
            self.footage.flow = flow if (flow := Flow(self._moves())).shared else None

    def polish(self, relinearisations: int) -> None:
        """After the last round: exchange futures where chains meet, and linearise the sensor again."""
        # If nothing is unseen, the next detection has already said what there is to say.
        for _ in range(
            _SWAP_ROUNDS if self.footage.world.unseen and not self.footage.world.report_rate else 0
        ):
            earlier = self._successors
            self._successors = swapped(
                self.footage, self.paths, earlier, self.chains, self.begun.parents, self._meetings
            )
            if changed := np.count_nonzero(earlier != self._successors):
                self.smooth()
                self.restart()
            if changed <= _SETTLED * len(self.paths.first_nodes):
                break
        # The filter linearised the sensor where it thought the target was, and hindsight knows better.
        for _ in range(
            relinearisations * any(view.sensing.matrix is None for view in self.footage.world.views)
        ):
            self.smooth(self.paths.smoothed)
            self.restart()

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


def in_hindsight(
    world: World, scans: DetectionSeries, records: list[FilterRecord], tails: float = TAILS
) -> Hindsight:
    """Of a whole run at once."""
    return settled(footage_of(world, scans, records, tails))


def settled(footage: Footage) -> Hindsight:
    """Rounds until the chains settle."""
    world = footage.world
    nobody = np.full(len(footage.points), CLUTTER)
    found = Hindsight(footage, starts(footage, footage.detection_posteriors, footage.nodes, nobody))
    if world.report_rate:
        footage.horizons = (
            np.take(footage.times, footage.scan_of) + _FURTHER * world.clock.step / world.report_rate
        )
    for attempt in range(_MOST_ROUNDS):
        was_clutter, assumed = found.chains == CLUTTER, found.begun.log_masses
        found.choose(found.states() if attempt else footage.detection_posteriors)
        found.smooth()
        found.restart()
        firsts = found.paths.first_nodes
        changed = np.count_nonzero(was_clutter != (found.chains == CLUTTER))
        orphans = np.count_nonzero((found.begun.log_masses - assumed)[firsts] < _ORPHANED)
        if world.report_rate:
            found.look_further()
        if footage.flow or not attempt:
            found.find_flow()
        steady = changed <= _SETTLED * len(nobody) and orphans <= _SETTLED * len(firsts)
        if steady and attempt >= (
            _FLOW_ROUNDS if footage.flow or len(found.divided.mothers) or world.report_rate else 0
        ):
            break
    found.polish(_RELINEARISATIONS)
    return found
