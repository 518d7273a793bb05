"""The mixture for a model that is only matrices and constants, so that whole runs can be compiled.

Small scenes spend most of their time passing arrays between Python and kernels; this avoids that.
"""

from typing import Any, NamedTuple

import numpy as np

from cphd.models.world import World
from cphd.numerics.arrays import Floats
from cphd.numerics.gaussians import Image, linear_moments
from cphd.numerics.kernel import kernel, upto
from cphd.recursion.driver import run_steadily
from cphd.recursion.passage import Passages
from cphd.recursion.protocol import Observation, Outcome
from gm_cphd.mixture import explained
from gm_cphd.posterior import reduced_posterior
from gm_cphd.records import Mixture, Prediction, Reduction, Workings


@kernel
def _images(
    matrix: Floats, offset: Floats, noise: Floats, means: Floats, covariances: Floats
) -> tuple[Floats, Floats, Floats]:
    """The fields of an `Image` under y = matrix x + offset + noise, with matrix (1, m, d)."""
    centres = np.empty((len(means), len(offset)))
    for i in upto(len(means)):
        for a in upto(len(offset)):
            value = offset[a]
            for b in upto(means.shape[1]):
                value += matrix[0, a, b] * means[i, b]
            centres[i, a] = value
    spreads, crosses = linear_moments(matrix, covariances, np.empty(0, np.int64), noise)
    return centres, spreads, crosses


@kernel
def _place(out: Floats, at: int, rows: Floats, scale: float) -> None:
    """out[at:] begins with scale * rows, all flat."""
    for k in upto(len(rows)):
        out[np.uint64(at) + k] = scale * rows[k]


@kernel
def _predicted(
    intensity: Mixture,
    multipliers: Floats,
    matrices: Floats,
    offsets: Floats,
    noises: Floats,
    births: Mixture,
) -> Prediction:
    parents, width = intensity.means.shape
    total = parents * len(matrices) + len(births.weights)
    weights, means, covariances = np.empty(total), np.empty((total, width)), np.empty((total, width, width))
    for move in range(len(matrices) + 1):
        part, scale = births, 1.0
        if move < len(matrices):
            image = _images(
                matrices[move : move + 1], offsets[move], noises[move], intensity.means, intensity.covariances
            )
            part, scale = Mixture(intensity.weights, image[0], image[1]), multipliers[move]
        _place(weights, move * parents, part.weights, scale)
        _place(means.ravel(), move * parents * width, part.means.ravel(), 1.0)
        _place(covariances.ravel(), move * parents * width * width, part.covariances.ravel(), 1.0)
    return Prediction(weights, means, covariances, parents, len(matrices))


_run = kernel(run_steadily, beside=__file__)


class SteadyMixture(NamedTuple):
    """A `Representation` made of numbers alone. Its results are those of `GaussianMixture`."""

    start: Mixture
    births: Mixture
    multipliers: Floats  # (moves,)
    matrices: Floats  # (moves, d, d)
    offsets: Floats  # (moves, d)
    noises: Floats  # (moves, d, d)
    offspring: Floats
    sensor: Floats  # (1, m, d)
    sensor_noise: Floats  # (m, m)
    zeros: Floats  # (m,): the sensor has no offset and no angles
    detection: float
    reduction: Reduction
    tolerance: float

    def initial(self, rng: Any) -> Mixture:
        return self.start

    def predict(self, intensity: Mixture, passage: Any, rng: Any) -> tuple[Prediction, Floats]:
        predicted = _predicted(
            intensity, self.multipliers, self.matrices, self.offsets, self.noises, self.births
        )
        return predicted, self.offspring

    def explain(self, predicted: Prediction, scan: Observation, rng: Any) -> tuple[float, Floats, Workings]:
        image = Image(
            *_images(self.sensor, self.zeros, self.sensor_noise, predicted.means, predicted.covariances)
        )
        return explained(predicted, scan, image, self.detection, self.zeros)

    def correct(self, workings: Workings, missed: float, origins: Floats) -> tuple[Mixture, Outcome]:
        return reduced_posterior(workings, self.reduction, missed, origins)

    def run(self, *arguments: Any) -> Any:
        return _run(self, *arguments)


def steady_mixture(world: World, reduction: Reduction, tolerance: float) -> SteadyMixture | None:
    """The steady form of this model's mixture, if it has one."""
    model, sensing, moves = world.model, world.sensing, world.one_step.moves
    affine = [move.affine for move in moves if move.affine is not None]
    linear = model.gm.form in ("auto", "linear") and len(affine) == len(moves)
    if not (linear and model.time.regular and world.fertility.constant):
        return None
    if sensing.matrix is None or world.detection.constant is None:
        return None
    passage = Passages(world).between(0.0, model.time.step)
    multipliers, offspring = passage.branch(np.ones(1), np.zeros((1, len(world.columns))))
    return SteadyMixture(
        Mixture(*world.initial.gaussian[:3]),
        Mixture(*passage.births.gaussian[:3]),
        multipliers.ravel(),
        np.array([matrix for matrix, _ in affine]),
        np.array([offset for _, offset in affine]),
        passage.noises,
        offspring,
        sensing.matrix[None].copy(),
        sensing.covariance,
        sensing.periods,
        world.detection.constant,
        reduction,
        tolerance,
    )
