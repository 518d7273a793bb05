"""Long gaps, which are sought only from the nodes at which a round of association has let a track break.

A link is usually sought until its target has far more likely died. Where targets can hide in a mode, that
would follow every node for dozens of scans. Where no target is born or dies, as with animals in an arena, it
would give up too soon.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.tracking.association import NO_NODE
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.gating import GapModel
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.link_scores import LEAST_LINK, UNMODELLED

_SHORT_GAP = 2  # misses by each sensor, through which every node is followed


def breaks_of(graph: DetectionGraph, successors: Ints) -> Bools:
    """(nodes,): those with no successor in the next scans, and the nodes just before those."""
    scans = graph.nodes.scans
    gaps = scans[successors] - scans
    is_break = (successors == NO_NODE) | (gaps == 0) | (gaps > len(graph.compiled.sensors))
    return np.asarray(is_break | is_break[successors])


class HiddenGaps(GapModel):
    """`has_broken` (nodes,) marks the nodes from which a target is followed past a short gap."""

    returns_after_drop = True

    def __init__(self, graph: DetectionGraph, has_broken: Bools) -> None:
        super().__init__(graph)
        self._has_broken = has_broken

    def is_followed(self, scan: int, beliefs: Beliefs, entered: Ints) -> Bools:
        is_short = scan - entered < _SHORT_GAP * len(self.graph.compiled.sensors)
        return super().is_followed(scan, beliefs, entered) & (is_short | self._has_broken[beliefs.owners])


class UnlimitedGaps(GapModel):
    """`has_ended` (nodes,) marks the nodes from which a target is followed for ever."""

    def __init__(self, graph: DetectionGraph, has_ended: Bools) -> None:
        super().__init__(graph)
        self._has_ended = has_ended

    def is_followed(self, scan: int, beliefs: Beliefs, entered: Ints) -> Bools:
        return super().is_followed(scan, beliefs, entered) | self._has_ended[beliefs.owners]

    def reweighted(self, missed: Beliefs) -> Beliefs:
        """Further misses cost nothing: the target would have had them too, had its track ended."""
        least = np.where(self._has_ended[missed.owners] & (missed.weights > 0), 2 * LEAST_LINK, 0.0)
        return missed.with_weights(np.maximum(missed.weights, least))

    def gate_widening(self, beliefs: Beliefs) -> Floats:
        """Without the link, there would be an end and a start that the model rules out."""
        return np.where(self._has_ended[beliefs.owners], 1 / UNMODELLED, 1.0)
