"""Tracks: alternate between choosing the best chains of detections, and the states along them.

The first round scores links and spawns from the filter's own beliefs. Later rounds use the chains found so
far, whose states are free of rival hypotheses and whose smoothed paths are the possible parents.
"""

import numpy as np

from cphd.estimates.scan import Record
from cphd.files.scans import Scans
from cphd.models.world import World
from cphd.tracks.chains import CLUTTER, best_successors, chains_of
from cphd.tracks.evidence import links_and_ends, starts
from cphd.tracks.footage import Footage
from cphd.tracks.records import Tracks
from cphd.tracks.smoothing import smooth
from cphd.tracks.swaps import swapped

_MOST_ROUNDS = 8  # most files settle in three
_SWAP_ROUNDS = 3  # an exchange can reveal another beside it
_RELINEARISATIONS = 3  # a fourth changes states by far less than their uncertainty
_NEAR = -3.0  # the log odds of a link above which two chains have met
_SETTLED = 0.005  # the part of the nodes that may still gain or lose a chain in the last round
_ORPHANED = np.log(1e-3)  # a start that lost this much of its support counted on a parent that has gone


def gaussian_tracks(world: World, scans: Scans, records: list[Record]) -> Tracks:
    """With each target's state held as a Gaussian."""
    footage = Footage(world, scans, records)
    states, chains = footage.sighted, np.full(len(footage.points), CLUTTER)
    begun = starts(footage, states, footage.nodes, chains)
    for _ in range(_MOST_ROUNDS):
        links, ends, lasting = links_and_ends(footage, states)
        link_odds = links.log_masses - footage.log_clutter[links.nodes]
        was_clutter, assumed = chains == CLUTTER, begun.log_masses
        successors = best_successors(
            links.owners, links.nodes, link_odds, assumed - footage.log_clutter, ends
        )
        chains = chains_of(successors)
        paths = smooth(footage, chains, begun, lasting)
        begun = starts(footage, paths.smoothed, paths.rows, barred=chains)

        changed = np.count_nonzero(was_clutter != (chains == CLUTTER))
        orphans = np.count_nonzero((begun.log_masses - assumed)[paths.first_nodes] < _ORPHANED)
        if changed <= _SETTLED * len(chains) and orphans <= _SETTLED * len(paths.first_nodes):
            break
        detected = np.flatnonzero(paths.nodes >= 0)
        states = footage.sighted.rows(footage.sighted.owners)
        states.means[paths.nodes[detected]] = paths.filtered.means[detected]
        states.covariances[paths.nodes[detected]] = paths.filtered.covariances[detected]
    meetings = np.stack([links.owners, links.nodes])[:, link_odds > _NEAR]
    # If the sensor sees the whole state, the next detection has already said what there is to say.
    for _ in range(_SWAP_ROUNDS if footage.world.unseen else 0):
        earlier, successors = successors, swapped(footage, paths, successors, chains, begun.parents, meetings)
        chains = chains_of(successors)
        paths = smooth(footage, chains, begun, lasting)
        begun = starts(footage, paths.smoothed, paths.rows, barred=chains)
        if np.count_nonzero(earlier != successors) <= _SETTLED * len(paths.first_nodes):
            break
    # The filter linearised the sensor where it thought the target was, and hindsight knows better.
    for _ in range(_RELINEARISATIONS if world.sensing.matrix is None else 0):
        paths = smooth(footage, chains, begun, lasting, paths.smoothed)
        begun = starts(footage, paths.smoothed, paths.rows, barred=chains)
    owners = paths.smoothed.owners
    parents, detections = (
        begun.parents[paths.first_nodes][owners] + 1,
        np.append(footage.detections, -1)[paths.nodes],
    )
    return Tracks(paths.scans, owners + 1, parents, *paths.smoothed[2:], detections)
