"""The Gaussian-mixture CPHD (Vo, Vo and Cantoni, 2007): its prediction, its gating and its posterior."""

from typing import NamedTuple

import numpy as np

from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Floats
from cphd.numerics.gating import gate
from cphd.numerics.gaussians import Mixture, TransformedMoments
from cphd.numerics.kernel import glue, total_of
from cphd.recursion.kalman import (
    branch_gaussians,
    mean_detection_probability,
    predict_detections,
    predict_states,
)
from cphd.recursion.protocol import Generator, Observation, Outcome
from gm_cphd.posterior import reduced_posterior
from gm_cphd.records import MixtureUpdate, Prediction, Reduction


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


class GaussianMixture(NamedTuple):
    """A `Representation` of any Gaussian model, in which each part is one component."""

    compiled: CompiledModel
    form: str  # of the Kalman filter
    reduction: Reduction
    tolerance: float

    def initial(self, rng: Generator) -> Mixture:
        return self.compiled.initial.gaussian.mixture

    def contents(self, intensity: Mixture) -> Mixture:
        return intensity

    def predict(self, intensity: Mixture, scan_model: ScanModel, rng: Generator) -> tuple[Prediction, Floats]:
        """Every component under every transition, then the births; and the mean offspring law."""
        dynamics = scan_model.dynamics
        branching = branch_gaussians(scan_model, intensity.weights, intensity)
        propagated = [predict_states(transition, intensity, self.form) for transition in dynamics.transitions]
        births = dynamics.births.gaussian
        predicted = Prediction(
            weights=np.concatenate((branching.weights.ravel(), births.weights)),
            means=np.concatenate([*(part.means for part in propagated), births.means]),
            covariances=np.concatenate([*(part.covariances for part in propagated), births.covariances]),
            parents=len(intensity.weights),
            is_daughter=dynamics.is_daughter,
        )
        return predicted, branching.offspring_law

    def explain(
        self, predicted: Prediction, scan_model: ScanModel, observation: Observation, rng: Generator
    ) -> tuple[float, Floats, MixtureUpdate]:
        """Gate the scan: the missed mass, each detection's log explained mass, and the pending update."""
        probability = mean_detection_probability(scan_model, predicted)
        expected = predict_detections(scan_model, predicted, self.form)
        measurement = scan_model.measurement
        return explained(
            predicted, observation, expected, probability, measurement.periods, measurement.volume
        )

    def correct(self, pending: MixtureUpdate, missed: float, origins: Floats) -> tuple[Mixture, Outcome]:
        """The reduced posterior, given the factors from the cardinality update."""
        return reduced_posterior(pending, self.reduction, missed, origins)
