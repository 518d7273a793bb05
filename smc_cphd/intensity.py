"""The intensity as weighted particles: its prediction, its account of a scan, and its posterior."""

import math
from typing import NamedTuple

import numpy as np

from cphd.limits import MAX_PARTICLES
from cphd.models.world import BirthComponents, World
from cphd.numerics.arrays import Floats
from cphd.numerics.triangular import factors_of
from cphd.recursion.passage import Passage
from cphd.recursion.protocol import Generator, Observation, Outcome
from smc_cphd.posterior import masses_by_detection, posterior_masses, weigh_groups
from smc_cphd.prediction import assemble_sources
from smc_cphd.proposal import Proposer
from smc_cphd.records import BirthSamples, Draw, Particles, Sources
from smc_cphd.vectorised import apply_matrix

# A Gaussian birth that the sensor cannot take whole is split exactly: N(m, P) = N(m, (1 - k) P) * N(0, k P).
_BIRTH_KERNEL = 0.1
# The default number of particles. A large scene gets fewer for each target, since its errors average out.
_BASE_PARTICLES, _FOR_EACH_OF_FEW, _FEW_TARGETS, _FOR_EACH_OF_MANY = 2000, 1000, 20, 100


class ParticleUpdate(NamedTuple):
    sources: Sources
    draw: Draw
    states: Floats
    missed: float
    log_explained: Floats


class ParticleIntensity:
    """A `Representation` in which each part is one group of particles."""

    tolerance = 1e-6

    def __init__(self, world: World, effort: int = 1) -> None:
        """`effort` multiplies the model's number of particles."""
        self._world, self._settings, self._effort = world, world.model.smc, effort
        self.proposer = Proposer(world)
        self._drawn = np.array([move.sampler is not None for move in world.one_step.moves])

    def initial(self, rng: Generator) -> Particles:
        targets = self._world.initial.gaussian
        count = len(targets.weights)
        each = math.ceil(self._budget(targets.weights.sum()) / max(count, 1))
        states = _samples(targets, each, 1.0, rng).transpose(1, 0, 2).reshape(targets.means.shape[1], -1)
        return Particles(np.repeat(targets.weights / each, each), states.copy(), np.arange(count + 1) * each)

    def contents(self, intensity: Particles) -> tuple[Floats, Floats, None]:
        return intensity.weights, intensity.states.T, None

    def predict(self, intensity: Particles, passage: Passage, rng: Generator) -> tuple[Sources, Floats]:
        weights, states, groups = intensity
        carried, law = passage.branch(weights, states.T)
        moved = np.empty((len(passage.moves), *states.shape))
        for index, move in enumerate(passage.moves):
            if move.sampler is not None:
                moved[index] = move.sampler(states.T, rng).T
            elif move.affine is None:
                moved[index] = move.mean(states.T).T
            else:
                apply_matrix(*move.affine, states, moved[index])
        births = passage.births.gaussian
        centres, covariances = births.means.reshape(*births.means.shape, 1), births.covariances
        if len(births.weights) and not self.proposer.by_cloud:
            each = math.ceil(self._budget(weights.sum()) / (2 * len(births.weights)))
            centres, covariances = _samples(births, each, 1 - _BIRTH_KERNEL, rng), _BIRTH_KERNEL * covariances
        born, strength = BirthSamples(births.weights, centres, covariances), self._settings.regularisation
        sources = assemble_sources(
            carried, moved, groups, passage.noises, self._drawn, strength, rng.random(), born
        )
        return sources, law

    def explain(
        self, predicted: Sources, scan: Observation, rng: Generator
    ) -> tuple[float, Floats, ParticleUpdate]:
        budget = self.budget_for(predicted, scan)
        draw, states = self.proposer.draw(self.proposer.pair(predicted, scan, rng), scan, budget, rng)
        missed, log_explained = masses_by_detection(draw.detections, draw.log_masses, len(scan.points))
        return missed, log_explained, ParticleUpdate(predicted, draw, states, missed, log_explained)

    def correct(self, workings: ParticleUpdate, missed: float, origins: Floats) -> tuple[Particles, Outcome]:
        sources, draw, states, predicted_missed, log_explained = workings
        scale = missed / predicted_missed if predicted_missed else 0.0
        return weigh_groups(
            states, draw, sources, posterior_masses(draw, log_explained, scale, origins), len(origins)
        )

    def budget_for(self, predicted: Sources, scan: Observation) -> int:
        """The number of particles after this scan."""
        return self._budget(
            0.0 if self._settings.particles else predicted.weights.sum() + _likely_newborn(scan)
        )

    def _budget(self, targets: float) -> int:
        few = min(targets, _FEW_TARGETS)
        following = (
            _BASE_PARTICLES + (_FOR_EACH_OF_FEW - _FOR_EACH_OF_MANY) * few + _FOR_EACH_OF_MANY * targets
        )
        return min(self._effort * (self._settings.particles or int(following)), MAX_PARTICLES)


def _likely_newborn(scan: Observation) -> float:
    """About how many detections uniform birth will claim."""
    log_masses = scan.newborn.log_masses
    possible = np.flatnonzero(log_masses > -np.inf)
    return float(
        np.exp(log_masses[possible] - np.logaddexp(log_masses[possible], scan.log_clutter[possible])).sum()
    )


def _samples(targets: BirthComponents, each: int, variance: float, rng: Generator) -> Floats:
    """Draws (targets, d, each) from each Gaussian, with its covariance scaled by `variance`."""
    normals = rng.standard_normal((*targets.means.shape, each))
    return targets.means[:, :, None] + math.sqrt(variance) * factors_of(targets.covariances) @ normals
