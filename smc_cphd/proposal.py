"""Drawing the posterior's particles for one scan, and their importance weights.

This is an auxiliary particle filter. Pairs of a source and a detection are weighed by a Gaussian
prediction, particles are shared among them, and only then is noise drawn, given the detection. For a linear
sensor and a constant detection probability that is exact. Otherwise it is a proposal, and each particle is
reweighed by the true model.
"""

import math

import numpy as np

from cphd.models.world import World
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import NEWBORN, gate, vagueness
from cphd.numerics.triangular import factors_of, log_normal_density
from cphd.recursion.protocol import Generator, Observation
from smc_cphd.allocation import choose_sources, tempered
from smc_cphd.guided_proposal import antithetic_normals, draw_from_prior, guide, log_proposal_ratios
from smc_cphd.peaks import split_into_peaks, subdivided
from smc_cphd.records import Draw, Linearisation, Pairing, Sources
from smc_cphd.resampling import SCHEMES
from smc_cphd.shapes import gaussians_suffice
from smc_cphd.survey import about_drawn, cloud_of_each, gated_patches, surveyed
from smc_cphd.vectorised import matrix_product

_NONE = np.empty(0)
_DETECTION_DOUBT = 0.05  # noise may carry a source across the edge of a blind zone
_PRIORITY_IN_SURPRISE = 0.5  # when a scan is too surprising for gates, no detection may go without particles
# Where the Gaussian prediction is only a guide, heavy tails (degrees of freedom) in choosing pairs, and a
# part of the particles left unsteered, keep the importance weights bounded.
_FOR_OWN_LIKELIHOOD = 3.0, 0.5  # it may be nothing like its stand-in
_FOR_NONLINEAR_SENSOR = 20.0, 0.05  # only the slope can mislead


