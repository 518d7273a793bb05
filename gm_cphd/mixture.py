"""The Gaussian-mixture CPHD (Vo, Vo and Cantoni, 2007): its prediction, its gating and its posterior.

Before components pass through a nonlinear transition or sensor, `splitting` narrows those that need it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import NEWBORN, detections_of, gate
from cphd.numerics.gaussians import Mixture, TransformedMoments
from cphd.numerics.kernel import glue, total_of
from cphd.numerics.records import concatenate_rows, take_rows
from cphd.recursion.failures import require_bounded
from cphd.recursion.kalman import (
    branch_gaussians,
    mean_detection_probability,
    predict_detections,
    predict_states,
)
from cphd.recursion.protocol import Generator, Observation, Outcome
from cphd.recursion.row_gating import gate_detections
from gm_cphd.failures import pruning_failures
from gm_cphd.nonlinearity import Measure, of_detection, of_motion, of_motion_noise, of_sensor, of_sensor_noise
from gm_cphd.posterior import reduced_posterior, room_for_pieces
from gm_cphd.records import MixtureUpdate, Prediction, Reduction
from gm_cphd.splitting import SplitAllowance, split_and_apply


@glue
def explained(
    predicted: Prediction,
    observation: Observation,
    expected: TransformedMoments,
    detection_probability: float | Floats,
    periods: Floats,
    sensor_volume: float,
) -> tuple[float, Floats, MixtureUpdate]:
    """The answer to `explain`, given each component's expected detection and detection probability."""
    one_patch_each = np.arange(len(expected.means) + 1)
    pairs = gate(
        expected.means.T.copy(),
        predicted.weights * detection_probability,
        one_patch_each,
        expected.covariances,
        observation.points,
        periods,
        observation.newborn.log_masses,
        observation.log_floor,
        np.inf,
    )
    missed = predicted.weights * (1 - detection_probability)
    pending = MixtureUpdate(predicted, observation, expected, pairs, missed, periods, sensor_volume)
    return total_of(missed), pairs.log_explained, pending


class SensedPrediction(NamedTuple):
    """The predicted components, and what the scan's sensor makes of each."""

    components: Prediction
    expected: TransformedMoments
    detection_probability: float | Floats

    @property
    def weights(self) -> Floats:
        return self.components.weights


def _explained_by_row(
    predicted: SensedPrediction, scan_model: ScanModel, observation: Observation
) -> tuple[float, Floats, MixtureUpdate]:
    """`explained`, if detections have noises of their own. Each pair then gets a copy of its component."""
    count = len(predicted.weights)
    pairs = gate_detections(
        scan_model,
        predicted.expected.means.T.copy(),
        predicted.weights * predicted.detection_probability,
        np.arange(count + 1),
        predicted.expected.covariances,
        observation.newborn.log_masses,
        observation.log_floor,
        np.inf,
    )
    (paired,) = (pairs.sources != NEWBORN).nonzero()
    rows = np.append(np.arange(count), pairs.sources[paired])
    expected = take_rows(predicted.expected, rows)
    assert scan_model.noise_excess is not None
    expected.covariances[count:] += scan_model.noise_excess[detections_of(pairs)[paired]]
    pairs.sources[paired] = count + np.arange(len(paired))
    missed = predicted.weights * (1 - predicted.detection_probability)
    components = take_rows(predicted.components, rows)
    periods = scan_model.measurement.periods
    pending = MixtureUpdate(
        components, observation, expected, pairs, missed, periods, scan_model.noise.volume
    )
    return total_of(missed), pairs.log_explained, pending


def _unsplit(mixture: Mixture, ancestors: Ints) -> Prediction:
    neither = np.zeros(len(ancestors), bool)
    return Prediction(
        mixture.weights, mixture.means, mixture.covariances, ancestors, spawned=neither, is_piece=neither
    )


