"""The gaps between the detections of targets that report at their own times, as ships do by AIS.

The model has one Poisson rate of reports for all. Real targets have rates of their own, and some lie still.
"""

import numpy as np

from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.tracking.beliefs import Beliefs
from cphd.tracking.gating import GapModel
from cphd.tracking.graph import DetectionGraph

_GAMMA_SHAPE = 2.0  # of the targets' rates: a long silence is then far likelier than under one rate
_AT_REST = 0.5  # the prior probability that a target whose velocity could be 0 lies still
_AT_REST_DEGREES_OF_FREEDOM = 3.0  # a ship swings at its mooring
_LONGEST_REST = 80  # usual gaps between reports: bounds the work
_HORIZON = 2.5  # times the gap to a target's next report, within which rival links are sought


class _Silence(GapModel):
    """With a gamma law (shape k, mean r) over the rates, the rate after a silence t is r / (1 + r t / k)."""

    returns_after_drop = True

    def __init__(self, graph: DetectionGraph, report_rate: float) -> None:
        super().__init__(graph)
        self._report_rate = report_rate

    def missed_reports(self, scan: int, entered: Ints) -> Floats:
        """r t: the reports that one would have expected of each target since its last."""
        times = self.graph.times
        silent_steps = (times[scan - 1] - times[entered - 1]) / self.graph.compiled.clock.step
        return self._report_rate * silent_steps

    def detection_probability(self, scan: int, beliefs: Beliefs, entered: Ints) -> Floats:
        steps = self.graph.scan_models[scan].dynamics.interval.steps
        return -np.expm1(-self._report_rate * steps / (1 + self.missed_reports(scan, entered) / _GAMMA_SHAPE))


class _Moving(_Silence):
    """A target that follows the model's motion. It is followed up to a time of its own."""

    def __init__(self, graph: DetectionGraph, report_rate: float, horizons: Floats) -> None:
        super().__init__(graph, report_rate)
        self._horizons = horizons

    def is_followed(self, scan: int, beliefs: Beliefs, entered: Ints) -> Bools:
        return self.graph.times[scan] < self._horizons[beliefs.owners]


class _AtRest(_Silence):
    """A target that stays where it is, as a moored ship does. No one noise level suits it and a mover."""

    def __init__(self, graph: DetectionGraph, report_rate: float) -> None:
        super().__init__(graph, report_rate)
        self.degrees_of_freedom = _AT_REST_DEGREES_OF_FREEDOM

    def predict(self, scan: int, beliefs: Beliefs) -> Beliefs:
        return beliefs.with_weights(self.graph.surviving_weights(scan, beliefs))

    def is_followed(self, scan: int, beliefs: Beliefs, entered: Ints) -> Bools:
        return self.missed_reports(scan, entered) < _LONGEST_REST


class Reporters:
    """The gap models of one graph's reporting targets, and how far ahead their links are sought."""

    def __init__(self, graph: DetectionGraph, report_rate: float) -> None:
        self._report_rate = report_rate
        self._node_times = graph.times[graph.nodes.scans]
        self._usual_gap = graph.compiled.clock.step / report_rate
        self._horizons = np.full(graph.node_count, np.inf)  # past these times, no link from each is sought

    def search_usual_gaps(self) -> None:
        """Before any tracks are known: seek links only within a few usual gaps."""
        self._horizons = self._node_times + _HORIZON * self._usual_gap

    def search_past(self, successors: Ints) -> None:
        """Seek links from a track's end for ever, and from its other nodes somewhat past the next."""
        times = self._node_times
        is_last = (successors < 0) | (successors == np.arange(len(times)))
        past_next = times + _HORIZON * (times[successors] - times) + self._usual_gap
        self._horizons = np.where(is_last, np.inf, past_next)

    def behaviours(self, graph: DetectionGraph, beliefs: Beliefs) -> list[tuple[GapModel, Beliefs]]:
        """Split each node's belief into a part that moves and a part that lies still."""
        moving = _Moving(graph, self._report_rate, self._horizons)
        unseen = graph.compiled.primary_sensor.unseen
        if not len(unseen) or graph.compiled.modes.width:  # the model's own modes say who lies still
            return [(moving, beliefs)]
        # The Mahalanobis distance of the velocity from 0.
        velocities = beliefs.means[:, unseen]
        covariances = beliefs.covariances[:, unseen[:, None], unseen]
        # A few particles can leave a covariance singular.
        sizes = np.einsum("nii->n", covariances) + (velocities**2).sum(axis=1)
        covariances = covariances + (1e-12 * sizes + 1e-300)[:, None, None] * np.eye(len(unseen))
        solved = np.linalg.solve(covariances, velocities[..., None])[..., 0]
        distances = np.einsum("ni,ni->n", velocities, solved)
        resting_weights = beliefs.weights * _AT_REST * np.exp(-distances / 2)
        return [
            (moving, beliefs.with_weights(beliefs.weights - resting_weights)),
            (_AtRest(graph, self._report_rate), beliefs.with_weights(resting_weights)),
        ]
