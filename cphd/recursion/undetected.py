"""Uniform birth: the intensity of undetected targets, which is spread over the clutter region.

It has no components or particles. Each detection realises some of it as a Gaussian, with mass
density x p_D x P(the target lies in the region), and what is missed stays for the next scan. It is taken not
to move. Where probabilities depend on the state, its density is kept on a grid over the region. Each of the
K modes has a density of its own.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyadd

from cphd.models.birth_intensity import BirthComponents
from cphd.models.compiled import CompiledModel
from cphd.models.scan_model import ScanModel
from cphd.models.sensor_model import SensorModel
from cphd.numerics.arrays import Floats, Ints, Matrix
from cphd.numerics.cubature import cube_points
from cphd.numerics.gaussians import Gaussian, Mixture, collapse, deviations_of
from cphd.numerics.kernel import kernel
from cphd.numerics.records import concatenate_rows
from cphd.recursion.one_point import initiate_states
from cphd.recursion.protocol import Newborn

_CELLS = 1024  # of the grid: 32 each way in a plane, at little cost beside a scan's
_SPREAD_POINTS = 4096  # a region's share of the intensity is then right to about a thousandth
_LEAST_FLOW = 1e-300  # keeps the moments of a mode that has lost all its mass
_EDGE = 1e-3  # of the region's width: a noiseless detection that was rounded may lie this far out


class UndetectedIntensity(NamedTuple):
    masses: Floats  # (K, cells)
    means: Floats  # (K, u), of the state columns that the sensor does not see
    covariances: Floats  # (K, u, u)


@kernel
def _probability_inside(fractions: Matrix, noise_std: Matrix) -> Floats:
    """That the target is in the unit cube, for detections (n, m) and noises (n or 1, m) in those terms."""
    probabilities = np.empty(len(fractions))
    for i in range(len(fractions)):
        probabilities[i] = 1.0
        for axis in range(fractions.shape[1]):
            from_centre = abs(fractions[i, axis] - 0.5)
            scale = np.sqrt(2) * noise_std[min(i, len(noise_std) - 1), axis]
            if scale == 0:
                probabilities[i] *= from_centre <= 0.5 + _EDGE
            elif from_centre + 6 * scale > 0.5:
                within_near_edge = math.erfc((from_centre - 0.5) / scale)
                past_far_edge = math.erfc((from_centre + 0.5) / scale)
                probabilities[i] *= (within_near_edge - past_far_edge) / 2
    return probabilities


class _Grid:
    """The cells over one sensor's region. Only that sensor sees the undetected targets in them."""

    def __init__(self, sensor: SensorModel, first_cell: int, is_uniform: bool) -> None:
        assert sensor.clutter.region is not None
        self.sensor = sensor
        # A range rate follows from the births' velocities, so they are not spread evenly in it.
        self.region = region = sensor.clutter.region.first_columns(sensor.measurement.locating_width)
        full_circles = (region.periods > 0) & (region.width >= 0.999 * region.periods)  # these have no edge
        self.widths = np.where(full_circles, np.inf, region.width)
        axes = len(region.width)
        self.side = 1 if is_uniform else round(_CELLS ** (1 / axes))
        self.shape = (self.side,) * axes
        self.centres = region.at((np.indices(self.shape).reshape(axes, -1).T + 0.5) / self.side)
        self.cells = slice(first_cell, first_cell + len(self.centres))

    def cells_of(self, fractions: Floats) -> Ints:
        indices = np.clip(fractions * self.side, 0, self.side - 1).astype(int)
        return self.cells.start + np.ravel_multi_index(tuple(indices.T), self.shape)