class GaussianMixture(NamedTuple):
    """A `Representation` of any Gaussian model, in which each part is one component."""

    compiled: CompiledModel
    form: str  # of the Kalman filter
    reduction: Reduction
    tolerance: float
    split: float | None = None  # the nonlinearity that a component may carry; None never splits

    @property
    def splits_parts(self) -> bool:
        return self.split is not None or self.compiled.modes.width > 0

    def initial(self, rng: Generator) -> Mixture:
        return self.compiled.initial.gaussian.mixture

    def contents(self, intensity: Mixture) -> Mixture:
        return intensity

    def predict(
        self, intensity: Mixture, scan_model: ScanModel, rng: Generator
    ) -> tuple[SensedPrediction, Floats]:
        """Every component under every transition, then the births; and the mean offspring law."""
        dynamics = scan_model.dynamics
        # An initial target is one Gaussian for all its modes.
        parents = dynamics.modes.with_one_mode_each(_unsplit(intensity, np.arange(len(intensity.weights))))
        allowance = self._allowance(intensity.weights)
        if dynamics.offspring.is_flat:
            branching = branch_gaussians(scan_model, parents.weights, parents)
        else:
            parents, branching = pruning_failures(
                lambda states: branch_gaussians(scan_model, states.weights, states), parents
            )

        predictions = [
            self._moved(transition, parents, weights, allowance)
            for transition, weights in zip(dynamics.transitions, branching.weights, strict=True)
        ]
        births = dynamics.modes.with_one_mode_each(dynamics.births.gaussian.mixture)
        predictions.append(_unsplit(births, np.full(len(births.weights), -1)))
        return self._sensed(scan_model, concatenate_rows(predictions), allowance), branching.offspring_law

    def _allowance(self, weights: Floats) -> SplitAllowance | None:
        """How far a posterior of these weights may be split, if at all."""
        if self.split is None:
            return None
        return SplitAllowance(self.split, room_for_pieces(self.reduction, weights))

    def _moved(
        self, transition: Transition, parents: Prediction, weights: Floats, allowance: SplitAllowance | None
    ) -> Prediction:
        """The components after a transition, which carries these weights on from them."""

        def move(states: Prediction) -> TransformedMoments:
            return require_bounded(transition.key, predict_states(transition, states, self.form), states)

        if not transition.switching.all():  # targets in some modes never take it
            parents = take_rows(parents, weights > 0)
            weights = weights[weights > 0]
        measures: list[Measure] = []
        if transition.affine is None:
            measures.append(partial(of_motion, transition))
        if transition.varying_noise is not None and transition.varying_noise.variances is not None:
            measures.append(partial(of_motion_noise, transition.varying_noise.variances))
        if measures:
            parents, moved = split_and_apply(move, parents._replace(weights=weights), measures, allowance)
            weights = parents.weights
        else:
            moved = predict_states(transition, parents, self.form)
        return Prediction(
            weights=weights,
            means=moved.means,
            covariances=moved.covariances,
            ancestors=parents.ancestors,
            spawned=np.full(len(weights), transition.is_daughter),
            is_piece=parents.is_piece,
        )

    def _sensed(
        self, scan_model: ScanModel, predicted: Prediction, allowance: SplitAllowance | None
    ) -> SensedPrediction:
        """The predicted components with their expected detections, split where the sensor needs it."""
        is_nonlinear = scan_model.measurement.matrix is None

        def sense(states: Prediction) -> SensedPrediction:
            expected = predict_detections(scan_model, states, self.form)
            if is_nonlinear:
                require_bounded(scan_model.sensor.key, expected, states)
            return SensedPrediction(states, expected, mean_detection_probability(scan_model, states))

        measures: list[Measure] = []
        if is_nonlinear:
            measures.append(partial(of_sensor, scan_model))
        if scan_model.measurement.noise_std is not None:
            measures.append(partial(of_sensor_noise, scan_model))
        if not scan_model.detection_probability.is_flat:
            measures.append(partial(of_detection, scan_model))
        if not measures:
            return sense(predicted)
        _, sensed = split_and_apply(sense, predicted, measures, allowance)
        return sensed

    def explain(
        self, predicted: SensedPrediction, scan_model: ScanModel, observation: Observation, rng: Generator
    ) -> tuple[float, Floats, MixtureUpdate]:
        """The missed mass, the log mass that explains each detection, and what `correct` needs."""
        if scan_model.row_noises is not None:
            return _explained_by_row(predicted, scan_model, observation)
        return explained(
            predicted.components,
            observation,
            predicted.expected,
            predicted.detection_probability,
            scan_model.measurement.periods,
            scan_model.noise.volume,
        )

    def correct(self, pending: MixtureUpdate, missed: float, origins: Floats) -> tuple[Mixture, Outcome]:
        """The reduced posterior, given the factors from the cardinality update."""
        mixture, outcome = reduced_posterior(pending, self.reduction, missed, origins)
        for gaussians in (mixture, outcome.parts, outcome.detection_posteriors):
            self.compiled.bounds.enforce(gaussians.means)
        return mixture, outcome
