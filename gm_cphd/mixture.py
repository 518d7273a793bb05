"""The intensity as weighted Gaussians: its prediction, its account of a scan, and its posterior."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cphd.kalman import measured, moved
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.numerics.cubature import normal_points
from cphd.numerics.gating import Pairs, gate
from cphd.numerics.gaussians import Image, spread_points
from cphd.recursion.passage import Passage
from cphd.recursion.protocol import Branches, Generator, Observation, Outcome
from gm_cphd.posterior import reduced_posterior

_PROBE_PAIRS = 16  # state-dependent probabilities are averaged over twice so many points of a component


class Mixture(NamedTuple):
    weights: Floats  # (n,)
    means: Floats  # (n, d)
    covariances: Floats  # (n, d, d)


class Prediction(NamedTuple):
    """Every parent under the survivor's move, then under each spawn component; then the births."""

    weights: Floats
    means: Floats
    covariances: Floats
    parents: int
    moves: int


class Workings(NamedTuple):
    predicted: Prediction
    scan: Observation
    image: Image
    pairs: Pairs
    missed: Floats  # (n,), each component's weight times its chance of a miss


class GaussianMixture:
    """A `Representation` in which each hypothesis is one component."""

    def __init__(self, world: World) -> None:
        self._world, settings = world, world.model.gm
        self._form, self._prune, self._merge = settings.form, settings.prune, settings.merge
        self._most = settings.max_components
        self.tolerance = max(min(self._prune, 1e-5) / 10, 1e-12)

    def initial(self, rng: Generator) -> Mixture:
        return Mixture(*self._world.initial.gaussian[:3])

    def predict(self, intensity: Mixture, passage: Passage, rng: Generator) -> tuple[Prediction, Floats]:
        weights, means, covariances = intensity
        if passage.depends_on_state:
            size = len(self._unit_probes)
            carried, law = passage.branch(np.repeat(weights / size, size), self._probes(means, covariances))
            carried = carried.reshape(len(carried), len(weights), size).sum(axis=2)
        else:
            carried, law = passage.branch(weights, means)
        images = [moved(move, means, covariances, self._form) for move in passage.moves]
        births = passage.births.gaussian
        predicted = Prediction(
            np.concatenate((carried.ravel(), births.weights)),
            np.concatenate([*(image.means for image in images), births.means]),
            np.concatenate([*(image.covariances for image in images), births.covariances]),
            len(weights),
            len(images),
        )
        return predicted, law

    def explain(
        self, predicted: Prediction, scan: Observation, rng: Generator
    ) -> tuple[float, Floats, Workings]:
        weights, means, covariances, _, _ = predicted
        sensing, detection = self._world.sensing, self._world.detection
        chance: float | Floats
        if detection.constant is None:
            chances = detection(self._probes(means, covariances), scan.time)
            chance = chances.reshape(len(weights), len(self._unit_probes)).mean(axis=1)
        else:
            chance = detection.constant
        image = measured(sensing, scan.time, means, covariances, self._form)
        pairs = gate(
            image.means.T.copy(),
            weights * chance,
            np.arange(len(weights) + 1),
            image.covariances,
            scan.points,
            sensing.periods,
            scan.newborn.log_masses,
            scan.log_floor,
        )
        missed = weights * (1 - chance)
        return float(missed.sum()), pairs.log_explained, Workings(predicted, scan, image, pairs, missed)

    def correct(self, workings: Workings, missed: float, origins: Floats) -> tuple[Mixture, Outcome]:
        predicted, scan, image, pairs, missed_weights = workings
        mixture, branches, sighted = reduced_posterior(
            *predicted[1:],
            *image,
            scan.points,
            self._world.sensing.periods,
            *scan.newborn[1:],
            *pairs[:3],
            origins,
            missed_weights,
            missed,
            self._prune,
            self._merge,
            self._most or 0,
        )
        return Mixture(*mixture), Outcome(mixture[0], mixture[1], Branches(*branches), sighted)

    @cached_property
    def _unit_probes(self) -> Floats:
        width = len(self._world.columns)
        return normal_points(max(_PROBE_PAIRS, 2 * width), width)

    def _probes(self, means: Floats, covariances: Floats) -> Floats:
        """Equally weighted points (n * probes, d) with each component's mean and covariance."""
        return (means[:, None] + spread_points(self._unit_probes, covariances)).reshape(-1, means.shape[1])
