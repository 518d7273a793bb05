"""Drawing the posterior's particles for one scan, and their importance weights.

This is an auxiliary particle filter. Pairs of a source and a detection are weighed by a Gaussian
prediction, particles are shared among them, and only then is noise drawn, given the detection. For a linear
sensor and a constant detection probability that is the optimal proposal. Otherwise it is a guided proposal,
and each particle is reweighed by the true model.
"""

import math
from typing import NamedTuple

import numpy as np

from cphd.errors import InputError
from cphd.models.compiled import CompiledModel
from cphd.models.modes import draw_indices
from cphd.models.scan_model import ScanModel
from cphd.models.sensor_model import SensorModel
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import NEWBORN, vagueness
from cphd.numerics.triangular import factors_of, log_normal_density
from cphd.recursion.protocol import Generator, Observation
from cphd.recursion.row_gating import gate_detections
from smc_cphd.allocation import choose_sources, tempered
from smc_cphd.guided_proposal import antithetic_normals, draw_from_prior, guide, log_proposal_ratios
from smc_cphd.linearisation import (
    cloud_of_each,
    gated_patches,
    linearise_clouds,
    linearise_drawn,
    with_row_noises,
)
from smc_cphd.peaks import split_into_peaks, subdivided
from smc_cphd.records import Draw, Linearisation, Pairing, Sources
from smc_cphd.resampling import SCHEMES
from smc_cphd.shapes import is_built_in
from smc_cphd.support import within_limits
from smc_cphd.vectorised import matrix_product

_ALL_GUIDED = np.empty(0)
_DETECTION_DOUBT = 0.05  # noise may carry a source across the edge of a blind zone
_PRIORITY_IN_SURPRISE = 0.5  # when a scan is too surprising for gates, no detection may go without particles


class _Defence(NamedTuple):
    """Where the Gaussian prediction is only a guide, these keep the importance weights bounded."""

    tails: float  # the degrees of freedom of the Student's t by which pairs are chosen
    unguided: float  # the part of the particles that is drawn from the prior


_NO_DEFENCE = _Defence(tails=math.inf, unguided=0.0)
_FOR_OWN_LIKELIHOOD = _Defence(tails=3.0, unguided=0.5)  # it may be nothing like its stand-in
_FOR_NONLINEAR_SENSOR = _Defence(tails=20.0, unguided=0.05)  # only the slope can mislead


class _DrawnParticles(NamedTuple):
    """The posterior's particles, before the true model corrects their weights."""

    draw: Draw
    proposed: Floats  # (d, n), as they were drawn
    states: Floats  # (d, n), within the model's support
    detections: Ints  # (n,), -1 for a miss


