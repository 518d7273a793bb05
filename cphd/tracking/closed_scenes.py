"""Gaps in a scene where no target is born or dies, as with animals in an arena.

A link is usually not sought across a gap so long that its target has far more likely died. Here it cannot
have. So wherever a round of association has let a track end, later rounds seek its link to the last scan.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.gating import GapModel
from cphd.tracking.graph import DetectionGraph
from cphd.tracking.link_scores import LEAST_LINK, UNMODELLED


class EndlessGaps(GapModel):
    """`has_ended` (nodes,) marks the nodes from which a target is followed for ever."""

    def __init__(self, graph: DetectionGraph, has_ended: Bools) -> None:
        super().__init__(graph)
        self._has_ended = has_ended

    def is_followed(self, scan: int, beliefs: Beliefs, entered: Ints) -> Bools:
        return super().is_followed(scan, beliefs, entered) | self._has_ended[beliefs.owners]

    def held_up(self, missed: Beliefs) -> Beliefs:
        """Further misses cost nothing: the target would have had them too, had its track ended."""
        least = np.where(self._has_ended[missed.owners] & (missed.weights > 0), 2 * LEAST_LINK, 0.0)
        return missed.with_weights(np.maximum(missed.weights, least))

    def gate_widening(self, beliefs: Beliefs) -> Floats:
        """Without the link, there would be an end and a start that the model rules out."""
        return np.where(self._has_ended[beliefs.owners], 1 / UNMODELLED, 1.0)
