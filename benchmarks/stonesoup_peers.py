"""Stone Soup's two PHD filters, set up from our birth-only model: they have no spawning.

Each class does its conversions when it is made, so that `run` times Stone Soup's filtering alone.
"""

from datetime import datetime, timedelta

import numpy as np
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureKDTreeHypothesiser
from stonesoup.hypothesiser.simple import SimpleHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import SMCPHDPredictor
from stonesoup.resampler.particle import SystematicResampler
from stonesoup.sampler.particle import ParticleSampler
from stonesoup.types.detection import Detection
from stonesoup.types.state import ParticleState, StateVectors, TaggedWeightedGaussianState
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.particle import SMCPHDUpdater
from stonesoup.updater.pointprocess import PHDUpdater

from cphd import Model
from cphd.files.scans import DetectionSeries
from cphd.models.compiled import compile_model

GATE = 3.0  # Mahalanobis distance, as in Stone Soup's GM-PHD tutorial
MERGE_REACH = 100.0  # metres: the reducer's k-d tree looks no further
CONFIRMED = 0.5  # the weight from which a PHD filter reports a target
PARTICLES, BIRTH_SHARE = 10_000, 0.5


class Peer:
    def __init__(self, model: Model, scans: DetectionSeries) -> None:
        compiled = compile_model(model)
        self.model, self.initial, self.births = (
            model,
            compiled.initial.gaussian,
            compiled.one_step.births.gaussian,
        )
        self.move = compiled.one_step.survivor
        self.clutter = compiled.primary_sensor.clutter.rate / compiled.primary_sensor.clutter.region.volume
        self.motion = LinearGaussianTimeInvariantTransitionModel(
            transition_matrix=self.move.affine[0],
            covariance_matrix=self.move.covariance + 1e-9 * np.eye(4),  # its sampler needs full rank
        )
        self.sensor = LinearGaussian(
            ndim_state=4, mapping=(0, 1), noise_covar=compiled.primary_sensor.measurement.covariance
        )
        self.times = [datetime(2000, 1, 1) + timedelta(seconds=time) for time in (0, *scans.times)]
        self.scans = [
            {Detection(point, timestamp=time, measurement_model=self.sensor) for point in points}
            for time, points in zip(self.times[1:], scans.points, strict=True)
        ]


class MixturePeer(Peer):
    """The GM-PHD filter with our reduction settings, and k-d trees for both gating and merging."""

    def run(self) -> list[np.ndarray]:
        predictor, kalman = KalmanPredictor(self.motion), KalmanUpdater(self.sensor)
        hypothesiser = GaussianMixtureKDTreeHypothesiser(
            hypothesiser=DistanceHypothesiser(predictor, kalman, Mahalanobis(), missed_distance=GATE),
            predictor=predictor,
            updater=kalman,
            order_by_detection=True,
            # The tree's radius is this times a variance: the least that still holds the whole gate.
            max_distance_covariance_multiplier=GATE / self.model.sensor.noise_std,
        )
        updater = PHDUpdater(
            kalman,
            clutter_spatial_density=self.clutter,
            prob_detection=self.model.sensor.detection_probability,
            prob_survival=self.model.motion.survival_probability,
        )
        reducer = GaussianMixtureReducer(
            prune_threshold=self.model.gm.prune,
            merge_threshold=self.model.gm.merge,
            max_number_components=self.model.gm.max_components,
            kdtree_max_distance=MERGE_REACH,
        )
        components = [
            TaggedWeightedGaussianState(mean, covariance, weight=weight, timestamp=self.times[0])
            for weight, mean, covariance, _ in zip(*self.initial, strict=True)
        ]
        # Stone Soup predicts the birth component too, so it is handed the Gaussian that predicts to ours.
        back = np.linalg.inv(self.move.affine[0])
        birth = (
            back @ self.births.means[0],
            back @ (self.births.covariances[0] - self.move.covariance) @ back.T,
        )
        estimates = []
        for earlier, time, scan in zip(self.times, self.times[1:], self.scans, strict=False):
            newborn = TaggedWeightedGaussianState(
                *birth,
                weight=self.births.weights[0],
                tag=TaggedWeightedGaussianState.BIRTH,
                timestamp=earlier,
            )
            hypotheses = hypothesiser.hypothesise([*components, newborn], scan, time)
            components = list(reducer.reduce(updater.update(hypotheses)))
            means = [part.state_vector for part in components if part.weight > CONFIRMED]
            estimates.append(np.array(means, dtype=float).reshape(-1, 4))
        return estimates


class _RememberingUpdater(SMCPHDUpdater):
    """Stone Soup extracts no states from this filter. Keeping the update's weights lets us do so for free."""

    def get_log_weights_per_hypothesis(self, hypotheses):
        self.log_weights = super().get_log_weights_per_hypothesis(hypotheses)
        return self.log_weights


class ParticlePeer(Peer):
    """The SMC-PHD filter. A detection that takes over half a target's mass gives an estimate."""

    def run(self) -> list[np.ndarray]:
        np.random.seed(0)  # noqa: NPY002 (Stone Soup draws from the global generator)
        rng = np.random.default_rng(0)
        predictor = SMCPHDPredictor(
            transition_model=self.motion,
            death_probability=-np.log(self.model.motion.survival_probability),  # it is read as a rate
            birth_probability=BIRTH_SHARE,
            birth_rate=self.births.weights[0],
            birth_sampler=ParticleSampler(
                distribution_func=rng.multivariate_normal,
                params={"mean": self.births.means[0], "cov": self.births.covariances[0]},
                ndim_state=4,
            ),
            birth_func_num_samples_field="size",
        )
        updater = _RememberingUpdater(
            measurement_model=self.sensor,
            resampler=SystematicResampler(),
            prob_detect=self.model.sensor.detection_probability,
            clutter_intensity=self.clutter,
            num_samples=PARTICLES,
        )
        each = PARTICLES // len(self.initial.weights)
        clouds = [
            rng.multivariate_normal(mean, cov, each) for _, mean, cov, _ in zip(*self.initial, strict=True)
        ]
        state = ParticleState(
            StateVectors(np.concatenate(clouds).T),
            log_weight=np.log(self.initial.weights / each).repeat(each),
            timestamp=self.times[0],
        )
        hypothesiser, estimates = SimpleHypothesiser(predictor), []
        for time, scan in zip(self.times[1:], self.scans, strict=True):
            hypotheses = hypothesiser.hypothesise(state, scan, time)
            state = updater.update(hypotheses)
            weights = np.exp(updater.log_weights[:, 1:]).T  # (detections, particles); column 0 was the miss
            weights = weights[weights.sum(axis=1) > CONFIRMED]
            particles = np.asarray(hypotheses[0].prediction.state_vector, dtype=float).T
            estimates.append(weights @ particles / weights.sum(axis=1, keepdims=True))
        return estimates