class Proposer:
    """The proposal for one sensor's scans."""

    def __init__(self, compiled: CompiledModel, sensor: SensorModel) -> None:
        settings = compiled.model.smc
        measurement = sensor.measurement
        self._position = compiled.position
        self._scheme = SCHEMES[settings.resampling]
        self._is_bootstrap = settings.proposal == "bootstrap"
        self.is_optimal = has_optimal_proposal(compiled, sensor)
        if measurement.log_likelihood is not None or measurement.noise_std is not None:
            self._defence = _FOR_OWN_LIKELIHOOD
        elif self.is_optimal or self._is_bootstrap:
            self._defence = _NO_DEFENCE
        else:
            self._defence = _FOR_NONLINEAR_SENSOR
        self._keeps_one_peak = _keeps_one_peak(compiled, sensor)

    def pair(
        self, sources: Sources, scan_model: ScanModel, observation: Observation, rng: Generator
    ) -> Pairing:
        """Gating: which sources could explain which detections, by a Gaussian prediction."""
        if self._is_bootstrap:
            sources = _with_noise_drawn(sources, rng)
            scan_model.bounds.enforce(sources.centres.T)
        periods = scan_model.measurement.periods
        by_cloud = linearise_clouds(scan_model, sources)
        expected, patches, spreads = gated_patches(by_cloud, sources, periods)
        assumed: float | Floats | None = scan_model.detection_probability.constant
        if assumed is None:
            doubt = (
                0.0 if self._is_bootstrap or scan_model.detection_probability.is_flat else _DETECTION_DOUBT
            )
            assumed = doubt + (1 - 2 * doubt) * scan_model.detection_probabilities(sources.centres.T)
        pairs = gate_detections(
            scan_model,
            expected,
            sources.weights * assumed,
            patches,
            spreads,
            observation.newborn.log_masses,
            observation.log_floor,
            self._defence.tails,
        )
        return Pairing(sources, by_cloud, assumed, pairs)

    def draw(
        self, pairing: Pairing, scan_model: ScanModel, observation: Observation, budget: int, rng: Generator
    ) -> tuple[Draw, Floats]:
        """The chosen sources in groups of one peak each, and the states (d, n) drawn from them."""
        sources = pairing.sources
        draw = self._choose_sources(pairing, observation, budget, rng)

        linear, patches = linearise_drawn(scan_model, pairing.by_cloud, sources, draw)
        linear, patches = with_row_noises(scan_model, linear, patches, draw)
        proposed = self._draw_states(scan_model, observation, sources, draw, linear, patches, rng)
        states = scan_model.bounds.clip(within_limits(proposed, draw.clouds, sources.limits).T).T

        is_flat = scan_model.detection_probability.is_flat
        assumed_exactly = is_flat or self._is_bootstrap
        is_defended = self._defence is not _NO_DEFENCE
        has_uniform_birth = len(observation.newborn.log_masses) > 0
        if is_defended or not assumed_exactly or has_uniform_birth:
            detections = np.repeat(draw.detections, draw.groups[1:] - draw.groups[:-1])
            particles = _DrawnParticles(draw, proposed, states, detections)
            log_ratios = np.zeros(len(draw.sources))  # of each particle's true mass to the one assumed
            born = np.flatnonzero(draw.sources == NEWBORN)
            if len(born):
                newborn_states, log_weights = _newborn(scan_model, observation, detections[born], rng)
                states[:, born] = newborn_states
                log_ratios[born] = log_weights
            rows = np.flatnonzero(draw.sources != NEWBORN)
            if not assumed_exactly:
                log_ratios[rows] = _log_detection_ratios(scan_model, pairing, particles, rows)
            if is_defended:
                detected = rows[detections[rows] >= 0]
                log_ratios[detected] += self._log_likelihood_ratios(
                    scan_model, observation, pairing, particles, linear, patches, detected
                )
            _require_noise(scan_model, states, log_ratios)
            draw = _reweighed(draw, log_ratios)

        draw = _with_vague_clouds_apart(draw, vagueness(pairing.by_cloud.spreads, scan_model.noise.volume))
        if self._keeps_one_peak and is_flat:
            return draw, states
        return split_into_peaks(draw, states, self._position)

    def _choose_sources(
        self, pairing: Pairing, observation: Observation, budget: int, rng: Generator
    ) -> Draw:
        """The resampling step of the auxiliary filter."""
        sources = pairing.sources
        pairs = pairing.pairs
        if self._defence is not _NO_DEFENCE:  # every particle is then reweighed in any case
            pairs = tempered(pairs, sources.families)
        priority = _PRIORITY_IN_SURPRISE if observation.surprising else 0.0
        missed = sources.weights * (1 - pairing.detection_probability)
        uniforms = rng.random(budget + 1)
        return choose_sources(
            pairs, observation.log_clutter, missed, sources, priority, self._scheme, uniforms
        )

    def _draw_states(
        self,
        scan_model: ScanModel,
        observation: Observation,
        sources: Sources,
        draw: Draw,
        linear: Linearisation,
        patches: Ints,
        rng: Generator,
    ) -> Floats:
        """States (d, n) drawn about the chosen sources, and then guided towards their detections."""
        measurement = scan_model.measurement
        count = len(draw.sources)
        width = len(sources.centres)
        is_varying = measurement.noise_std is not None or scan_model.row_noises is not None
        sensor_columns = len(measurement.columns) if is_varying else measurement.factor.shape[1]
        noise_columns = width + sensor_columns  # the process noise, then the sensor's
        normals = antithetic_normals(rng.standard_normal(count // 2 + noise_columns), noise_columns, count)
        states = draw_from_prior(sources.centres, sources.covariances, draw.sources, draw.clouds, normals)
        if self._is_bootstrap:
            return states
        guided = _ALL_GUIDED
        if self._defence.unguided:
            guided = (rng.random(count) >= self._defence.unguided).astype(float)
        if is_varying:
            factors = np.pad(factors_of(linear.noises), [(0, 1), (0, 0), (0, 0)])  # the last serves NEWBORN
            errors = np.ascontiguousarray(np.einsum("nab,bn->an", factors[patches], normals[width:]))
        else:
            errors = matrix_product(measurement.factor, normals[width:])
        points = observation.points
        guide(states, sources.centres, linear, points, measurement.periods, draw, patches, errors, guided)
        return states

    def _log_likelihood_ratios(
        self,
        scan_model: ScanModel,
        observation: Observation,
        pairing: Pairing,
        particles: _DrawnParticles,
        linear: Linearisation,
        patches: Ints,
        rows: Ints,
    ) -> Floats:
        """For these detected particles: the true likelihood, over the one that the proposal assumed."""
        log_proposed = log_proposal_ratios(
            particles.proposed,
            pairing.sources.centres,
            linear,
            patches,
            observation.points,
            scan_model.measurement.periods,
            particles.draw,
            pairing.sources.weights * pairing.detection_probability,
            self._defence.unguided,
        )
        detections = particles.detections[rows]
        log_true = _log_likelihood(scan_model, detections, particles.states.take(rows, 1).T)
        return log_true - log_proposed[rows] - pairing.pairs.log_explained[detections]


def has_optimal_proposal(compiled: CompiledModel, sensor: SensorModel) -> bool:
    """Whether a Kalman update draws from each source's exact posterior. A bound would move the draw."""
    measurement = sensor.measurement
    reads_bounded = bool(set(measurement.read) & set(compiled.bounds.columns))
    return compiled.model.smc.proposal == "steered" and measurement.is_linear_gaussian and not reads_bounded


def _keeps_one_peak(compiled: CompiledModel, sensor: SensorModel) -> bool:
    """Whether the particles of one detection form a single peak, if the detection probability is constant."""
    if not (sensor.locates_position and compiled.one_step.offspring.is_flat):
        return False
    linear_motion = all(each.affine and not each.sampler for each in compiled.one_step.transitions)
    return (linear_motion and sensor.measurement.is_linear_gaussian) or is_built_in(compiled)


def _with_noise_drawn(sources: Sources, rng: Generator) -> Sources:
    """The bootstrap filter draws the process noise before it sees the scan."""
    clouds = cloud_of_each(sources)
    normals = rng.standard_normal(sources.centres.shape)
    centres = draw_from_prior(sources.centres, sources.covariances, np.arange(len(clouds)), clouds, normals)
    centres = within_limits(centres, clouds, sources.limits)
    return sources._replace(centres=centres, covariances=np.zeros_like(sources.covariances))


def _log_detection_ratios(
    scan_model: ScanModel, pairing: Pairing, particles: _DrawnParticles, rows: Ints
) -> Floats:
    """For these particles: the true probability of their detection or miss, over the one assumed."""
    assert isinstance(pairing.detection_probability, np.ndarray)
    true = scan_model.detection_probabilities(particles.states.T[rows])
    assumed = pairing.detection_probability[particles.draw.sources[rows]]
    is_detected = particles.detections[rows] >= 0
    with np.errstate(divide="ignore"):
        return np.log(np.where(is_detected, true / assumed, (1 - true) / (1 - assumed)))


def _log_likelihood(scan_model: ScanModel, detections: Ints, states: Floats) -> Floats:
    """log g(z | states[i]), for the scan's detection z numbered detections[i]."""
    measurement = scan_model.measurement
    points = scan_model.detections.take(detections, 0)
    if measurement.log_likelihood is not None:
        return measurement.log_likelihood(points, states, scan_model.time)
    residuals = wrap(points - scan_model.measure(states), measurement.periods)
    return log_normal_density(np.ascontiguousarray(residuals), scan_model.noises(states, detections))


def _newborn(
    scan_model: ScanModel, observation: Observation, detections: Ints, rng: Generator
) -> tuple[Floats, Floats | float]:
    """States (d, n) of uniform births at these detections, by the sensor's inverse; and their log weights."""
    measurement = scan_model.measurement
    sensor = scan_model.sensor
    newborn = observation.newborn
    mode_count = scan_model.modes.count
    modes = draw_indices(newborn.shares[detections].T, rng) if mode_count > 1 else np.zeros_like(detections)
    rows = detections * mode_count + modes
    unseen_means = newborn.means[rows[:, None], sensor.unseen]
    points = observation.points[detections]
    located = sensor.states_at(points, unseen_means, scan_model.time)
    noises = scan_model.noises(located, detections)
    if scan_model.row_noises is None:
        errors = measurement.draw_noise(located, scan_model.time, rng)
    else:
        errors = _draws(factors_of(noises), rng)
    factors = factors_of(newborn.covariances[:, sensor.unseen[:, None], sensor.unseen].copy())
    states = sensor.states_at(points + errors, unseen_means + _draws(factors[rows], rng), scan_model.time)
    scan_model.bounds.enforce(states)
    if measurement.log_likelihood is None and measurement.noise_std is None:
        return states.T, 0.0
    # The unseen columns were drawn given any range rate, so only the other columns are weighed.
    size = measurement.locating_width
    log_proposed = log_normal_density(errors[:, :size].copy(), noises[:, :size, :size].copy())
    if not measurement.rate_count:
        return states.T, _log_likelihood(scan_model, detections, states) - log_proposed
    true_noises = scan_model.noises(states, detections)[:, :size, :size].copy()
    return states.T, log_normal_density(errors[:, :size].copy(), true_noises) - log_proposed


def _draws(factors: Floats, rng: Generator) -> Floats:
    """(n, k): one from each Gaussian of mean 0 whose covariance has these factors (n, k, k)."""
    return np.einsum("nab,nb->na", factors, rng.standard_normal(factors.shape[:2]))


def _require_noise(scan_model: ScanModel, states: Floats, log_ratios: Floats) -> None:
    """A proposal that is guided by a noise of 0 has no density. Constant noise is checked before a run."""
    if scan_model.measurement.noise_std is None:
        return
    undefined = np.flatnonzero(np.isnan(log_ratios))
    if len(undefined):
        raise InputError(
            f"{scan_model.sensor.key}.noise_std: the function gives 0 near {states[:, undefined[0]].tolist()}"
            ", so particles cannot be weighed by it; give every column some noise in every state"
        )


def _reweighed(draw: Draw, log_ratios: Floats) -> Draw:
    """The draw with each particle's weight times its ratio of true to assumed mass."""
    if not log_ratios.any():
        return draw
    starts = draw.groups[:-1]
    sizes = np.diff(draw.groups)
    largest = np.maximum.reduceat(log_ratios, starts)
    largest[largest == -np.inf] = 0.0
    weights = draw.weights * np.exp(log_ratios - np.repeat(largest, sizes))
    totals = np.add.reduceat(weights, starts)
    with np.errstate(divide="ignore"):
        log_masses = draw.log_masses + largest + np.log(totals)
    weights /= np.repeat(np.where(totals > 0, totals, 1.0), sizes)
    return draw._replace(weights=weights, log_masses=log_masses)


def _with_vague_clouds_apart(draw: Draw, vague: Floats) -> Draw:
    """The particles of each vague cloud become a group of their own, so that they do not blur a sharp one."""
    is_vague = vague > 1
    if not np.count_nonzero(is_vague):
        return draw
    vague_clouds = np.where(is_vague[draw.clouds], draw.clouds, NEWBORN)
    cloud_starts = np.flatnonzero(np.diff(vague_clouds)) + 1
    return subdivided(draw, np.union1d(draw.groups, cloud_starts))
