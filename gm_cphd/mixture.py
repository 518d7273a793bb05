"""The Gaussian-mixture CPHD (Vo, Vo and Cantoni, 2007): its prediction, its gating and its posterior.

Before components pass through a nonlinear transition or sensor, `splitting` narrows those that need it.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.models.transition import Transition
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import gate
from cphd.numerics.gaussians import Mixture, TransformedMoments
from cphd.numerics.kernel import glue, total_of
from cphd.numerics.records import concatenate_rows
from cphd.recursion.kalman import (
    branch_gaussians,
    mean_detection_probability,
    predict_detections,
    predict_states,
)
from cphd.recursion.protocol import Generator, Observation, Outcome
from gm_cphd.failures import Value, pruning_failures, require_bounded
from gm_cphd.nonlinearity import Measure, of_detection, of_motion, of_sensor
from gm_cphd.posterior import reduced_posterior, usual_cap
from gm_cphd.records import MixtureUpdate, Prediction, Reduction
from gm_cphd.splitting import split_where_nonlinear

_PIECES_PER_COMPONENT = 4  # splitting may add this many for each component that the posterior may keep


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
        return self.split is not None

    def initial(self, rng: Generator) -> Mixture:
        return self.compiled.initial.gaussian.mixture

    def contents(self, intensity: Mixture) -> Mixture:
        return intensity

    def predict(
        self, intensity: Mixture, scan_model: ScanModel, rng: Generator
    ) -> tuple[SensedPrediction, Floats]:
        """Every component under every transition, then the births; and the mean offspring law."""
        dynamics = scan_model.dynamics
        parents = _unsplit(intensity, np.arange(len(intensity.weights)))
        if dynamics.offspring.is_constant:
            branching = branch_gaussians(scan_model, parents.weights, parents)
        else:
            parents, branching = pruning_failures(
                lambda states: branch_gaussians(scan_model, states.weights, states), parents
            )

        predictions = [
            self._moved(transition, parents, weights)
            for transition, weights in zip(dynamics.transitions, branching.weights, strict=True)
        ]
        births = dynamics.births.gaussian.mixture
        predictions.append(_unsplit(births, np.full(len(births.weights), -1)))
        return self._sensed(scan_model, concatenate_rows(predictions)), branching.offspring_law

    def _moved(self, transition: Transition, parents: Prediction, weights: Floats) -> Prediction:
        """The components after a transition, which carries these weights on from them."""

        def move(states: Prediction) -> TransformedMoments:
            return require_bounded(transition.key, predict_states(transition, states, self.form), states)

        if transition.affine is None:
            parents = parents._replace(weights=weights)
            parents, moved = self._split_and_apply(move, parents, [partial(of_motion, transition)])
            weights = parents.weights
        else:
            moved = predict_states(transition, parents, self.form)
        spawned = np.full(len(weights), transition.is_daughter)
        return Prediction(
            weights, moved.means, moved.covariances, parents.ancestors, spawned, parents.is_piece
        )

    def _sensed(self, scan_model: ScanModel, predicted: Prediction) -> SensedPrediction:
        """The predicted components with their expected detections, split where the sensor needs it."""

        def sense(states: Prediction) -> SensedPrediction:
            expected = predict_detections(scan_model, states, self.form)
            if scan_model.measurement.matrix is None:
                require_bounded(scan_model.sensor.key, expected, states)
            return SensedPrediction(states, expected, mean_detection_probability(scan_model, states))

        measures: list[Measure] = []
        if scan_model.measurement.matrix is None:
            measures.append(partial(of_sensor, scan_model))
        if scan_model.detection_probability.constant is None:
            measures.append(partial(of_detection, scan_model))
        if not measures:
            return sense(predicted)
        _, sensed = self._split_and_apply(sense, predicted, measures)
        return sensed

    def _split_and_apply(
        self, step: Callable[[Prediction], Value], components: Prediction, measures: list[Measure]
    ) -> tuple[Prediction, Value]:
        """The components as split by each measure, and the result for them of a step that may fail."""
        if self.split is not None:
            cap = self.reduction.max_components or usual_cap(components.weights.sum())
            # Pieces reach further than their component's sigma points, so perhaps out of a function's domain.
            with suppress(FunctionFailedError):
                pieces = components
                for measure in measures:
                    pieces = split_where_nonlinear(pieces, measure, self.split, _PIECES_PER_COMPONENT * cap)
                return pruning_failures(step, pieces)
        return pruning_failures(step, components)

    def explain(
        self, predicted: SensedPrediction, scan_model: ScanModel, observation: Observation, rng: Generator
    ) -> tuple[float, Floats, MixtureUpdate]:
        """The missed mass, the log mass that explains each detection, and what `correct` needs."""
        return explained(
            predicted.components,
            observation,
            predicted.expected,
            predicted.detection_probability,
            scan_model.measurement.periods,
            scan_model.measurement.volume,
        )

    def correct(self, pending: MixtureUpdate, missed: float, origins: Floats) -> tuple[Mixture, Outcome]:
        """The reduced posterior, given the factors from the cardinality update."""
        return reduced_posterior(pending, self.reduction, missed, origins)
