"""The detection graph: the nodes of consecutive scans, and the prediction from each scan to the next.

Its edges, the candidate links between nodes, are found by `gating`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.models.motion import OwnState
from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gaussians import Gaussians, TransformedMoments
from cphd.numerics.records import spans
from cphd.recursion.failures import require_bounded, where_defined
from cphd.recursion.kalman import (
    branch_gaussians,
    linearised_about,
    predict_detections,
    predict_states,
    with_added_noise,
)
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.nodes import Nodes
from cphd.tracking.tracks import MISS
from cphd.tracking.uniform_starts import UniformStarts, as_filtered, by_mode

# Real targets jump more often than Gaussian noise allows. Scoring links by a Student's t with so many degrees
# of freedom costs almost nothing when the model is right, and saves tracks from breaking when it is not.
DEGREES_OF_FREEDOM = 8.0


def kalman_form(compiled: CompiledModel) -> str:
    """The form of the tracks' Kalman filter: `gm.form`, unless the model is linear and all forms agree."""
    return compiled.model.gm.form if compiled.nonlinear_parts() else "auto"


class MotionCue(Protocol):
    """A correction to the model's predictions, from the movement that targets are seen to share."""

    def correct(self, scan: int, scan_model: ScanModel, transition: Transition, predicted: Gaussians) -> None:
        """Change, in place, what a transition predicted for this scan."""


