"""The sequential Monte Carlo CPHD, as an auxiliary particle filter: its prediction and its update."""

import math
from typing import NamedTuple

import numpy as np

from cphd.errors import FunctionFailedError
from cphd.limits import MAX_PARTICLES
from cphd.models.birth_intensity import BirthComponents
from cphd.models.compiled import CompiledModel
from cphd.models.dynamics import Dynamics
from cphd.models.scan_model import ScanModel
from cphd.numerics.arrays import Bools, Floats
from cphd.numerics.triangular import factors_of
from cphd.recursion.protocol import Generator, Observation, Outcome
from smc_cphd.posterior import masses_by_detection, posterior_masses, weigh_groups
from smc_cphd.prediction import assemble_sources
from smc_cphd.propagation import propagate
from smc_cphd.proposal import Proposer
from smc_cphd.records import BirthSamples, Draw, Particles, Propagated, Sources
from smc_cphd.regularisation import regularised
from smc_cphd.sorting import sort_clouds

# A Gaussian birth that the sensor cannot take whole is split exactly: N(m, P) = N(m, (1 - k) P) * N(0, k P).
_BIRTH_KERNEL = 0.1
# The default number of particles. A large scene gets fewer for each target, since its errors average out.
_BASE_PARTICLES = 2000
_FEW_TARGETS = 20
_FOR_EACH_OF_FEW = 1000
_FOR_EACH_OF_MANY = 100


class ParticleUpdate(NamedTuple):
    """A scan's particles, which wait for the cardinality's factors."""

    sources: Sources
    draw: Draw
    states: Floats  # (d, n)
    missed: float
    log_explained: Floats  # (detections,)


