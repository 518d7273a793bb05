"""Gating: which later detections a target could next give, after any number of misses.

`follow_through_misses` predicts targets from scan to scan on the supposition that they are not detected.
At each scan, `gate_scan` pairs those predictions with the nodes that lie inside their gates.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Bools, Floats, Ints
from cphd.numerics.gating import Pairs, detections_of
from cphd.numerics.gaussians import Moments, TransformedMoments
from cphd.numerics.records import take_rows
from cphd.recursion.kalman import mean_detection_probability, update_states, with_added_noise
from cphd.recursion.row_gating import gate_detections
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.graph import DetectionGraph

_LONGEST_GAP = 200  # scans of each sensor: bounds the work where a target can hide for ever
_NO_NEWBORN = np.empty(0)


class GapModel:
    """How a target behaves between two of its detections: by default, just as each scan's model says.

    `reports` has the alternatives. In the methods, `entered` (n,) is the first scan of each belief's gap.
    """

    returns_after_drop = False  # whether a target that is no longer followed would be detected in the end

    def __init__(self, graph: DetectionGraph) -> None:
        self.graph = graph
        self.degrees_of_freedom = graph.degrees_of_freedom  # of the Student's t that scores its links
        # Among targets that report at their own times, each report of any of them is a scan.
        compiled = graph.compiled
        self._longest = graph.scan_count if compiled.report_rate else _LONGEST_GAP * len(compiled.sensors)

    def predict(self, scan: int, beliefs: Beliefs) -> Beliefs:
        """From the scan before to this one, with a row for each mode."""
        return self.graph.survivors_by_mode(scan, beliefs)

    def detection_probability(self, scan: int, beliefs: Beliefs, entered: Ints) -> float | Floats:
        return mean_detection_probability(self.graph.scan_models[scan], beliefs)

    def is_followed(self, scan: int, beliefs: Beliefs, entered: Ints) -> Bools:
        """Whether to go on looking for each target if this scan misses it."""
        return entered > scan - self._longest

    def reweighted(self, missed: Beliefs) -> Beliefs:
        """The targets that go on being missed, with the weights by which their later links are scored."""
        return missed

    def gate_widening(self, beliefs: Beliefs) -> float | Floats:
        """By how many times less than usual each target's link may weigh."""
        return 1.0


class ScanPrediction(NamedTuple):
    """The targets that have been missed so far, at one scan."""

    scan: int
    detected: Beliefs  # weighted by the probability that this scan is the next to detect each
    missed: Beliefs  # those that are followed further, weighted by the probability of another miss
    dropped: Beliefs | None  # those that are not, if the gap model expects them to return


class CandidateLinks(NamedTuple):
    """Edges of the detection graph."""

    owners: Ints  # (links,), of the belief that was followed
    nodes: Ints  # (links,), at which its target may next be detected
    log_masses: Floats  # (links,), the density of that event


class GatedScan(NamedTuple):
    """The candidate links into one scan, and what a Kalman update along them needs."""

    links: CandidateLinks
    sources: Ints  # (links,), each one's row among the predicted beliefs
    expected: TransformedMoments  # the detection that each of those beliefs expects


