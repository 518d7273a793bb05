"""The most probable division of the nodes into chains and clutter, as one sparse assignment."""

import numpy as np

from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.matching import best_matching

CLUTTER = -1


def best_successors(before: Ints, after: Ints, links: Floats, starts: Floats, ends: Floats) -> Ints:
    """Each node's next node: -1 at the end of a chain, and itself for clutter.

    A chain scores starts[first] + its links + ends[last], and clutter scores 0. Starting from every node
    as a chain of its own, a link gains links - ends[before] - starts[after], and making a node clutter,
    written as a link to itself, gains -(starts + ends). Each node has one way in and one way out.
    """
    count = len(starts)
    gains = np.concatenate([links - ends[before] - starts[after], -(starts + ends)])
    useful = gains > 0
    before, after = (np.concatenate([side, np.arange(count)])[useful] for side in (before, after))
    return best_matching(before, after, gains[useful], count)


def chains_of(successors: Ints) -> Ints:
    """Each node's chain, numbered by first node, or CLUTTER."""
    chains, found = [CLUTTER] * len(successors), 0
    for node, successor in enumerate(
        successors.tolist()
    ):  # links lead forwards, so a chain is met at its start
        if successor == node:
            continue
        if chains[node] == CLUTTER:
            chains[node], found = found, found + 1
        if successor >= 0:
            chains[successor] = chains[node]
    return np.array(chains, dtype=np.int64)
