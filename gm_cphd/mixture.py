"""The intensity as weighted Gaussians: its prediction, its account of a scan, and its posterior."""

from typing import NamedTuple

import numpy as np

from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.numerics.gating import gate
from cphd.numerics.gaussians import Mixture, TransformedMoments
from cphd.numerics.kernel import glue, total_of
from cphd.recursion.kalman import averaged, branched, measured, moved
from cphd.recursion.passage import Passage
from cphd.recursion.protocol import Generator, Observation, Outcome
from gm_cphd.posterior import reduced_posterior
from gm_cphd.records import MixtureUpdate, Prediction, Reduction


@glue
def explained(
    predicted: Prediction,
    scan: Observation,
    image: TransformedMoments,
    chance: float | Floats,
    periods: Floats,
    volume: float,
) -> tuple[float, Floats, MixtureUpdate]:
    """The answer to `explain`, given each component's expected detection and chance of being detected."""
    weights, expected, patches = predicted.weights, image.means.T.copy(), np.arange(len(image.means) + 1)
    newborn, floor = scan.newborn.log_masses, scan.log_floor
    pairs = gate(
        expected, weights * chance, patches, image.covariances, scan.points, periods, newborn, floor, np.inf
    )
    missed = weights * (1 - chance)
    return (
        total_of(missed),
        pairs.log_explained,
        MixtureUpdate(predicted, scan, image, pairs, missed, periods, volume),
    )


class GaussianMixture(NamedTuple):
    """A `Representation` of any Gaussian model, in which each part is one component."""

    world: World
    reduction: Reduction
    tolerance: float

    def initial(self, rng: Generator) -> Mixture:
        return Mixture(*self.world.initial.gaussian[:3])

    def contents(self, intensity: Mixture) -> Mixture:
        return intensity

    def predict(self, intensity: Mixture, passage: Passage, rng: Generator) -> tuple[Prediction, Floats]:
        weights, means, covariances = intensity
        carried, law = branched(passage, *intensity)
        images = [moved(move, means, covariances, self.world.model.gm.form) for move in passage.moves]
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
    ) -> tuple[float, Floats, MixtureUpdate]:
        world, means, covariances = self.world, predicted.means, predicted.covariances
        chance = averaged(world.detection, scan.time, means, covariances)
        image = measured(world.sensing, scan.time, means, covariances, world.model.gm.form)
        return explained(predicted, scan, image, chance, world.sensing.periods, world.sensing.volume)

    def correct(self, workings: MixtureUpdate, missed: float, origins: Floats) -> tuple[Mixture, Outcome]:
        return reduced_posterior(workings, self.reduction, missed, origins)
