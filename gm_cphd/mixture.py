"""The intensity as weighted Gaussians: its prediction, its account of a scan, and its posterior."""

from typing import NamedTuple

import numpy as np

from cphd.kalman import averaged, branched, measured, moved
from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.numerics.gating import Pairs, gate
from cphd.numerics.gaussians import Image
from cphd.recursion.passage import Passage
from cphd.recursion.protocol import Branches, Generator, Observation, Outcome
from gm_cphd.posterior import reduced_posterior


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
    """A `Representation` in which each part is one component."""

    def __init__(self, world: World) -> None:
        self._world, settings = world, world.model.gm
        self._form, self._prune, self._merge = settings.form, settings.prune, settings.merge
        self._most = settings.max_components
        self.tolerance = max(min(self._prune, 1e-5) / 10, 1e-12)

    def initial(self, rng: Generator) -> Mixture:
        return Mixture(*self._world.initial.gaussian[:3])

    def predict(self, intensity: Mixture, passage: Passage, rng: Generator) -> tuple[Prediction, Floats]:
        weights, means, covariances = intensity
        carried, law = branched(passage, *intensity)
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
        sensing = self._world.sensing
        chance = averaged(self._world.detection, scan.time, means, covariances)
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