def follow_through_misses(
    gap_model: GapModel, arrivals: Callable[[int], list[Beliefs]], least_weight: float
) -> Iterator[ScanPrediction]:
    """Predict targets through misses until their weight falls to `least_weight`.

    arrivals(scan) are the beliefs that enter at that scan, already predicted to it. A scan at which there
    are no beliefs yields nothing.
    """
    graph = gap_model.graph
    missed = graph.filter_beliefs.rows(slice(0))
    entered = np.empty(0, np.int64)
    has_modes = graph.compiled.modes.width > 0
    for scan in range(graph.scan_count):
        going_on = gap_model.predict(scan, missed._replace(owners=np.arange(len(entered))))
        entered = entered[going_on.owners]
        beliefs = join_beliefs([going_on._replace(owners=missed.owners[going_on.owners]), *arrivals(scan)])
        if not len(beliefs.owners):
            missed = beliefs
            continue
        entered = np.concatenate([entered, np.full(len(beliefs.owners) - len(entered), scan)])
        detected = beliefs.with_weights(
            beliefs.weights * gap_model.detection_probability(scan, beliefs, entered)
        )
        undetected = beliefs.with_weights(beliefs.weights - detected.weights)
        if has_modes:
            undetected, entered = _merged_over_modes(undetected, entered, graph.scan_count)

        undetected = gap_model.reweighted(undetected)
        is_followed = gap_model.is_followed(scan, undetected, entered)
        dropped = undetected.rows(np.flatnonzero(~is_followed)) if gap_model.returns_after_drop else None
        (kept,) = (is_followed & (undetected.weights > least_weight)).nonzero()
        missed = undetected.rows(kept)
        entered = entered[kept]
        yield ScanPrediction(scan, detected, missed, dropped)


def _merged_over_modes(beliefs: Beliefs, entered: Ints, scan_count: int) -> tuple[Beliefs, Ints]:
    """One belief for each owner and first scan, or else their number would multiply at every miss."""
    keys, groups = np.unique(beliefs.owners * scan_count + entered, return_inverse=True)
    merged = beliefs._replace(owners=groups).collapsed(len(keys))
    return Beliefs(keys // scan_count, merged.weights, merged.means, merged.covariances), keys % scan_count


def gate_scan(
    graph: DetectionGraph,
    prediction: ScanPrediction,
    least_weight: float,
    degrees_of_freedom: float,
    widening: float | Floats = 1.0,
) -> GatedScan | None:
    """The links whose mass, w p_D N(z; z_expected, S), is over `least_weight` times the clutter's intensity.

    With finite degrees of freedom, Student's t takes the Gaussian's place. None if the scan has no nodes.
    `widening` divides that least weight, for each belief.
    """
    nodes = graph.nodes_by_scan[prediction.scan]
    if nodes.start == nodes.stop:
        return None
    scan_model = graph.scan_models[prediction.scan]
    beliefs = prediction.detected
    expected = graph.expected_detections(prediction.scan, beliefs)
    pairs = gate_gaussians(
        graph.scan_of_nodes(prediction.scan),
        expected,
        beliefs.weights * widening,
        np.log(least_weight) + scan_model.clutter.log_background,
        degrees_of_freedom,
    )
    detections = detections_of(pairs)
    log_masses = np.log(np.maximum(pairs.shares, 1e-300)) + pairs.log_explained[detections]
    if isinstance(widening, np.ndarray):
        log_masses -= np.log(widening[pairs.sources])
    links = CandidateLinks(beliefs.owners[pairs.sources], nodes.start + detections, log_masses)
    return GatedScan(links, pairs.sources, expected)


def updated_along(
    graph: DetectionGraph, prediction: ScanPrediction, gated: GatedScan, links: Ints | slice = slice(None)
) -> Moments:
    """The Kalman update along each of these links."""
    sources = gated.sources[links]
    nodes = gated.links.nodes[links]
    expected = with_added_noise(
        take_rows(gated.expected, sources), graph.noise_excess(prediction.scan, nodes)
    )
    priors = prediction.detected.rows(sources)
    return update_states(graph.scan_models[prediction.scan], priors, expected, graph.nodes.points, nodes)


def gate_gaussians(
    scan_model: ScanModel,
    expected: TransformedMoments,
    weights: Floats,
    log_floor: float,
    degrees_of_freedom: float,
) -> Pairs:
    """`gate_detections`, for predictions that each have their own innovation covariance."""
    one_in_each_patch = np.arange(len(weights) + 1)
    return gate_detections(
        scan_model,
        expected.means.T.copy(),
        weights,
        one_in_each_patch,
        expected.covariances,
        _NO_NEWBORN,
        log_floor,
        degrees_of_freedom,
    )


def no_links() -> CandidateLinks:
    return CandidateLinks(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