class UndetectedTargets:
    """The prediction and update of an `UndetectedIntensity`.

    Sensors that can place a birth get equal shares of the births.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self._compiled = compiled
        self._grids: dict[int, _Grid] = {}
        first_cell = 0
        for sensor in compiled.birth_sensors:
            is_uniform = sensor.detection_probability.is_flat and compiled.one_step.offspring.is_flat
            grid = _Grid(sensor, first_cell, is_uniform)
            self._grids[sensor.index] = grid
            first_cell = grid.cells.stop
        sizes = [len(grid.centres) for grid in self._grids.values()]
        self._divisors = np.repeat(np.multiply(sizes, len(sizes)), sizes)  # of the births, for each cell
        count = compiled.modes.count
        self._least_flows = _LEAST_FLOW * np.eye(count)
        self._mode_pairs = tuple(np.indices((count, count)).reshape(2, -1))  # entered, and left

    def initial(self) -> UndetectedIntensity:
        size = len(self._compiled.primary_sensor.unseen)
        count = self._compiled.modes.count
        empty = UndetectedIntensity(
            np.zeros((count, len(self._divisors))), np.zeros((count, size)), np.zeros((count, size, size))
        )
        return self._with_births(empty, np.zeros((count, count)), self._compiled.initial.uniform)

    def predict(
        self, undetected: UndetectedIntensity, scan_model: ScanModel, other_mass: float, other_law: Floats
    ) -> tuple[UndetectedIntensity, Floats]:
        """The prediction, with daughters and births; and the offspring law of the whole intensity.

        The rest of the intensity has the mass `other_mass` and the offspring law `other_law`.
        """
        states = [
            grid.sensor.states_at(grid.centres, mean, scan_model.previous_time)
            for mean in undetected.means
            for grid in self._grids.values()
        ]
        branching = scan_model.branch(undetected.masses.ravel(), np.concatenate(states))
        law = branching.offspring_law
        if not scan_model.dynamics.offspring.is_constant:
            mass = undetected.masses.sum()
            share = mass / max(mass + other_mass, 1e-300)
            law = polyadd(share * law, (1 - share) * other_law)
        # (K, K, cells): the mass that enters each mode from each
        flows = (scan_model.dynamics.enters_mode.T @ branching.weights).reshape(-1, *undetected.masses.shape)
        carried = undetected._replace(masses=flows.sum(axis=1))
        return self._with_births(carried, flows.sum(axis=2), scan_model.dynamics.births.uniform), law

    def explain(
        self, undetected: UndetectedIntensity, scan_model: ScanModel
    ) -> tuple[UndetectedIntensity, Newborn]:
        """The part that the scan misses, and the new target that each of its detections may be."""
        grid = self._grids.get(scan_model.sensor.index)
        if grid is None:
            return undetected, Newborn.none(self._compiled.width)
        size = scan_model.measurement.locating_width
        points = scan_model.detections[:, :size]
        fractions = np.ascontiguousarray(grid.region.fractions(points))
        densities = undetected.masses[:, grid.cells_of(fractions)] * len(grid.centres) / grid.region.volume

        missed = undetected.masses.copy()
        width = self._compiled.width
        masses = np.empty((len(points), len(missed)))  # (detections, K)
        means = np.empty((*masses.shape, width))
        covariances = np.empty((*masses.shape, width, width))
        for mode, unseen in enumerate(map(Gaussian, undetected.means, undetected.covariances)):
            cell_states = grid.sensor.states_at(grid.centres, unseen.mean, scan_model.time)
            missed[mode, grid.cells] *= 1 - scan_model.detection_probabilities(cell_states)

            states = initiate_states(scan_model, unseen)
            noise_std = deviations_of(scan_model.noises(states.means))[:, :size]
            inside = _probability_inside(fractions, noise_std / grid.widths)
            detected = scan_model.detection_probabilities(states.means)
            masses[:, mode] = densities[mode] * inside * detected * states.rate_densities
            means[:, mode] = states.means
            covariances[:, mode] = states.covariances

        totals = masses.sum(axis=1, keepdims=True)
        shares = np.divide(masses, totals, out=np.full(masses.shape, 1 / len(missed)), where=totals > 0)
        with np.errstate(divide="ignore"):
            log_masses = np.log(totals[:, 0])
        newborn = Newborn(log_masses, shares, means.reshape(-1, width), covariances.reshape(-1, width, width))
        return undetected._replace(masses=missed), newborn

    def as_mixture(self, undetected: UndetectedIntensity, time: float) -> Mixture:
        """Gaussians at evenly spread places, with variance only in the unseen columns."""
        unseen = self._compiled.primary_sensor.unseen
        parts = []
        for (masses, mean, covariance), grid in product(zip(*undetected, strict=True), self._grids.values()):
            fractions = cube_points(_SPREAD_POINTS, len(grid.shape))
            own = masses[grid.cells_of(fractions)]
            means = grid.sensor.states_at(grid.region.at(fractions), mean, time)
            covariances = np.zeros((*means.shape, means.shape[1]))
            covariances[:, unseen[:, None], unseen] = covariance
            parts.append(Mixture(own * masses[grid.cells].sum() / (own.sum() or 1.0), means, covariances))
        return concatenate_rows(parts)

    def _with_births(
        self, carried: UndetectedIntensity, flows: Floats, births: BirthComponents
    ) -> UndetectedIntensity:
        """`carried` has the new masses and the old moments. flows[j, i] of mass went from mode i to j."""
        modes = self._compiled.modes
        born = modes.with_one_mode_each(births.mixture)
        born_modes = modes.of(born.means)
        flows = flows + self._least_flows
        entered, left = self._mode_pairs
        born_moments = modes.marginals(born)
        carried_moments = modes.marginals(carried)
        merged = collapse(
            np.concatenate([born_modes, entered]),
            modes.count,
            np.concatenate([born.weights, flows.ravel()]),
            np.concatenate([born_moments.means, carried_moments.means[left]]),
            np.concatenate([born_moments.covariances, carried_moments.covariances[left]]),
        )
        unseen = modes.joined(merged, np.eye(modes.count))
        born_masses = np.bincount(born_modes, born.weights, modes.count)[:, None] / self._divisors
        return UndetectedIntensity(carried.masses + born_masses, unseen.means, unseen.covariances)
