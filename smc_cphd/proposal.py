"""Drawing the posterior's particles for one scan, and their importance weights.

This is an auxiliary particle filter. Pairs of a source and a detection are weighed by a Gaussian
prediction, particles are shared among them, and only then is noise drawn, given the detection. For a linear
sensor and a constant detection probability that is exact. Otherwise it is a proposal, and each particle is
reweighed by the true model.
"""

import math
from collections.abc import Sequence

import numpy as np

from cphd.models.world import World
from cphd.numerics.angles import wrap
from cphd.numerics.arrays import Floats, Ints
from cphd.numerics.gating import NEWBORN, gate, vagueness
from cphd.numerics.gaussians import EVERY, deviations_of, linear_moments, slopes
from cphd.numerics.triangular import factors_of, log_normal_density
from cphd.recursion.protocol import Generator, Observation
from smc_cphd.modes import by_mode, subdivided
from smc_cphd.records import Draw, Linearisation, Pairing, Sources
from smc_cphd.resampling import SCHEMES, choose_sources, levelled
from smc_cphd.rows import apply_matrix
from smc_cphd.steering import dealt, scatter, steer

_NONE = np.empty(0)
_DETECTION_DOUBT = 0.05  # noise may carry a source across the edge of a blind zone
_PRIORITY_IN_SURPRISE = 0.5  # when a scan is too surprising for gates, no detection may go without particles
# Where the Gaussian prediction is only a guide, heavy tails (degrees of freedom) in choosing pairs, and a
# part of the particles left unsteered, keep the importance weights bounded.
_FOR_OWN_LIKELIHOOD = 3.0, 0.5  # it may be nothing like its stand-in
_FOR_NONLINEAR_SENSOR = 20.0, 0.05  # only the slope can mislead
_SCOUTS, _SCOUTING_PAYS = 100, 1000  # sources: a sample shows which columns the sensor reads, among so many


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
        # A linear Gaussian model whose detections fix the position gives each group one mode.
        self._modal = not (world.linear_gaussian and world.locates)
        self._doubt = 0.0 if self._blind or world.detection.constant is not None else _DETECTION_DOUBT

    def pair(self, sources: Sources, scan: Observation, rng: Generator) -> Pairing:
        """Which sources could explain which detections, by a Gaussian prediction."""
        if self._blind:
            clouds = _cloud_of_each(sources)
            normals = rng.standard_normal(sources.centres.shape)
            centres = scatter(sources.centres, sources.covariances, np.arange(len(clouds)), clouds, normals)
            sources = sources._replace(centres=centres, covariances=np.zeros_like(sources.covariances))
        linear = self._linearise(sources, scan.time)
        chance: float | Floats | None = self._world.detection.constant
        if chance is None:
            chance = self._doubt + (1 - 2 * self._doubt) * self._world.detection(sources.centres.T, scan.time)
        pairs = gate(
            linear.expected,
            sources.weights * chance,
            linear.patches,
            linear.innovations,
            scan.points,
            self._sensing.periods,
            scan.newborn.log_masses,
            scan.log_floor,
            self._tails,
        )
        return Pairing(sources, linear, chance, pairs)

    def draw(self, pairing: Pairing, scan: Observation, budget: int, rng: Generator) -> tuple[Draw, Floats]:
        """The chosen sources in groups of one mode each, and the states (d, n) drawn from them."""
        (sources, linear, chance, pairs), sensing = pairing, self._sensing
        if self._tails < math.inf:  # every particle is then reweighed in any case
            pairs = levelled(pairs, sources.families)
        priority, uniforms = _PRIORITY_IN_SURPRISE if scan.surprising else 0.0, rng.random(budget + 1)
        missed, width = sources.weights * (1 - chance), len(sources.centres)
        draw = choose_sources(pairs, scan.log_clutter, missed, sources, priority, self._scheme, uniforms)
        count = len(draw.sources)
        noises = width + sensing.factor.shape[1]
        normals = dealt(rng.standard_normal(count + noises), noises, count)
        states = scatter(sources.centres, sources.covariances, draw.sources, draw.clouds, normals)
        patches = draw.clouds if self.by_cloud else draw.sources
        if not self._blind:
            steered = (rng.random(count) >= self._unsteered).astype(float) if self._unsteered else _NONE
            errors = _times(sensing.factor, normals[width:])
            steer(
                states, sources.centres, linear, scan.points, sensing.periods, draw, patches, errors, steered
            )
        if self._tails < math.inf or self._doubt or len(scan.newborn.log_masses):
            draw = self._corrected(draw, states, pairing, scan, rng)
        if (vague := vagueness(linear.innovations, sensing.volume)).max() > 1:
            apart = np.where(vague[patches] > 1, draw.clouds, NEWBORN)
            draw = subdivided(draw, np.union1d(draw.groups, np.flatnonzero(np.diff(apart)) + 1))
        return by_mode(draw, states, self._world.position) if self._modal else (draw, states)

    def _corrected(
        self, draw: Draw, states: Floats, pairing: Pairing, scan: Observation, rng: Generator
    ) -> Draw:
        """The draw, reweighed by the true model. Uniform births are written into `states`."""
        (sources, linear, chance, pairs), count = pairing, len(draw.sources)
        detected, patches = sources.weights * chance, draw.clouds if self.by_cloud else draw.sources
        detections = np.repeat(draw.detections, np.diff(draw.groups))
        log_ratios = np.zeros(count)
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
            chosen, z = draw.sources[rows], detections[rows]
            log_assumed = np.log(draw.shares[rows]) + pairs.log_explained[z] - np.log(detected[chosen])
            log_true = self._log_likelihood_ratio(
                states.T[rows],
                sources.centres.T[chosen],
                linear,
                chosen,
                patches[rows],
                scan.points[z],
                scan.time,
            )
            log_ratios[rows] += log_true - log_assumed
        return _reweighed(draw, log_ratios)

    def _linearise(self, sources: Sources, time: float) -> Linearisation:
        sensing, centres = self._sensing, sources.centres
        if self.by_cloud:
            assert sensing.matrix is not None
            jacobians = sensing.matrix[None]
            moments = linear_moments(jacobians, sources.covariances, EVERY, sensing.covariance)
            return Linearisation(_times(sensing.matrix, centres), jacobians, *moments, sources.clouds)
        clouds = _cloud_of_each(sources)
        scales = deviations_of(sources.covariances)[clouds]

        def rough(rows: slice, columns: Sequence[int]) -> tuple[Floats, Floats]:
            """Slopes only steer, and the weights then correct for them, so they need not be exact."""
            states = centres.T[rows]
            return slopes(
                lambda x: sensing.measure(x, time), states, scales[rows], columns, sensing.periods, sides=1
            )

        varied: Sequence[int] = () if self._blind else sensing.seen
        if len(varied) == len(centres) and len(clouds) > _SCOUTING_PAYS:  # it may yet ignore some columns
            scouted = rough(slice(None, None, len(clouds) // _SCOUTS), varied)[1]
            varied = np.flatnonzero(scouted.any(axis=(0, 1))).tolist()
        expected, jacobians = rough(slice(None), varied)
        moments = linear_moments(jacobians, sources.covariances, clouds, sensing.covariance)
        return Linearisation(expected.T.copy(), jacobians, *moments, np.arange(len(clouds) + 1))

    def _log_likelihood(self, points: Floats, states: Floats, time: float) -> Floats:
        sensing = self._sensing
        if sensing.log_likelihood is not None:
            return sensing.log_likelihood(points, states, time)
        return self._log_noise(wrap(points - sensing.measure(states, time), sensing.periods))

    def _log_noise(self, residuals: Floats) -> Floats:
        return log_normal_density(np.ascontiguousarray(residuals), self._sensing.covariance[None])

    def _log_likelihood_ratio(
        self,
        states: Floats,
        centres: Floats,
        linear: Linearisation,
        chosen: Ints,
        patches: Ints,
        points: Floats,
        time: float,
    ) -> Floats:
        """log(prior(x) g(z | x) / proposal(x)) for states (n, d).

        The proposal is prior(x) (u + (1 - u) l(z | x) / A), for the unsteered part u, the linearised
        likelihood l and its integral A, so the prior cancels and need not have a density.
        """
        innovation = np.ascontiguousarray(wrap(points - linear.expected.T[chosen], self._sensing.periods))
        jacobians = linear.jacobians[np.minimum(patches, len(linear.jacobians) - 1)]
        log_linear = self._log_noise(innovation - np.einsum("nmd,nd->nm", jacobians, states - centres))
        log_integral = log_normal_density(innovation, linear.innovations[patches])
        steered = math.log1p(-self._unsteered) + log_linear - log_integral
        return self._log_likelihood(points, states, time) - np.logaddexp(math.log(self._unsteered), steered)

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


def _times(matrix: Floats, columns: Floats) -> Floats:
    product = np.empty((len(matrix), columns.shape[1]))
    apply_matrix(matrix, _NONE, columns, product)
    return product


def _cloud_of_each(sources: Sources) -> Ints:
    return np.repeat(np.arange(len(sources.covariances)), np.diff(sources.clouds))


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