class ParticleIntensity:
    """A `Representation` in which each part is one group of particles."""

    tolerance = 1e-6

    def __init__(self, compiled: CompiledModel, effort: int = 1) -> None:
        """`effort` multiplies the model's number of particles."""
        self._compiled = compiled
        self._settings = compiled.model.smc
        self._effort = effort
        self._proposers = [Proposer(compiled, sensor) for sensor in compiled.sensors]
        self._is_sampled = np.array([each.is_sampled for each in compiled.one_step.transitions])

    def proposer(self, scan_model: ScanModel) -> Proposer:
        return self._proposers[scan_model.sensor.index]

    def initial(self, rng: Generator) -> Particles:
        targets = self._compiled.initial.gaussian
        count, width = targets.means.shape
        each = math.ceil(self._budget(targets.weights.sum()) / max(count, 1))
        states = _samples(targets, each, 1.0, rng).transpose(1, 0, 2).reshape(width, -1)
        self._compiled.bounds.enforce(states.T)
        modes = self._compiled.modes
        for target, law in enumerate(modes.probabilities(targets.means)):
            modes.draw(states.T[target * each : (target + 1) * each], law, rng)
        return Particles(np.repeat(targets.weights / each, each), states.copy(), np.arange(count + 1) * each)

    def contents(self, intensity: Particles) -> tuple[Floats, Floats, None]:
        return intensity.weights, intensity.states.T, None

    def predict(self, intensity: Particles, scan_model: ScanModel, rng: Generator) -> tuple[Sources, Floats]:
        dynamics = scan_model.dynamics
        branching = scan_model.branch(intensity.weights, intensity.states.T)
        states, has_diverged = self._propagate(intensity, dynamics, rng)
        propagated = Propagated(
            weights=np.where(has_diverged, 0.0, branching.weights),
            states=states,
            noises=dynamics.noises,
            is_sampled=self._is_sampled,
            is_daughter=dynamics.is_daughter,
        )
        births = self._birth_samples(intensity, scan_model, rng)
        sources = assemble_sources(propagated, intensity.groups, births, rng.random())
        is_linear = (
            all(each.affine for each in dynamics.survivors) and scan_model.measurement.matrix is not None
        )
        if not is_linear:  # a linear scan is so cheap that more particles gain as much as sorting
            sort_clouds(sources.weights, sources.centres, sources.clouds)
        if self._settings.regularisation:
            sources = regularised(sources, intensity, propagated, dynamics, self._settings.regularisation)
        return sources, branching.offspring_law

    def _propagate(self, intensity: Particles, dynamics: Dynamics, rng: Generator) -> tuple[Floats, Bools]:
        """`propagate`, whose error does not blame the model for a state that a kernel may have made."""
        try:
            return propagate(intensity, dynamics, rng)
        except FunctionFailedError as error:
            if not self._settings.regularisation:
                raise
            raise FunctionFailedError(
                f"{str(error).rstrip('.')}. The filter made that state, and its regularisation can carry a "
                "particle where no target goes. If the function is right, make it valid for every state, or "
                "set smc.regularisation to 0"
            ) from error.__cause__

    def explain(
        self, predicted: Sources, scan_model: ScanModel, observation: Observation, rng: Generator
    ) -> tuple[float, Floats, ParticleUpdate]:
        proposer = self.proposer(scan_model)
        budget = self.budget_for(predicted, observation)
        pairing = proposer.pair(predicted, scan_model, observation, rng)
        draw, states = proposer.draw(pairing, scan_model, observation, budget, rng)
        missed, log_explained = masses_by_detection(draw.detections, draw.log_masses, len(observation.points))
        return missed, log_explained, ParticleUpdate(predicted, draw, states, missed, log_explained)

    def correct(self, pending: ParticleUpdate, missed: float, origins: Floats) -> tuple[Particles, Outcome]:
        missed_scale = missed / pending.missed if pending.missed else 0.0
        masses = posterior_masses(pending.draw, pending.log_explained, missed_scale, origins)
        return weigh_groups(pending.states, pending.draw, pending.sources, masses, len(origins))

    def budget_for(self, predicted: Sources, observation: Observation) -> int:
        """The number of particles after this scan."""
        if self._settings.particles:
            return self._budget(0.0)  # the number is given, so the targets need no counting
        return self._budget(predicted.weights.sum() + _likely_newborn(observation))

    def _budget(self, targets: float) -> int:
        extra_for_few = (_FOR_EACH_OF_FEW - _FOR_EACH_OF_MANY) * min(targets, _FEW_TARGETS)
        default = int(_BASE_PARTICLES + extra_for_few + _FOR_EACH_OF_MANY * targets)
        return min(self._effort * (self._settings.particles or default), MAX_PARTICLES)

    def _birth_samples(self, intensity: Particles, scan_model: ScanModel, rng: Generator) -> BirthSamples:
        births = scan_model.modes.with_one_mode_each(scan_model.dynamics.births.gaussian)
        if not len(births.weights) or self.proposer(scan_model).is_optimal:
            return BirthSamples(
                births.weights, births.means.reshape(*births.means.shape, 1), births.covariances
            )
        each = math.ceil(self._budget(intensity.weights.sum()) / (2 * len(births.weights)))
        centres = _samples(births, each, 1 - _BIRTH_KERNEL, rng)
        return BirthSamples(births.weights, centres, _BIRTH_KERNEL * births.covariances)


def _likely_newborn(observation: Observation) -> float:
    """About how many detections uniform birth will explain."""
    possible = np.flatnonzero(observation.newborn.log_masses > -np.inf)
    log_masses = observation.newborn.log_masses[possible]
    return float(np.exp(log_masses - np.logaddexp(log_masses, observation.log_clutter[possible])).sum())


def _samples(targets: BirthComponents, each: int, variance: float, rng: Generator) -> Floats:
    """Draws (targets, d, each) from each Gaussian, with its covariance scaled by `variance`."""
    normals = rng.standard_normal((*targets.means.shape, each))
    return targets.means[:, :, None] + math.sqrt(variance) * factors_of(targets.covariances) @ normals
