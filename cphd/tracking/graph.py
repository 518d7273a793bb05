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
from cphd.numerics.gaussians import Gaussians, Mixture, TransformedMoments
from cphd.numerics.records import spans
from cphd.recursion.failures import require_bounded, where_defined
from cphd.recursion.kalman import (
    branch_gaussians,
    linearised_about,
    predict_detections,
    predict_states,
)
from cphd.recursion.undetected import UndetectedTargets
from cphd.tracking.beliefs import Beliefs, join_beliefs
from cphd.tracking.nodes import Nodes

# Real targets jump more often than Gaussian noise allows. Scoring links by a Student's t with so many degrees
# of freedom costs almost nothing when the model is right, and saves tracks from breaking when it is not.
DEGREES_OF_FREEDOM = 8.0
_LONG_AGO = 1e-9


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
    def unlinked_starts(self) -> Mixture:
        """(nodes K,): in each mode, the state of a uniform birth, or of a start that the model rules out.

        That is the filter's state at the node. But the filter pools a node's covariance over the modes, so
        with modes, uniform births are realised again.
        """
        modes = self.compiled.modes
        states = modes.in_places(self.filter_beliefs.with_weights(np.ones(self.node_count)))
        if not (modes.width and self.compiled.has_uniform_birth):
            return states
        targets = UndetectedTargets(self.compiled)
        undetected = targets.initial()
        if self.is_carried_over:  # the initial targets then count only if there are no births
            undetected = undetected._replace(masses=_LONG_AGO * undetected.masses)
        for scan in range(int(self.is_carried_over), self.scan_count):
            nodes = self.nodes_by_scan[scan]
            scan_model = self.scan_models[scan]._replace(detections=self.points(scan, nodes))
            undetected, _ = targets.predict(undetected, scan_model, 0.0, np.ones(1))
            undetected, newborn = targets.explain(undetected, scan_model)
            if len(newborn.log_masses):
                places = slice(nodes.start * modes.count, nodes.stop * modes.count)
                states.weights[places] = newborn.shares.ravel()
                states.means[places] = newborn.means
                states.covariances[places] = newborn.covariances
        return states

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
        self, scan: int, states: Gaussians, about: Gaussians | None = None
    ) -> TransformedMoments:
        """The detection that each Gaussian expects at this scan, with its innovation covariance.

        The sensor is linearised about the states themselves, or row by row about `about`.
        """
        if about is None:
            return predict_detections(self.scan_models[scan], states, self.form)
        return linearised_about(about, predict_detections(self.scan_models[scan], about, self.form), states)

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