@dataclass(frozen=True, eq=False)
class DetectionGraph:
    """The scans of a run, or of a part of one.

    If the graph does not begin with the run, its scan 0 stands for all that went before: see `carry_over`.
    """

    compiled: CompiledModel
    scan_models: Sequence[ScanModel]
    sensor_indices: Ints  # (scans,)
    nodes: Nodes
    cues: tuple[MotionCue, ...] = ()  # corrections to every prediction, in order
    undetected: Beliefs | None = None  # carried over: new targets that had not been detected by scan 0
    degrees_of_freedom: float = DEGREES_OF_FREEDOM

    @property
    def scan_count(self) -> int:
        return len(self.scan_models)

    @property
    def node_count(self) -> int:
        return len(self.nodes.scans)

    @property
    def is_carried_over(self) -> bool:
        """Whether scan 0 stands for earlier scans."""
        return self.undetected is not None

    @cached_property
    def form(self) -> str:
        """Of every Kalman step on this graph."""
        return kalman_form(self.compiled)

    @cached_property
    def relinearises_motion(self) -> bool:
        """Whether the motion is linearised again about smoothed states.

        A turn with little noise otherwise keeps the error of its first, vague steps for good. A user's motion
        may be chaotic, and then iterating draws a track into one of several peaks, falsely certain.
        """
        is_linear = all(transition.affine for transition in self.compiled.one_step.survivors)
        is_users = any(
            isinstance(motion, OwnState) for motion in self.compiled.model.motion._motions.values()
        )
        return not (is_linear or is_users)

    @cached_property
    def times(self) -> Floats:
        """(scans,)"""
        return np.array([scan_model.time for scan_model in self.scan_models])

    @cached_property
    def nodes_by_scan(self) -> list[slice]:
        return spans(self.nodes.scans, self.scan_count)

    @cached_property
    def filter_beliefs(self) -> Beliefs:
        """What the filter believed of each node."""
        return self.nodes.beliefs()

    @cached_property
    def uniform_starts(self) -> UniformStarts:
        if not (self.compiled.modes.width and self.compiled.has_uniform_birth):
            return as_filtered(self.compiled, self.nodes)
        scan_models = [self.scan_of_nodes(scan) for scan in range(self.scan_count)]
        return by_mode(self.compiled, self.nodes, scan_models, self.is_carried_over)

    @cached_property
    def existence(self) -> Floats:
        """(nodes,): the probability that a track's target is alive at that node.

        A detection proves it. A target that was carried over may have died unseen.
        """
        is_carried = (self.nodes.scans == 0) & self.is_carried_over
        return np.where(is_carried, self.nodes.weights, 1.0)

    def points(self, scan: int, nodes: Ints | slice) -> Floats:
        """The detections (n, m) of these nodes, in the columns of this scan's sensor."""
        return self.scan_models[scan].sensor.own_columns(self.nodes.points[nodes])

    @cached_property
    def has_row_noises(self) -> bool:
        return not np.isnan(self.nodes.noises).all()

    def scan_of_nodes(self, scan: int) -> ScanModel:
        """A scan's model, with its nodes as the detections."""
        nodes = self.nodes_by_scan[scan]
        row_noises = self.nodes.noises[nodes] if self.has_row_noises else None
        return self.scan_models[scan]._replace(detections=self.points(scan, nodes), row_noises=row_noises)

    def noise_excess(self, scan: int, nodes: Ints) -> Floats | None:
        """`ScanModel.noise_excess` for these nodes of this scan's sensor. A miss has none."""
        if not self.has_row_noises:
            return None
        excess = self.scan_models[scan].measurement.excess_of(self.nodes.noises[nodes])
        excess[nodes == MISS] = 0.0
        return excess

    def under(self, compiled: CompiledModel) -> "DetectionGraph":
        """The same nodes and cues, with another model's motion and sensors."""
        start = self.scan_models[0].previous_time
        scan_models = compiled.scan_models(start, self.times.tolist(), self.sensor_indices.tolist())
        return replace(self, compiled=compiled, scan_models=scan_models)

    def predict(self, scan: int, transition: Transition, states: Gaussians) -> TransformedMoments:
        """Gaussians at the scan before, carried into this one by one of its transitions and by the cues."""
        predicted = predict_states(transition, states, self.form)
        self.apply_cues(scan, transition, predicted)
        return predicted

    def expected_detections(
        self, scan: int, states: Gaussians, nodes: Ints | None = None, about: Gaussians | None = None
    ) -> TransformedMoments:
        """The detection that each Gaussian expects at this scan, with its innovation covariance.

        That has the noise of each one's node, if they are given, and otherwise the sensor's. The sensor is
        linearised about the states themselves, or row by row about `about`.
        """
        expected = predict_detections(self.scan_models[scan], states if about is None else about, self.form)
        if about is not None:
            expected = linearised_about(about, expected, states)
        return expected if nodes is None else with_added_noise(expected, self.noise_excess(scan, nodes))

    def apply_cues(self, scan: int, transition: Transition, predicted: Gaussians) -> None:
        """Correct, in place, what a transition predicted for this scan."""
        if len(predicted.means):
            for cue in self.cues:
                cue.correct(scan, self.scan_models[scan], transition, predicted)

    def surviving_weights(self, scan: int, beliefs: Beliefs) -> Floats:
        """The weights of beliefs at the scan before, times the probability of going on to this one."""
        scan_model = self.scan_models[scan]
        branching = branch_gaussians(scan_model, beliefs.weights, beliefs)
        return branching.weights[scan_model.dynamics.survivor_indices].sum(axis=0)

    def survivors(self, scan: int, beliefs: Beliefs) -> Beliefs:
        """Beliefs at the scan before, predicted to this one, row for row."""
        if not len(beliefs.owners):
            return beliefs
        if self.compiled.modes.width:
            count = len(beliefs.owners)
            merged = self.survivors_by_mode(scan, beliefs._replace(owners=np.arange(count))).collapsed(count)
            return beliefs.with_weights(merged.weights).with_states(merged)
        carried = beliefs.with_weights(self.surviving_weights(scan, beliefs))
        return self._moved(scan, self.scan_models[scan].dynamics.survivor, carried)

    def survivors_by_mode(self, scan: int, beliefs: Beliefs) -> Beliefs:
        """`survivors`, but with a row for each mode that each may be in."""
        modes = self.compiled.modes
        if not modes.width or not len(beliefs.owners):
            return self.survivors(scan, beliefs)
        # As in the interacting multiple model filter, the parts that enter one mode merge before they move.
        count = len(beliefs.owners)
        scan_model = self.scan_models[scan]
        parts = modes.with_one_mode_each(beliefs._replace(owners=np.arange(count)))
        weights = branch_gaussians(scan_model, parts.weights, parts).weights
        moved = []
        for index in scan_model.dynamics.survivor_indices:
            mixed = parts.with_weights(weights[index]).collapsed(count)
            entering = (
                beliefs.with_weights(mixed.weights).with_states(mixed).rows(np.flatnonzero(mixed.weights))
            )
            moved.append(self._moved(scan, scan_model.dynamics.transitions[index], entering))
        return join_beliefs(moved)

    def daughters(self, scan: int, parents: Beliefs) -> list[Beliefs]:
        """The daughters, at this scan, of beliefs at the scan before: a set for each transition."""
        scan_model = self.scan_models[scan]
        if not scan_model.dynamics.daughters:
            return []
        parents = scan_model.modes.with_one_mode_each(parents)
        branching = branch_gaussians(scan_model, parents.weights, parents)
        daughters = []
        for transition, weights in zip(scan_model.dynamics.transitions, branching.weights, strict=True):
            if transition.is_daughter:
                daughters.append(self._moved(scan, transition, parents.with_weights(weights)))
        return daughters

    def _moved(self, scan: int, transition: Transition, beliefs: Beliefs) -> Beliefs:
        """Beliefs after a transition, row for row. One at which its function fails keeps no weight.

        Such a belief is a guess that has diverged, as one may that is followed through many misses.
        """
        if transition.affine is not None:
            return beliefs.with_states(self.predict(scan, transition, beliefs))

        def move(states: Beliefs) -> TransformedMoments:
            return require_bounded(transition.key, self.predict(scan, transition, states), states)

        is_defined, predicted = where_defined(move, beliefs)
        if is_defined.all():
            return beliefs.with_states(predicted)
        moved = beliefs.rows(np.arange(len(is_defined)))
        moved.weights[~is_defined] = 0.0
        moved.means[is_defined] = predicted.means
        moved.covariances[is_defined] = predicted.covariances
        return moved
