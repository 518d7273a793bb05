"""The most probable division of the nodes into chains and clutter, and how probable each choice is.

Each node has one way in, a start or a link, and one way out, an end or a link. Against every node as a chain
of its own, a link gains its odds less an end's and a start's; clutter, written as a link from a node to
itself, only loses those two; and a division uses one way out and two ways in.
"""

from typing import NamedTuple

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.association import Choices, weigh_choices
from cphd.numerics.matching import best_matching

CLUTTER = -1
_LIKELY = 0.3  # the chance from which a division is accepted: a miss splits it among three possible scans
_HOPELESS = 13.0  # as a logarithm of odds; much less drops real divisions, whose rivals exclude each other
_LONGEST_ODDS = 150.0  # as a logarithm; their products must not overflow


class Events(NamedTuple):
    """Log odds against clutter. The choices are links, then divisions, and then each node as clutter."""

    owners: Ints  # (choices,)
    firsts: Ints  # (choices,)
    seconds: Ints  # (choices,), -1 but for a division
    odds: Floats  # (choices,)
    starts: Floats  # (nodes,)
    ends: Floats  # (nodes,)

    @property
    def gains(self) -> Floats:
        return (
            self.odds
            - self.ends[self.owners]
            - self.starts[self.firsts]
            - np.append(self.starts, 0)[self.seconds]
        )


class Chances(NamedTuple):
    choices: Floats
    starts: Floats
    ends: Floats
    log_evidence: float  # against all nodes being clutter


def chances_of(events: Events) -> Chances:
    count, gains = len(events.starts), events.gains
    best_out, best_in = np.zeros(count), np.zeros(count)
    np.maximum.at(best_out, events.owners, np.where(events.seconds < 0, gains, 0))
    np.maximum.at(best_in, events.firsts, np.where(events.seconds < 0, gains, 0))
    # A choice is hopeless if far better ones are open both to its owner and to its detections.
    rivals = np.minimum(best_out[events.owners], best_in[events.firsts])
    order = np.flatnonzero(gains > rivals - _HOPELESS)
    order = order[np.argsort(events.owners[order], kind="stable")]
    odds, chances = np.exp(np.minimum(gains, _LONGEST_ODDS)), np.zeros(len(gains))
    choices = Choices(events.owners[order], events.firsts[order], events.seconds[order], odds[order])
    chances[order], log_sum = weigh_choices(choices, count)
    entered = sum(np.bincount(nodes + 1, chances, count + 1)[1:] for nodes in (events.firsts, events.seconds))
    left = np.bincount(events.owners, chances, count)
    return Chances(
        chances,
        np.maximum(1 - entered, 0),
        np.maximum(1 - left, 0),
        log_sum + (events.starts + events.ends).sum(),
    )


def likely_divisions(events: Events, chances: Floats) -> Ints:
    """Choices that share no way in or out, the most probable first."""
    likely = np.flatnonzero((events.seconds >= 0) & (chances > _LIKELY))
    accepted, used = [], set[int]()
    for choice in likely[np.argsort(-chances[likely], kind="stable")].tolist():
        if used.isdisjoint(
            ways := (-1 - events.owners[choice], events.firsts[choice], events.seconds[choice])
        ):
            used.update(ways)
            accepted.append(choice)
    return np.array(accepted, np.int64)


def best_successors(events: Events, divided: Ints) -> Ints:
    """Each node's next node, given these divisions: -1 at the end of a chain, and itself for clutter."""
    gains, (left, entered) = events.gains, np.zeros((2, len(events.starts)), bool)
    left[events.owners[divided]] = entered[events.firsts[divided]] = entered[events.seconds[divided]] = True
    useful = (events.seconds < 0) & ~left[events.owners] & ~entered[events.firsts] & (gains > 0)
    return best_matching(events.owners[useful], events.firsts[useful], gains[useful], len(events.starts))


def chains_of(successors: Ints) -> Ints:
    """Each node's chain, numbered by first node, or CLUTTER."""
    chains, found = [CLUTTER] * len(successors), 0
    for node, successor in enumerate(successors.tolist()):  # links lead forwards, so starts come first
        if successor == node:
            continue
        if chains[node] == CLUTTER:
            chains[node], found = found, found + 1
        if successor >= 0:
            chains[successor] = chains[node]
    return np.array(chains, dtype=np.int64)