class Proposer:
    """The proposal for one model."""

    def __init__(self, world: World) -> None:
        self._world, self._sensing = world, world.sensing
        self._scheme = SCHEMES[world.model.smc.resampling]
        self._blind = world.model.smc.proposal == "bootstrap"
        self.by_cloud = self._sensing.matrix is not None and not self._blind
        if self._sensing.log_likelihood is not None:
            self._tails, self._unsteered = _FOR_OWN_LIKELIHOOD
        elif self.by_cloud or self._blind:
            self._tails, self._unsteered = math.inf, 0.0
        else:
            self._tails, self._unsteered = _FOR_NONLINEAR_SENSOR
        self._modal = not (world.locates and gaussians_suffice(world))  # or else each group has one mode
        self._doubt = 0.0 if self._blind or world.detection.constant is not None else _DETECTION_DOUBT

    def pair(self, sources: Sources, scan: Observation, rng: Generator) -> Pairing:
        """Which sources could explain which detections, by a Gaussian prediction."""
        if self._blind:
            clouds = cloud_of_each(sources)
            normals = rng.standard_normal(sources.centres.shape)
            centres = draw_from_prior(
                sources.centres, sources.covariances, np.arange(len(clouds)), clouds, normals
            )
            sources = sources._replace(centres=centres, covariances=np.zeros_like(sources.covariances))
        survey = surveyed(self._sensing, scan.time, sources)
        expected, patches, spreads = gated_patches(survey, sources, self._sensing.periods)
        chance: float | Floats | None = self._world.detection.constant
        if chance is None:
            chance = self._doubt + (1 - 2 * self._doubt) * self._world.detection(sources.centres.T, scan.time)
        pairs = gate(
            expected,
            sources.weights * chance,
            patches,
            spreads,
            scan.points,
            self._sensing.periods,
            scan.newborn.log_masses,
            scan.log_floor,
            self._tails,
        )
        return Pairing(sources, survey, chance, pairs)

    def draw(self, pairing: Pairing, scan: Observation, budget: int, rng: Generator) -> tuple[Draw, Floats]:
        """The chosen sources in groups of one mode each, and the states (d, n) drawn from them."""
        (sources, survey, chance, pairs), sensing = pairing, self._sensing
        if self._tails < math.inf:  # every particle is then reweighed in any case
            pairs = tempered(pairs, sources.families)
        priority, uniforms = _PRIORITY_IN_SURPRISE if scan.surprising else 0.0, rng.random(budget + 1)
        missed, width = sources.weights * (1 - chance), len(sources.centres)
        draw = choose_sources(pairs, scan.log_clutter, missed, sources, priority, self._scheme, uniforms)
        count = len(draw.sources)
        noises = width + sensing.factor.shape[1]
        normals = antithetic_normals(rng.standard_normal(count + noises), noises, count)
        states = draw_from_prior(sources.centres, sources.covariances, draw.sources, draw.clouds, normals)
        linear, patches = about_drawn(sensing, scan.time, survey, sources, draw)
        if not self._blind:
            steered = (rng.random(count) >= self._unsteered).astype(float) if self._unsteered else _NONE
            errors = matrix_product(sensing.factor, normals[width:])
            guide(
                states, sources.centres, linear, scan.points, sensing.periods, draw, patches, errors, steered
            )
        if self._tails < math.inf or self._doubt or len(scan.newborn.log_masses):
            draw = self._corrected(draw, states, pairing, (linear, patches), scan, rng)
        if (vague := vagueness(survey.spreads, sensing.volume)).max() > 1:
            apart = np.where(vague[draw.clouds] > 1, draw.clouds, NEWBORN)
            draw = subdivided(draw, np.union1d(draw.groups, np.flatnonzero(np.diff(apart)) + 1))
        return split_into_peaks(draw, states, self._world.position) if self._modal else (draw, states)

    def _corrected(
        self,
        draw: Draw,
        states: Floats,
        pairing: Pairing,
        lines: tuple[Linearisation, Ints],
        scan: Observation,
        rng: Generator,
    ) -> Draw:
        """The draw, reweighed by the true model. Uniform births are written into `states`."""
        (sources, _, chance, pairs), sensing = pairing, self._sensing
        detections = np.repeat(draw.detections, draw.groups[1:] - draw.groups[:-1])
        log_ratios = np.zeros(len(detections))
        if len(born := np.flatnonzero(draw.sources == NEWBORN)):
            states[:, born], log_ratios[born] = self._newborn(scan, detections[born], rng)
        rows = np.flatnonzero(draw.sources != NEWBORN)
        if self._doubt:
            assert isinstance(chance, np.ndarray)
            true, assumed = self._world.detection(states.T[rows], scan.time), chance[draw.sources[rows]]
            with np.errstate(divide="ignore"):
                log_ratios[rows] = np.log(
                    np.where(detections[rows] >= 0, true / assumed, (1 - true) / (1 - assumed))
                )
        if self._tails < math.inf:
            rows = rows[detections[rows] >= 0]
            log_proposed = log_proposal_ratios(
                states,
                sources.centres,
                *lines,
                scan.points,
                sensing.periods,
                sensing.covariance,
                draw,
                sources.weights * chance,
                self._unsteered,
            )
            z = detections[rows]
            log_true = self._log_likelihood(scan.points.take(z, 0), states.take(rows, 1).T, scan.time)
            log_ratios[rows] += log_true - log_proposed[rows] - pairs.log_explained[z]
        return _reweighed(draw, log_ratios)

    def _log_likelihood(self, points: Floats, states: Floats, time: float) -> Floats:
        sensing = self._sensing
        if sensing.log_likelihood is not None:
            return sensing.log_likelihood(points, states, time)
        return self._log_noise(wrap(points - sensing.measure(states, time), sensing.periods))

    def _log_noise(self, residuals: Floats) -> Floats:
        return log_normal_density(np.ascontiguousarray(residuals), self._sensing.covariance[None])

    def _newborn(self, scan: Observation, detections: Ints, rng: Generator) -> tuple[Floats, Floats | float]:
        """States (d, n) of uniform births at these detections, drawn through the sensor's inverse."""
        sensing, unseen = self._sensing, np.array(self._world.unseen, dtype=int)
        errors = rng.standard_normal((len(detections), sensing.factor.shape[1])) @ sensing.factor.T
        # Every newborn has the same law for the columns that the sensor does not see.
        factor = factors_of(scan.newborn.covariances[:1, unseen[:, None], unseen].copy())[0]
        rest = scan.newborn.means[0, unseen] + rng.standard_normal((len(detections), len(unseen))) @ factor.T
        points = scan.points[detections]
        states = self._world.states_at(points + errors, rest, scan.time)
        if sensing.log_likelihood is None:
            return states.T, 0.0
        return states.T, self._log_likelihood(points, states, scan.time) - self._log_noise(errors)


def _reweighed(draw: Draw, log_ratios: Floats) -> Draw:
    """The draw with each particle's weight times its ratio of true to assumed mass."""
    if not log_ratios.any():
        return draw
    starts, sizes = draw.groups[:-1], np.diff(draw.groups)
    peaks = np.maximum.reduceat(log_ratios, starts)
    peaks[peaks == -np.inf] = 0.0
    weights = draw.weights * np.exp(log_ratios - np.repeat(peaks, sizes))
    totals = np.add.reduceat(weights, starts)
    with np.errstate(divide="ignore"):
        log_masses = draw.log_masses + peaks + np.log(totals)
    return draw._replace(
        weights=weights / np.repeat(np.where(totals > 0, totals, 1.0), sizes), log_masses=log_masses
    )
